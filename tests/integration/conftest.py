import os
import subprocess

import pytest

from tests.integration.languages import CHECKOUT, ENVIRONMENT, build_example, get_documented_block


@pytest.fixture(scope="session")
def node_example(tmp_path_factory):
    """Runs the Node client, as in `node_example(address, "cpt", "combiner=fisher")`, and returns the finished process.

    The method and options apply to the case study. `languages.printed_intervals` reads its updates.
    """
    return build_example("Node", tmp_path_factory.mktemp("node"))


@pytest.fixture(scope="session")
def r_library(tmp_path_factory):
    """A library that holds the R package, installed by the manual's command."""
    library = tmp_path_factory.mktemp("r-library")
    environment = ENVIRONMENT | {"R_LIBS": os.fspath(library)}
    subprocess.run(
        ["bash", "-euc", get_documented_block("R", "sh")], cwd=CHECKOUT, env=environment, check=True, timeout=120
    )
    return library


@pytest.fixture
def rscript(tmp_path, r_library):
    """Runs R code in the checkout, with any further environment variables, and returns the finished process."""

    def run_script(code, **variables):
        script = tmp_path / "script.R"
        script.write_text(code, encoding="utf-8")
        environment = ENVIRONMENT | {"LC_ALL": "C.UTF-8", "R_LIBS": os.fspath(r_library)} | variables
        command = ["Rscript", "--vanilla", script]
        finished = subprocess.run(command, cwd=CHECKOUT, env=environment, capture_output=True, text=True, timeout=120)
        assert finished.returncode == 0, finished.stderr
        return finished

    return run_script
