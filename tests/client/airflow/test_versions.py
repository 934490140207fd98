"""Imports the operators beside packages that have their names where each version of Airflow does."""

import subprocess
import sys

import pytest

EXCEPTIONS = "AirflowException = AirflowFailException = AirflowNotFoundException = Exception"
SDK = "BaseHook = BaseOperator = object"
LAYOUTS = {
    "2.11.0": {"exceptions": EXCEPTIONS},
    "3.0.6": {"exceptions": EXCEPTIONS, "sdk/__init__": "BaseOperator = object", "sdk/exceptions": ""},
    "3.1.0": {"exceptions": EXCEPTIONS, "sdk/__init__": SDK, "sdk/exceptions": "AirflowException = Exception"},
    "3.2.0": {"sdk/__init__": SDK, "sdk/exceptions": EXCEPTIONS},
}


def import_beside(version, directory):
    for module, code in {"__init__": f"__version__ = {version!r}", **LAYOUTS[version]}.items():
        path = directory / "airflow" / f"{module}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(code)
    command = [sys.executable, "-c", "import stratci.airflow.operators"]
    return subprocess.run(command, cwd=directory, capture_output=True, text=True)


@pytest.mark.parametrize("version", ["3.1.0", "3.2.0"])
def test_the_operators_import(version, tmp_path):
    completed = import_beside(version, tmp_path)
    assert completed.returncode == 0, completed.stderr


@pytest.mark.parametrize("version", ["2.11.0", "3.0.6"])
def test_an_older_airflow_is_told_the_bound(version, tmp_path):
    assert f"needs Airflow 3.1 or later, and this is {version}" in import_beside(version, tmp_path).stderr
