"""Commands as whole processes, beside the part of their time that is Python's and NumPy's."""

import shlex
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from benchmarks.page import ROOT
from benchmarks.performance import cells

COMMANDS = (
    "stratci --help",
    "stratci interval examples/pouchitis.csv",
    "python -c pass",
    "python -c 'import numpy, scipy.special'",
)


def run_section(plan):
    return cells.format_table([_measure_row(command, plan.draws) for command in COMMANDS])


def _measure_row(command, repeats):
    _time_command(command)  # the first run compiles bytecode and reads the files from disk
    seconds = [_time_command(command) for _ in range(repeats)]
    return {
        "Command": f"`{command}`",
        "Median": cells.format_duration(median(seconds)),
        "Worst": cells.format_duration(max(seconds)),
    }


def _time_command(command):
    program, *arguments = shlex.split(command)
    executable = Path(sys.executable).with_name(program)
    started = time.perf_counter()
    subprocess.run([executable, *arguments], cwd=ROOT, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - started
