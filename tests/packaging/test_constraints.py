"""constraints.txt agrees with pyproject.toml, and the Makefile passes it to pip unless CONSTRAINTS is empty."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

CHECKOUT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))
CONSTRAINT_LINES = [
    line for line in (CHECKOUT / "constraints.txt").read_text(encoding="utf-8").splitlines() if not line.startswith("#")
]


def list_direct_requirements():
    project = PYPROJECT["project"]
    groups = [
        PYPROJECT["build-system"]["requires"],
        project["dependencies"],
        *project["optional-dependencies"].values(),
    ]
    requirements = [Requirement(line) for group in groups for line in group]
    return [requirement for requirement in requirements if requirement.name != project["name"]]


def list_install_commands(*make_arguments):
    """The pip commands of a dry run of make, without the variables of any make that runs this test."""
    command = ["make", "--dry-run", "--always-make", *make_arguments]
    output = subprocess.check_output(command, cwd=CHECKOUT, env={"PATH": os.environ["PATH"]}, text=True)
    return [line for line in output.splitlines() if " pip install " in line]


def test_every_constraint_is_an_exact_version_and_no_index_or_path():
    assert [line for line in CONSTRAINT_LINES if not re.fullmatch(r"[\w-]+==[\w.]+( ; [^/]+)?", line)] == []


@pytest.mark.parametrize("sys_platform", ["linux", "darwin", "win32"])
@pytest.mark.parametrize("python_version", ["3.11", "3.12", "3.13", "3.14"])
def test_every_direct_requirement_is_pinned_within_its_bounds(python_version, sys_platform):
    environment = {
        "python_version": python_version,
        "python_full_version": f"{python_version}.0",
        "sys_platform": sys_platform,
    }

    def is_applicable(requirement):
        return requirement.marker is None or requirement.marker.evaluate(environment)

    pins = filter(is_applicable, map(Requirement, CONSTRAINT_LINES))
    versions = {canonicalize_name(pin.name): next(iter(pin.specifier)).version for pin in pins}
    for requirement in filter(is_applicable, list_direct_requirements()):
        version = versions.get(canonicalize_name(requirement.name))
        assert version is not None, f"constraints.txt does not pin {requirement}; run `make constraints`"
        assert version in requirement.specifier, f"{version} does not satisfy {requirement}; run `make constraints`"


@pytest.mark.parametrize("target", ["demo", "test", "docs", "bench"])
def test_make_constrains_dependencies_and_the_build_backend(target):
    prefixes = {tuple(command.split()[:2]) for command in list_install_commands(target)}
    assert prefixes == {("PIP_CONSTRAINT=constraints.txt", "PIP_BUILD_CONSTRAINT=constraints.txt")}


def test_make_installs_without_constraints_if_the_variable_is_empty():
    commands = list_install_commands("test", "CONSTRAINTS=")
    assert commands
    assert [command for command in commands if "CONSTRAINT" in command] == []
