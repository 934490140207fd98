"""The appendix's generated tables, read back as numbers."""

import math
import re
from itertools import chain
from typing import NamedTuple

from benchmarks.page import APPENDIX, read_tables
from benchmarks.performance import cells
from benchmarks.performance.record import PAGE as PERFORMANCE
from benchmarks.performance.sections.published import METHODS as WITH_BASELINE

GUARANTEED = ("spt", "rspt", "cpt", "ws", "esi")


class RelativeWidth(NamedTuple):
    multiple: float
    settled: bool


class TrialTiming(NamedTuple):
    """`baseline` is the baseline's cell of the table, if one was run."""

    trial: str
    subjects: int
    seconds: float
    baseline: str | None = None


def parse_number(cell):
    """Return the first number in `cell`."""
    return math.inf if cell.startswith("∞") else float(re.search(r"-?\d[\d,]*\.?\d*", cell)[0].replace(",", ""))


def parse_seconds(cell):
    return parse_number(cell) / (1000 if " ms" in cell else 1)


def read_worst_coverage(*scopes):
    """Return each method's minimum coverage in percent, at the level of 95%, over these `scopes` of the audit."""
    worst = {}
    for scope in scopes:
        for row in read_tables(APPENDIX / "coverage.md", scope)[0]:
            if row["Level"] == "95%":
                worst[_parse_method(row)] = min(parse_number(row["Worst"]), worst.get(_parse_method(row), 100))
    return worst


def read_worst_population_coverage():
    return min(
        parse_number(row["Lowest coverage"]) for row in read_tables(APPENDIX / "population.md", "enumeration")[0]
    )


def read_simulated(column):
    """Return, by method, the value of `column` in each simulated design of a population."""
    values = {}
    for table in read_tables(APPENDIX / "population.md", "simulation"):
        for row in table:
            if row[column]:
                values.setdefault(_parse_method(row), []).append(parse_number(row[column]))
    return values


def read_widths(estimand):
    """Return the widths by trial and then by method, as multiples of Mantel-Haenszel's."""
    return {
        row["Trial"]: {
            heading.strip("`"): RelativeWidth(parse_number(cell), "(" not in cell)
            for heading, cell in row.items()
            if heading.endswith("`")
        }
        for row in _read_price_rows(estimand)
    }


def read_sizes():
    """Return the numbers of subjects and strata of each published trial."""
    rows = _read_price_rows("risk-difference")
    return {row["Trial"]: (int(parse_number(row["Subjects"])), int(parse_number(row["Strata"]))) for row in rows}


def read_population_widths():
    """Return the widths of `unconditional` by trial and then by estimand, as multiples of Miettinen-Nurminen's."""
    rows = {row["Trial"]: row for row in read_tables(PERFORMANCE, "population")[0]}
    return {
        trial: {
            estimand.lower(): RelativeWidth(parse_number(rows[trial][f"{estimand}: width (inner)"]), settled=False)
            for estimand in ("Difference", "Ratio")
        }
        for trial in read_sizes()
    }


def read_published():
    """Return each method's rows for the published trials."""
    return dict(zip(WITH_BASELINE, read_tables(PERFORMANCE, "published"), strict=True))


def read_case_study():
    """Return the row of `spt` on the paper's case study."""
    rows = read_tables(PERFORMANCE, "small")[0]
    return next(row for row in rows if (row["Trial"], _parse_method(row)) == ("case study", "spt"))


def read_speedups():
    """Return, by kind of baseline, the speedup of stratci wherever the baseline finished."""
    groups = {cells.EXACT: [], cells.SIMULATES: []}
    for section in ("small", "scenarios", "published"):
        for row in chain(*read_tables(PERFORMANCE, section)):
            if not was_stopped(row["Its time"]) and row["Times as fast"] != cells.UNKNOWN:
                groups[row["Baseline"]].append(parse_number(row["Times as fast"]))
    return groups


def read_times():
    """Return each method's timings on the published trials and the larger simulated ones."""
    groups = {method: [_parse_timing(row, "Time") for row in rows] for method, rows in read_published().items()}
    for table in read_tables(PERFORMANCE, "growth"):
        for row in table:
            if _parse_method(row) in groups and row["Trial"] != "stroke trial":
                groups[_parse_method(row)].append(_parse_timing(row, "Time"))
    restricted = [
        TrialTiming(
            row["Trial"],
            read_sizes()[row["Trial"]][0],
            parse_seconds(row["`spt`"]) * parse_number(row["`rspt`, times as long"]),
        )
        for row in read_tables(PERFORMANCE, "variants")[0]
    ]
    population = [_parse_timing(row, "Longer time") for row in read_tables(PERFORMANCE, "population")[0]]
    return {"spt": groups.pop("spt"), "rspt": restricted, **groups, "unconditional": population}


def was_stopped(baseline):
    return baseline.startswith(cells.STOPPED)


def _parse_timing(row, column):
    return TrialTiming(
        row["Trial"], int(parse_number(row["Subjects"])), parse_seconds(row[column]), row.get("Its time")
    )


def _read_price_rows(estimand):
    return [row for row in read_tables(APPENDIX / "price.md", estimand)[0] if row["Subjects"]]


def _parse_method(row):
    return row["Method"].strip("`")
