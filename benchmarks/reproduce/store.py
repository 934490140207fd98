"""Saves each experiment's numbers as it finishes, so that a run can resume and the page can be redrawn."""

import hashlib
import inspect
import json
import sys
import time
from importlib.metadata import version
from pathlib import Path

import psutil

import stratci_sdk
from benchmarks.performance import trials

PLUGINS = Path(stratci_sdk.__file__).parents[1]


class ExperimentStore:
    """A saved result is used only for the same settings and the same code."""

    def __init__(self, directory, executor, plugins=PLUGINS):
        self._directory, self._executor = directory, executor
        sources = [*sorted(plugins.rglob("*.py")), Path(trials.__file__)]
        self._code_hash = _hash_texts(
            version("numpy"), version("scipy"), *(path.read_text("utf-8") for path in sources)
        )
        #: The CPU time that each requested experiment took when it was computed.
        self.cpu_seconds = {}

    def get_numbers(self, experiment):
        key = _hash_texts(self._code_hash, inspect.getsource(inspect.getmodule(experiment)), repr(experiment))
        path = self._directory / f"{key}.json"
        if not path.exists():
            self._compute_and_save(experiment, path)
        saved = json.loads(path.read_text("utf-8"))
        self.cpu_seconds[experiment] = saved["cpu_seconds"]
        return saved["numbers"]

    def _compute_and_save(self, experiment, path):
        cpu, wall = _get_cpu_seconds(), time.perf_counter()
        numbers = experiment.compute_numbers(self._executor)
        times = {"cpu_seconds": _get_cpu_seconds() - cpu, "wall_seconds": time.perf_counter() - wall}
        self._directory.mkdir(parents=True, exist_ok=True)
        partial_path = path.with_suffix(".part")
        partial_path.write_text(json.dumps({"experiment": repr(experiment), "numbers": numbers, **times}), "utf-8")
        partial_path.replace(path)
        print(".", end="", file=sys.stderr, flush=True)


def _hash_texts(*texts):
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:24]


def _get_cpu_seconds():
    """Return the CPU time of this process and of its running and finished workers."""
    current = psutil.Process()
    return sum(sum(process.cpu_times()[:4]) for process in (current, *current.children()))
