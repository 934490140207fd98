"""What the tests of the workflow engines share."""

import os
import socket
import subprocess
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from zipfile import ZipFile

import stratci
from tests.server.running import STRATCI

CHECKOUT = Path(__file__).parents[2]
EXAMPLES = CHECKOUT / "client/examples"
SUBJECTS = CHECKOUT / "examples/subjects.csv"
TWO_DOSES = CHECKOUT / "examples/two_doses.csv"
POUCHITIS = CHECKOUT / "examples/pouchitis.csv"
ENDPOINTS = ["response", "remission", "nausea"]
NO_TELEMETRY = {"DO_NOT_TRACK": "1", "OTEL_SDK_DISABLED": "true", "SCARF_ANALYTICS": "false"}


def find_tool(environment, name):
    path = CHECKOUT / ".venv-integration" / environment / "bin" / name
    assert path.exists(), f"{name} is not installed; run tests/integration/install_engines.sh"
    return path


def run_engine(name, *arguments, directory, **variables):
    """Run Snakemake or cwltool in `directory`, with the command `stratci` on its path."""
    paths = {"PATH": f"{STRATCI.parent}{os.pathsep}{os.environ['PATH']}", "XDG_CACHE_HOME": str(directory / "cache")}
    command, environment = [find_tool("engines", name), *arguments], os.environ | NO_TELEMETRY | paths | variables
    return subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True, timeout=180)


@contextmanager
def reserve_closed_port():
    """Yield a loopback port that is bound, and refuses every connection."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def read_endpoint_trial(outcome, **more):
    selection = {"arm": "arm", "treated": "active", "event": "yes", "stratum": "site"} | more
    return stratci.read_subjects(SUBJECTS, outcome=outcome, **selection)


def assert_as_in_python(result, trial, **settings):
    """`result` is the JSON of an analysis. All but its clock must equal what Python gives."""
    expected = stratci.interval(trial, **settings).to_dict()
    expected["progress"]["seconds"] = result["progress"]["seconds"]
    assert result == expected


@cache
def build_example_table():
    """Return the table that each engine's example asks for."""
    arms = {"arm": "arm", "control": "Standard", "treated": ["Low dose", "High dose"]}
    analysis = {"stratum": "region", "subgroup": "sex", "missing": "non-responder", "margin": -0.1}
    analysis["alternative"] = "greater"
    return stratci.table(TWO_DOSES, outcome="response", event="yes", workers=1, **arms, **analysis)


def assert_as_saved_by_python(path):
    """The file must have the content of the example's table in that format."""
    build_example_table().save(expected := path.with_stem("expected"))
    read = (lambda file: ZipFile(file).read("word/document.xml")) if path.suffix == ".docx" else Path.read_bytes
    assert read(path) == read(expected)
