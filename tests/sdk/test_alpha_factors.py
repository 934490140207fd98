"""`Bounds.alpha_factors` affects the speed and the precision of the search for a P-value, and never its validity."""

import math

import pytest

from stratci_sdk import Method, Trial, Work
from stratci_sdk.analysis import run_analysis
from stratci_sdk.registry import load_registry
from stratci_sdk.request import Request
from tests.sdk.fakes import make_bounds, stream_updates

P_VALUE = 0.0123
LOW_EFFORT = 0.05  # enough for about six runs


class KnownPValueMethod(Method):
    """Excludes 0 if alpha is at least `upper`, and keeps it if alpha is below `lower`."""

    name = "known-p-value"
    one_sided = True

    def __init__(self, suggested_alphas=(), lower=P_VALUE, upper=P_VALUE):
        self.suggested_alphas, self.lower, self.upper = suggested_alphas, lower, upper
        self.alphas = []

    def run(self, problem):
        self.alphas.append(alpha := float(problem.alpha))
        yield Work(0.008)
        outer = (5 if alpha >= self.upper else -5, 100)
        inner = (-5 if alpha < self.lower else 5, 100)
        yield make_bounds(outer, inner, alpha_factors=tuple(suggested / alpha for suggested in self.suggested_alphas))


def compute_p_value(method, **fields):
    *_, last = stream_updates(method, alternative="greater", margin=0.0, **fields)
    assert last.decision == "shown"
    return last.p_value


def test_correct_factors_give_a_narrower_range_than_bisection():
    suggested = P_VALUE * (1 + 1e-6), P_VALUE * (1 - 1e-6)
    with_factors, without_factors = KnownPValueMethod(suggested), KnownPValueMethod()
    assert compute_p_value(with_factors, effort=LOW_EFFORT) == pytest.approx((P_VALUE, P_VALUE), rel=2e-6)
    lower, upper = compute_p_value(without_factors, effort=LOW_EFFORT)
    assert upper > 1.01 * lower


def test_correct_factors_give_the_ends_of_an_undecided_range():
    method = KnownPValueMethod([0.02 * (1 + 1e-9), 0.01 * (1 - 1e-9)], lower=0.01, upper=0.02)
    assert compute_p_value(method) == pytest.approx((0.01, 0.02), rel=1e-8)


@pytest.mark.parametrize(
    "suggested_alphas",
    [
        (0.001, 0.0011),
        (0.04, 0.039),
        (0.0124, 0.0124, 0.0124),
        (0.0, -1.0, 1.0, 7.0),
        (math.nan, math.inf, -math.inf),
        (1e-300, 2e-16, 1 - 1e-12),
    ],
    ids=str,
)
def test_wrong_factors_leave_the_range_valid_and_narrow(suggested_alphas):
    lower, upper = compute_p_value(method := KnownPValueMethod(suggested_alphas))
    assert lower < P_VALUE <= upper < 1.3 * lower
    assert all(0 < alpha < 1 for alpha in method.alphas)


def test_an_undecided_suggestion_is_tried_once():
    method = KnownPValueMethod([0.015, 0.015], lower=0.01, upper=0.02)
    lower, upper = compute_p_value(method)
    assert 0.007 < lower < 0.01 < 0.02 <= upper < 0.028
    assert method.alphas.count(pytest.approx(0.015, rel=1e-9)) == 1


def test_many_wrong_factors_stay_within_the_effort():
    method = KnownPValueMethod([k * 1e-6 for k in range(1, 2000)])
    lower, upper = compute_p_value(method, effort=0.5)
    assert lower < P_VALUE <= upper
    assert len(method.alphas) <= 0.5 / 0.008 + 2


def test_the_factors_pass_through_the_policy_bounds():
    method = KnownPValueMethod([P_VALUE * (1 + 1e-6), P_VALUE * (1 - 1e-6)])
    trial = Trial.from_counts([(20, 50, 15, 50, 1, 1)])
    request = Request(trial, method.name, alternative="greater", margin=0.0, effort=LOW_EFFORT)
    *_, last = run_analysis(request, registry=load_registry().copy_with_plugin(method))
    assert last.missing == "bounds"
    assert last.p_value == pytest.approx((P_VALUE, P_VALUE), rel=2e-6)
