"""`esi`'s limit at levels too near a P-value for floating point to tell, against its definition."""

from fractions import Fraction

import pytest

from stratci_methods.engine.work import run_to_completion
from stratci_methods.esi import FisherLimit
from stratci_sdk import Trial
from tests.reference import arm_totals
from tests.reference.generators import draw_trial

NUDGES = [Fraction(side, 10**digits) for digits in (9, 13, 16, 40) for side in (-1, 1)]


def compute_limit(trial, level):
    limit = FisherLimit(trial.strata, level)
    run_to_completion(limit.compute_initial_bound())
    assert limit.outer == sum(limit.split)
    return limit


def compute_p_value(trial, split):
    return arm_totals.compute_p_value("esi", trial, "treated", "lower", split)


def test_a_level_just_either_side_of_the_least_split():
    trial, close = Trial.from_counts([(3, 5, 0, 5), (4, 6, 0, 6)]), Fraction("0.017629833866804244")
    assert abs(compute_p_value(trial, [3, 4]) - close) < 1e-17
    for gap in Fraction(1, 10**13), close / 10**13:
        assert compute_limit(trial, close - gap).split == [3, 4]
        assert compute_limit(trial, close + gap).outer == 8


@pytest.mark.parametrize(
    "trial",
    [
        *(draw_trial(seed, *shape) for seed in range(3) for shape in [(1, 30), (2, 24), (3, 12), (6, 7)]),
        Trial.from_counts([(3, 4, 0, 5)] * 3),
        Trial.from_counts([(0, 3, 0, 4), (6, 6, 0, 9), (1, 1, 0, 1)]),
    ],
)
def test_a_level_just_either_side_of_each_totals_p_value(trial):
    curve = arm_totals.compute_p_curve("esi", trial, "treated", "lower")
    nudges = [*NUDGES, 0] if len(trial.strata) == 1 else NUDGES  # only then is a P-value rational
    for level in {tie * (1 + nudge) for tie in curve.values() for nudge in nudges}:
        if level < Fraction(1, 4):  # each limit has a quarter of alpha
            limit = compute_limit(trial, level)
            assert limit.outer == min(total for total in curve if curve[total] > level), level
            assert compute_p_value(trial, limit.split) > level


@pytest.mark.parametrize("rows", [[(210, 400, 0, 1600), (30, 300, 0, 500)], [(3, 20, 0, 30_000), (9, 40, 0, 9000)]])
def test_a_close_call_in_large_strata(rows):
    trial = Trial.from_counts(rows)
    split = compute_limit(trial, Fraction(1, 80)).split
    tie = compute_p_value(trial, split)
    for nudge in NUDGES:
        assert compute_limit(trial, tie * (1 + nudge)).outer == sum(split) + (nudge > 0)


def test_a_close_call_where_two_strata_have_nearly_the_same_cost():
    trial = Trial.from_counts([(27259, 54882, 0, 54883), (22032, 50226, 0, 50227)])
    assert compute_limit(trial, (1 - Fraction("0.741814367092741")) / 4).split == [54305, 43878]
