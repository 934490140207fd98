"""Every command in the manual is run: here, or by the test that is named for it, unless a reason is given."""

import re
import tomllib

import pytest

from tests.docs.matching import is_match
from tests.docs.pages import CHECKOUT, PAGES, list_blocks, list_code_spans, list_commands, read_page
from tests.docs.reader import Reader, prepare_directory

PAGES_RUN_ELSEWHERE = {
    "docs/integrations.md": [
        "tests/client/executors/test_cluster.py::test_the_command_survives_a_worker_that_is_killed_midway",
        "tests/integration/test_languages.py::test_the_case_study_tightens_to_pythons_interval",
        "tests/integration/test_r.py::test_the_documented_example_prints_what_the_page_shows",
        "tests/integration/test_airflow.py::test_the_example_goes_from_subjects_to_a_report",
        "tests/integration/test_airflow.py::test_a_task_expands_over_endpoints",
        "tests/integration/test_cwl.py::test_the_example_job_gives_a_result_and_a_report",
        "tests/integration/test_snakemake.py::test_it_fans_out_over_the_endpoints_and_gathers_them",
    ],
    "docs/plugins.md": [
        "tests/plugins/test_pages.py::test_the_tutorial_prints_what_it_shows_and_ends_with_the_example",
        "tests/plugins/test_pages.py::test_the_plugins_of_the_reference_conform_and_work_once_installed",
    ],
}
COMMANDS_RUN_ELSEWHERE = {
    r"^pip install ": "tests/packaging/test_installation.py::test_the_main_job_runs_outside_the_checkout",
}
COMMANDS_NOT_RUN = {
    r"^make (?!demo$)": "It takes minutes, or runs these tests. The target's existence is checked.",
}
SYNTAXES = {"console", "sh", "python"} | {"csv", "json", "text"}  # those that are run, and those that are data
RUN_HERE = [page for page in PAGES if page not in PAGES_RUN_ELSEWHERE]


def list_command_lines(pages):
    return [command.line for page in pages for block in list_blocks(page) for command in list_commands(block)]


def is_runnable(line):
    return not any(re.search(pattern, line) for pattern in COMMANDS_RUN_ELSEWHERE | COMMANDS_NOT_RUN)


def has_runnable_block(page):
    return any(map(is_runnable, list_command_lines([page]))) or any(
        block.syntax == "python" for block in list_blocks(page)
    )


@pytest.mark.parametrize("page", list(filter(has_runnable_block, RUN_HERE)))
@pytest.mark.slow
def test_a_page_prints_what_it_shows(page, tmp_path, certificates, server_address):
    prepare_directory(tmp_path, certificates)
    with Reader(tmp_path, server_address) as reader:
        for block in list_blocks(page):
            if block.file:
                reader.save_file(block.file, block.code)
            for command in list_commands(block):
                if is_runnable(command.line):
                    # The target installs the product, and then runs this script.
                    reader.run_command(command.line.replace("make demo", "examples/demo.sh"), command.shown)
        if program := "\n".join(block.code for block in list_blocks(page) if block.syntax == "python"):
            reader.run_python(program)


def test_no_block_escapes_by_its_syntax():
    assert [
        (page, block.syntax) for page in RUN_HERE for block in list_blocks(page) if block.syntax not in SYNTAXES
    ] == []


def test_the_tests_that_are_named_exist():
    for name in [*COMMANDS_RUN_ELSEWHERE.values(), *(name for names in PAGES_RUN_ELSEWHERE.values() for name in names)]:
        path, test = name.split("::")
        assert f"\ndef {test}(" in read_page(path), name


@pytest.mark.parametrize("pattern", COMMANDS_RUN_ELSEWHERE | COMMANDS_NOT_RUN)
def test_each_exception_is_still_needed(pattern):
    assert any(re.search(pattern, line) for line in list_command_lines(RUN_HERE))


def test_the_make_targets_and_extras_that_are_named_exist():
    code = "\n".join([*list_command_lines(PAGES), *(span for page in PAGES for span in list_code_spans(page))])
    targets = set(re.findall(r"^make ([a-z][\w-]*)", code, re.MULTILINE))
    assert {"demo", "test"} <= targets <= set(re.findall(r"^([\w-]+):", read_page("Makefile"), re.MULTILINE))
    extras = {extra for listed in re.findall(r'"\.\[(.*?)\]"', code) for extra in listed.split(",")}
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert {"all"} <= extras <= set(project["optional-dependencies"])


@pytest.mark.parametrize(
    ("shown", "printed", "agrees"),
    [
        ("a\n...\nd", "a\nb\nc\nd\n", True),
        ("a\nd", "a\nb\nd\n", False),
        ("a", "a\nb\n", False),
        ("...\nb\n...\na", "a\nb\n", False),
        ("0.05... True", "0.0588 True", True),
        ("5.8 to 36.3\n...", "5.9 to 36.3\nSettled", False),
        ("5.8 to 36.3\n...", "5.9 to 36.3\non the safe side", True),
        ("5.8 to 36.3\n...", "7.8 to 36.3\non the safe side", False),
    ],
)
def test_the_comparison_of_output(shown, printed, agrees):
    assert is_match(shown, printed) is agrees
