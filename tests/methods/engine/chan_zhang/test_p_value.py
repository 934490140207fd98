"""The bounds on the P-value of given risks, against sums over every outcome."""

import numpy as np
import pytest

from stratci_methods.engine.chan_zhang.bounds.p_value import bound_p_value
from stratci_methods.engine.population.bounds.p_value import ArmBinomials
from stratci_methods.engine.work import run_to_completion
from tests.methods.adversarial_risks import draw_risks
from tests.methods.engine.chan_zhang.cases import both_estimands, build_case, draw_effect_near_end, draw_rows


def build_binomials(statistic, risks):
    return [ArmBinomials.from_stratum_risks(*pair, 0.025) for pair in zip(statistic.arms, risks, strict=True)]


@pytest.mark.quick_sample(4)
@both_estimands
@pytest.mark.parametrize("seed", range(12))
def test_few_outcomes_give_the_exact_p_value(seed, is_ratio):
    random = np.random.default_rng(seed)
    statistic, test = build_case(draw_rows(random, *((1, 50), (2, 8), (3, 3), (5, 1))[seed % 4]), is_ratio)
    for effect in statistic.no_effect, draw_effect_near_end(random, test):
        risks = draw_risks(random, test, effect, random.uniform(0.01, 0.99, 8))
        for *pair, expected in zip(
            *risks, test.compute_p_values(test.find_extreme_outcomes(effect), *risks), strict=True
        ):
            bounds = run_to_completion(bound_p_value(statistic, *build_binomials(statistic, pair)))
            assert bounds.lower <= expected <= bounds.upper * (1 + 1e-12)
            assert bounds.upper - bounds.lower < 1e-5


@both_estimands
def test_an_outcome_that_ties_with_the_observed_one_is_extreme(is_ratio):
    """With equal risks and equal arms, 7/10 against 2/10 ties with 8/10 against 3/10."""
    statistic, test = build_case([(7, 10, 2, 10)], is_ratio)
    assert test.find_extreme_outcomes(statistic.no_effect)[8, 3]
    bounds = run_to_completion(bound_p_value(statistic, *build_binomials(statistic, np.full((2, 1), 0.5))))
    assert bounds.lower == pytest.approx(test.compute_p_value([0.5], [0.5]), rel=1e-5)


@pytest.mark.parametrize(
    ("row", "risks", "expected"),
    [
        ((0, 5, 2, 5), (0, 0.4), 1),
        ((1, 5, 2, 5), (0, 0.4), 0),
        ((1, 5, 0, 5), (0.4, 0), 1),
        ((1, 5, 1, 5), (0.4, 0), 0),
    ],
)
def test_a_ratio_of_zero_or_infinity_is_kept_unless_an_arm_without_risk_has_an_event(row, risks, expected):
    (statistic, test), risks = build_case([row], True), np.array(risks)[:, None]
    bounds = run_to_completion(bound_p_value(statistic, *build_binomials(statistic, risks)))
    assert bounds.lower == bounds.upper == test.compute_p_value(*risks) == expected


@pytest.mark.slow
@both_estimands
@pytest.mark.parametrize("seed", range(2))
def test_many_outcomes_give_bounds_around_the_p_value(seed, is_ratio):
    random = np.random.default_rng(seed)
    rows = [(9, 19, 3, 12), (11, 20, 6, 18), (8, 21, 2, 9), (12, 23, 5, 14)]
    statistic, test = build_case(rows, is_ratio, ("mantel-haenszel", "size")[seed % 2])
    control = random.uniform(0.25, 0.45, 4)
    risks = control + random.uniform(-0.1, 0.2), control
    binomials = build_binomials(statistic, risks)
    assert binomials[0].outcomes is None
    bounds, (lower, upper) = run_to_completion(bound_p_value(statistic, *binomials)), test.bound_p_value(*risks)
    assert 0 < bounds.lower <= upper
    assert lower <= bounds.upper < 1
