"""Ties round away from zero, and a printed interval excludes each threshold that the exact interval excludes."""

import math
from fractions import Fraction

import pytest

import stratci
from stratci.rendering.numbers import DifferenceFormat, RatioFormat, format_percentage, round_significant
from stratci.rendering.text import describe_update
from stratci.rendering.wording import choose_number_format
from stratci_sdk import Guarantee, Interval, Trial, Update
from stratci_sdk.request import Request


def make_update(lower, upper, **settings):
    request = Request(Trial.from_counts([(1, 50, 1, 50)]), **settings)
    return Update(request, 100, None, Interval(lower, upper), Guarantee.FINITE_SAMPLE, Interval(lower, upper), True)


@pytest.mark.parametrize("error", [-3e-16, 0, 3e-16])
def test_ties_round_away_from_zero_despite_floating_point_error(error):
    assert [DifferenceFormat(7, 1).format_nearest(value + error) for value in (-0.0625, 0.2375)] == ["-6.3", "23.8"]
    assert [RatioFormat(3).format_nearest(value + error) for value in (0.6875, 1.125, 0.9995)] == [
        "0.688",
        "1.13",
        "1.00",
    ]
    assert format_percentage(0.8125 + error) == "81.3%"
    assert round_significant(-0.15625 + error, 4) == -0.1563


def test_a_value_near_a_tie_rounds_to_nearest():
    assert DifferenceFormat(7, 1).format_nearest(0.0625 - 1e-11) == "6.2"
    assert RatioFormat(3).format_nearest(1.125 - 1e-7) == "1.12"
    assert RatioFormat(15).format_nearest(1.25) == "1.25000000000000"


@pytest.mark.quick_sample(12)
@pytest.mark.parametrize("method", ["unconditional", "cmh", "mn", "newcombe", "wald", "ws"])
@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([(11, 80, 14, 80)], "-3.8"),
        ([(47, 80, 28, 80)], "23.8"),
        ([(7, 30, 9, 30), (21, 50, 22, 50)], "-3.8"),
        ([(19, 40, 6, 40), (17, 40, 11, 40)], "23.8"),
    ],
)
def test_a_tied_difference_rounds_away_from_zero(method, counts, expected):
    result = stratci.interval(Trial.from_counts(counts), method=method, effort=0.01)
    assert DifferenceFormat(result.subjects, 1).format_nearest(result.estimate) == expected


@pytest.mark.parametrize(
    ("method", "estimand", "counts"),
    [
        ("unconditional", "risk-ratio", [(9, 70, 8, 70)]),
        ("mn", "risk-ratio", [(4, 30, 5, 30), (5, 70, 3, 70)]),
        ("cmh", "odds-ratio", [(1, 1, 0, 1)] * 9 + [(0, 1, 1, 1)] * 8),
        ("conditional", "odds-ratio", [(1, 1, 0, 1)] * 9 + [(0, 1, 1, 1)] * 8),
        ("conditional", "odds-ratio", [(1, 1, 0, 1)] * 900 + [(0, 1, 1, 1)] * 800),
    ],
)
def test_a_tied_ratio_rounds_away_from_zero(method, estimand, counts):
    result = stratci.interval(Trial.from_counts(counts), method=method, estimand=estimand, effort=0.01)
    assert RatioFormat(3).format_nearest(result.estimate) == "1.13"


@pytest.mark.parametrize("distance", [1e-4, 1e-9, 1e-14])
@pytest.mark.parametrize(
    ("estimand", "threshold"),
    [("risk-difference", 0.0), ("risk-difference", 0.04), ("risk-ratio", 1.0), ("risk-ratio", 1.3)],
)
def test_an_end_never_prints_as_a_threshold_that_it_excludes(estimand, threshold, distance):
    exact = Fraction(str(threshold)) * (100 if estimand == "risk-difference" else 1)
    for ends in (threshold + distance, threshold + 0.5), (threshold - 0.5, threshold - distance):
        update = make_update(*ends, estimand=estimand)
        lower, upper = map(
            Fraction, choose_number_format([update], threshold).format_outward(update.interval).split(" to ")
        )
        assert not lower <= exact <= upper


def test_an_end_adjacent_to_the_margin_is_printed_in_full():
    update = make_update(math.nextafter(0.8, 1), math.inf, estimand="risk-ratio", margin=0.8, alternative="greater")
    assert choose_number_format([update]).format_outward(update.interval) == "0.8000000000000002 to infinity"


def test_an_end_equal_to_the_margin_needs_no_more_digits():
    update = make_update(-0.2, 0.04)
    assert choose_number_format([update], 0.04).format_outward(update.interval) == "-20.0 to 4.0"


@pytest.mark.parametrize(
    ("margin", "alternative", "expected"),
    [(-0.1, "greater", True), (0.1, "less", True), (0.1, "greater", False), (-0.1, "less", False), (0, "less", False)],
)
def test_non_inferiority_is_mentioned_only_if_the_margin_allows_a_loss(margin, alternative, expected):
    text = "\n".join(describe_update(make_update(-0.2, 0.3, margin=margin, alternative=alternative)))
    assert ("non-inferior" in text) == expected
