"""Writes a section's figures into the performance page, with the code and the machine that they come from."""

import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

from benchmarks.page import APPENDIX, ROOT, read_part, read_tables, replace_part
from benchmarks.performance import cells

PAGE = APPENDIX / "performance.md"


def record_section(page, name, markdown):
    """Write `markdown` as the section `name` of `page`, and name the machine if it differs from the page's."""
    if read_part(page, "machine") != _describe_machine():
        markdown += f"\n\n{_describe_machine()}"
    replace_part(page, name, markdown)
    (rows,) = read_tables(page, "commits")
    commits = {row["Section"]: row["Commit"] for row in rows} | {f"`{name}`": _get_commit()}
    replace_part(
        page, "commits", cells.format_table([{"Section": section, "Commit": commits[section]} for section in commits])
    )


def record_machine(page):
    replace_part(page, "machine", _describe_machine())


def _get_commit():
    return subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, text=True).strip()


def _describe_machine():
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    return (
        f"Measured on {_get_processor_name()} ({os.cpu_count()} cores, {memory:.0f} GB), {platform.system()}, "
        f"Python {platform.python_version()}, NumPy {version('numpy')}, SciPy {version('scipy')}."
    )


def _get_processor_name():
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return model[1] if model else platform.machine()
