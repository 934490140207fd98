"""A million subjects in each format, reduced to counts in a new process, beside a plain pass over the same file."""

import csv
import json
import multiprocessing
import tempfile
import time
import warnings
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from zipfile import ZipFile

from benchmarks.performance import cells
from benchmarks.performance.measure import read_peak_bytes

SUBJECTS = 1_000_000
USED_COLUMNS = ["USUBJID", "site", "arm", "outcome"]


def run_section(plan):
    from benchmarks.performance import (
        exports,  # here, so that pandas and polars add nothing to the memory that is measured
    )

    subjects = exports.simulate_subjects(round(SUBJECTS * min(plan.baseline_time_scale, 1)))
    formats = [
        ("CSV", 20, exports.write_csv, _split_lines),
        ("Parquet", 20, exports.write_parquet, _load_parquet),
        ("Dataset-JSON", 4, exports.write_dataset_json, _load_json),
        ("Stata", 4, exports.write_stata, _load_stata),
        ("XPT", 4, exports.write_xpt, _load_xpt),
        ("xlsx", 20, exports.write_xlsx, _unzip_archive),
    ]
    return cells.format_table(
        [_measure_row(name, subjects[:, :width], *functions) for name, width, *functions in formats]
    )


def _measure_row(name, subjects, write, plain_pass):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "subjects"
        write(subjects, path)
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
            trial, seconds, peak_bytes, plain_seconds = process.submit(_time_reader, path, plain_pass).result()
    events = sum(stratum.treated_events + stratum.control_events for stratum in trial.strata)
    assert (trial.subjects, events) == (len(subjects), subjects["outcome"].sum()), f"{name} was miscounted"
    return {
        "Format": name,
        "Rows": f"{subjects.height:,}",
        "Columns": subjects.width,
        "Time": cells.format_duration(seconds),
        "Memory": f"{peak_bytes / 1e6:,.0f} MB",
        "Plain pass": f"{cells.format_duration(plain_seconds)} ({plain_pass.__doc__})",
        "Ratio": cells.format_ratio(seconds / plain_seconds),
    }


def _time_reader(path, plain_pass):
    warnings.simplefilter("ignore", UserWarning)  # the notice that nothing in XPT 5 shows it to be whole
    started = time.perf_counter()
    from stratci import read_subjects

    trial = read_subjects(path, arm="arm", treated="Active", outcome="outcome", event=1, stratum="site")
    finished, peak_bytes = time.perf_counter(), read_peak_bytes()
    plain_pass(path)
    return trial, finished - started, peak_bytes, time.perf_counter() - finished


def _split_lines(path):
    """`csv.reader`"""
    with path.open(newline="") as stream:
        deque(csv.reader(stream), 0)


def _load_parquet(path):
    """pyarrow, to lists"""
    from pyarrow.parquet import ParquetFile

    ParquetFile(path).read(USED_COLUMNS, use_threads=False).to_pydict()


def _load_json(path):
    """`json.loads`"""
    json.loads(path.read_bytes())


def _load_stata(path):
    """pyreadstat"""
    from pyreadstat import read_dta

    read_dta(str(path), output_format="dict")


def _load_xpt(path):
    """pyreadstat"""
    from pyreadstat import read_xport

    read_xport(str(path), output_format="dict")


def _unzip_archive(path):
    """unzipping only"""
    with ZipFile(path) as archive:
        archive.testzip()
