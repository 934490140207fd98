"""The arithmetic and the marks of the price tables."""

import math

import pytest

from benchmarks.price.tables import format_cell, render_table
from benchmarks.price.widths import METHODS, REFERENCE_METHOD, TimedInterval, analyse_trial, compute_width_ratio
from stratci_sdk import Estimand
from tests.reference.published import EXACT_CASES, TRIALS

DIFFERENCE, RATIO = Estimand.RISK_DIFFERENCE, Estimand.RISK_RATIO


def build_settled(*interval):
    return TimedInterval(interval, interval, True, 0)


@pytest.mark.parametrize(
    ("result", "reference", "estimand", "excludes", "expected"),
    [
        (build_settled(-0.2, 0.4), build_settled(-0.1, 0.3), DIFFERENCE, False, "1.50"),
        (build_settled(0.0, 0.4), build_settled(0.1, 0.3), DIFFERENCE, True, "2.00 †"),
        (build_settled(0.1, 0.3), build_settled(0.0, 0.4), DIFFERENCE, False, "0.50 ‡"),
        (TimedInterval((0.1, 0.7), (0.1, 0.6), False, 0), build_settled(0.2, 0.6), DIFFERENCE, True, "1.50 (1.25)"),
        (TimedInterval((0.1, 0.7), None, False, 0), build_settled(0.2, 0.6), DIFFERENCE, True, "1.50 (?)"),
        (build_settled(1, 8), build_settled(2, 4), RATIO, True, "3.00 †"),
        (build_settled(0, 8), build_settled(0.5, 4), RATIO, False, "∞"),
        (build_settled(2, math.inf), build_settled(2, 4), RATIO, True, "∞"),
    ],
)
def test_cell(result, reference, estimand, excludes, expected):
    assert format_cell(compute_width_ratio(result, reference, estimand), excludes) == expected


def test_a_real_trial_has_its_line():
    name = "strep_tb"
    by_method = {
        m: analyse_trial(TRIALS[name].observed, m, DIFFERENCE) for m in (REFERENCE_METHOD, *METHODS[DIFFERENCE])
    }
    heading, _, line, *_ = (text.split(" | ") for text in render_table({name: by_method}, DIFFERENCE).splitlines())
    row, (lower, upper) = dict(zip(heading, line, strict=True)), EXACT_CASES[name].intervals["spt"]
    reference = by_method[REFERENCE_METHOD].interval
    assert (row["Subjects"], row["Events"]) == ("107", "51.4%")
    assert row["`spt`"] == f"{(upper - lower) / 107 / (reference[1] - reference[0]):.2f}"
