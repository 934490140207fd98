"""Runs the plugins of the manual and of the SDK's docstrings from their text."""

import inspect
import os
import re
import site
import subprocess
import sys
import sysconfig
import venv

import pytest

import stratci_sdk
from stratci_sdk import conformance, hookspecs
from tests.plugins.installing import CHECKOUT, EXAMPLE, install_module, run_stratci_json, run_with_plugins

PAGE = (CHECKOUT / "docs/plugins.md").read_text(encoding="utf-8")
TUTORIAL, OTHER_KINDS = PAGE.split("\n## The other kinds\n")
REFERENCE = "\n".join([OTHER_KINDS, inspect.getdoc(stratci_sdk.Combiner), inspect.getdoc(stratci_sdk.MissingPolicy)])
CONFORMANCE = """
import pytest
from stratci_sdk import conformance

@pytest.mark.parametrize("name", conformance.CHECKS)
def test_they_conform(name):
    conformance.check(Hoeffding(), name)
    conformance.check(Bonferroni(), name)
    conformance.check(AsEvent(), name, missing_is_event=True)
"""
COMMANDS = {"pip": "-m pip", "pytest": "-m pytest", "stratci": "-c 'from stratci.cli import main; main()'"}


def find_code_blocks(page):
    """(syntax, directive, file, code). After the syntax may come `file=NAME` or `extends=NAME`."""
    return re.findall(r"^```(\w+)(?: (\w+)=(\S+))?\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


def create_overlay_environment(directory):
    """It sees all that is installed here, but pip installs into it alone."""
    venv.create(directory, symlinks=True)
    packages = sysconfig.get_path("purelib", "venv", {"base": directory})
    lines = [f"import site; site.addsitedir({path!r})\n" for path in site.getsitepackages()]
    (directory / packages / "outer.pth").write_text("".join(lines))
    for name, arguments in COMMANDS.items():
        (directory / "bin" / name).write_text(f'#!/bin/sh\nexec "{directory}/bin/python" -P {arguments} "$@"\n')
        (directory / "bin" / name).chmod(0o755)
    return os.environ | {"PATH": f"{directory / 'bin'}{os.pathsep}{os.environ['PATH']}"}


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows_and_ends_with_the_example(tmp_path):
    environment, directory = create_overlay_environment(tmp_path / "environment"), tmp_path / "plugin"
    for syntax, directive, name, code in find_code_blocks(TUTORIAL):
        if syntax == "console":
            for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", code, re.MULTILINE):
                finished = subprocess.run(
                    command, shell=True, cwd=directory, env=environment, capture_output=True, text=True, timeout=300
                )
                assert finished.returncode == 0, finished.stdout + finished.stderr
                for line in set(shown.splitlines()) - {"..."}:
                    assert " ".join(line.split()) in " ".join(finished.stdout.split()), finished.stdout
            continue
        assert directive in ("file", "extends")
        if directive == "extends":
            code = (directory / name).read_text().replace("\n\n@hookimpl", f"\n{code}\n\n@hookimpl")
        (directory / name).parent.mkdir(exist_ok=True)
        (directory / name).write_text(code)
    for name in "pyproject.toml", "stratci_unequal_tails.py", "tests/test_unequal_tails.py":
        assert (directory / name).read_text() == (EXAMPLE / name).read_text()


@pytest.mark.slow
def test_the_plugins_of_the_reference_conform_and_work_once_installed(tmp_path):
    plugins = [code for *_, code in find_code_blocks(REFERENCE)]
    (tmp_path / "test_page.py").write_text("\n".join([*plugins, CONFORMANCE]))
    finished = run_with_plugins(tmp_path, sys.executable, "-m", "pytest", "--quiet", tmp_path / "test_page.py")
    assert f"{len(conformance.CHECKS)} passed" in finished.stdout, finished.stdout

    install_module(tmp_path, "from_page", "\n".join(plugins))
    header = "stratum,treated_events,treated_total,control_events,control_total,treated_missing,control_missing\n"
    (tmp_path / "lost.csv").write_text(header + "a,8,29,3,25,2,1\nb,8,22,2,26,0,3\n")
    (tmp_path / "filled.csv").write_text(header + "a,10,29,4,25,0,0\nb,8,22,5,26,0,0\n")
    for flags in ["--method=hoeffding"], ["--method=cpt", "--option=combiner=bonferroni"]:
        lost = run_stratci_json(tmp_path, "interval", tmp_path / "lost.csv", "--missing=as-event", *flags)
        assert (lost["settled"], lost["guarantee"]) == (True, "GUARANTEE_FINITE_SAMPLE")
        assert lost["interval"] == run_stratci_json(tmp_path, "interval", tmp_path / "filled.csv", *flags)["interval"]


def test_the_page_has_every_hook_and_check():
    hooks = [name for name in vars(hookspecs) if name.startswith("register_")]
    names = [*hooks, *conformance.CHECKS, *(f"conformance.{n}" for n in conformance.__all__)]
    assert [name for name in names if not re.search(rf"`{name}[`(]", PAGE)] == []


def test_every_public_class_and_function_has_a_written_docstring():
    public = [getattr(stratci_sdk, name) for name in stratci_sdk.__all__]
    described = [each for each in public if inspect.isclass(each) or inspect.isfunction(each)]
    assert [each for each in described if not each.__doc__ or each.__doc__.startswith(f"{each.__name__}(")] == []
