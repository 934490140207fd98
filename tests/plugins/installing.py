"""Puts plugins in a directory, and runs the command line with that directory on its path."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.server.running import STRATCI

CHECKOUT = Path(__file__).parents[2]
EXAMPLE = CHECKOUT / "plugins/example"
CASE_STUDY = CHECKOUT / "examples/pouchitis.csv"


def install_example(directory):
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", directory, EXAMPLE]
    subprocess.run(command, check=True, timeout=300)
    return directory


def install_module(directory, name, source):
    """Lay out a distribution of one module, at version 2.0, as pip would."""
    (directory / f"{name}.py").write_text(source, encoding="utf-8")
    info = directory / f"{name}-2.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 2.0\n")
    (info / "entry_points.txt").write_text(f"[stratci]\n{name} = {name}\n")


def run_with_plugins(directory, *command):
    environment = os.environ | {"PYTHONPATH": str(directory)}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def run_stratci_json(directory, *arguments):
    finished = run_with_plugins(directory, STRATCI, *arguments, "--format", "json")
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)
