"""What must hold of any method's answer to any request, where the trial is too large for the literal definitions."""

import math
from dataclasses import replace
from itertools import pairwise

from stratci.features.verify.check import Outcome
from stratci.features.verify.witnesses import check_witness
from stratci_sdk import InputError, Interval, Status, Stratum, Trial
from stratci_sdk.analysis import run_analysis
from stratci_sdk.plan import make_plan
from stratci_sdk.registry import load_registry
from tests.methods.checks import check_nested, check_partition, select_effects

OTHER_SIDE = {"two-sided": "two-sided", "greater": "less", "less": "greater"}


def check_request(request):
    """Raises unless the updates keep their contract, and agree with those of related requests."""
    result = _run_request(request)
    if result is None:
        return
    _check_margin(result)
    _check_no_effect(result)
    _check_witnesses(result)
    _check_possible(result)
    if "seed" not in request.options:  # other counts meet other draws
        _check_mirrored(result, [stratum.with_arms_swapped() for stratum in reversed(request.trial.strata)])
        if _is_difference(request) and request.missing != "non-responder":
            _check_mirrored(result, map(_swap_outcomes, request.trial.strata))
    _check_nested_in_level(result)


def _run_request(request):
    """The last update. None if a method with no guarantee refuses these counts, as it may."""
    try:
        updates = list(run_analysis(request))
    except InputError:
        if load_registry().get_method(request.method, request.estimand).guarantee == "finite-sample":
            raise
        return None
    last = updates[-1]
    assert last.stop_reason, "the last update has no reason"
    assert not any(update.stop_reason for update in updates[:-1]), "an update came after the last"
    check_nested([_Step(update) for update in updates], "the updates are not nested")
    for before, after in pairwise(updates):
        assert before.decision in (None, "undecided", after.decision), "the decision changed"
    if last.confidence_set:
        check_partition(last.confidence_set, tuple(round(end * last.subjects) for end in last.interval), "the set")
    if last.settled:
        assert _is_within(last.interval, last.inner, 2e-4), "settled with a gap"
    return last


class _Step:
    def __init__(self, update):
        self.outer, self.inner, self.confidence_set = update.interval, update.inner, update.confidence_set


def _check_margin(result):
    margin, alpha = result.request.margin, float(result.request.alpha)
    if margin is None:
        return
    lower, upper = result.p_value
    assert 0 <= lower <= upper <= 1, "the P-value's range is out of order"
    is_excluded = not result.interval.lower <= margin <= result.interval.upper
    if result.decision == "shown":
        assert is_excluded, "shown, but the interval holds the margin"
        assert upper <= alpha, "shown, with P above alpha"
    else:
        assert upper > alpha, "P is at most alpha, but the claim is not shown"
        assert not is_excluded or lower == 1, "the interval excludes the margin, but the claim is not shown"


def _check_no_effect(result):
    if not result.request.p_value:
        return
    lower, upper = result.p_no_effect
    assert 0 <= lower <= upper <= 1, "the range of the P-value for no effect is out of order"
    is_excluded = not result.interval.lower <= result.request.scale.no_effect <= result.interval.upper
    assert (upper <= float(result.request.alpha)) == is_excluded or lower == 1, "P contradicts the interval"


def _check_witnesses(result):
    plan = make_plan(result.request, load_registry())
    for end in ("lower", "upper"):
        if getattr(result.witnesses, end):
            checked = check_witness(result, plan, end)
            assert checked.outcome != Outcome.FAILED, checked


def _check_possible(result):
    """Without missing outcomes, an effect that no table has cannot be kept."""
    if result.confidence_set and result.missing is None:
        least, most = map(sum, zip(*(stratum.effect_range for stratum in result.request.trial.strata), strict=True))
        assert all(least <= run.first <= run.last <= most for run in result.confidence_set if run.status == Status.KEPT)


def _check_mirrored(result, strata):
    """These strata have the opposite effect, so they must have the opposite interval."""
    request = result.request
    opposite = _negate_value if _is_difference(request) else _invert_value
    margin = None if request.margin is None else opposite(request.margin)
    other = _run_request(
        replace(request, trial=Trial(tuple(strata)), alternative=OTHER_SIDE[request.alternative], margin=margin)
    )
    assert other is not None, "only one of two mirrored trials is refused"

    def mirror_interval(interval):
        return interval and Interval(opposite(interval.upper), opposite(interval.lower))

    assert _is_within(result.inner, mirror_interval(other.interval)), "the mirrored trial drops a kept effect"
    assert _is_within(mirror_interval(other.inner), result.interval), "the mirrored trial keeps a dropped effect"
    for status, contrary in (Status.KEPT, Status.DROPPED), (Status.DROPPED, Status.KEPT):
        reflected = {-effect for effect in select_effects(contrary, other.confidence_set)}
        assert not select_effects(status, result.confidence_set) & reflected, "the mirrored confidence set disagrees"
    for original, reflected in (result.p_value, other.p_value), (result.p_no_effect, other.p_no_effect):
        if original:
            gap = max(original.lower, reflected.lower) - min(original.upper, reflected.upper)
            assert gap <= 1e-6, "the mirrored trial has another P-value"


def _check_nested_in_level(result):
    request = result.request
    if request.method == "rspt" and "gamma" not in request.options:  # the box moves with the level
        request = replace(request, options={"gamma": float(request.alpha / 50)})
    surer = _run_request(
        replace(request, confidence=round(1 - float(request.alpha) * 0.7, 9), margin=None, p_value=False)
    )
    if surer and not any(notice.code == "nothing-kept" for notice in result.notices):
        assert _is_within(result.inner, surer.interval), "a higher confidence drops a kept effect"


def _is_within(inner, outer, tolerance=1e-7):
    def is_at_most(a, b):
        return a <= b or math.isclose(a, b, rel_tol=tolerance, abs_tol=tolerance)

    return inner is None or (is_at_most(outer.lower, inner.lower) and is_at_most(inner.upper, outer.upper))


def _is_difference(request):
    return request.estimand == "risk-difference"


def _negate_value(value):
    return -value


def _invert_value(value):
    return 1 / value if value else math.inf


def _swap_outcomes(s):
    counts = s.treated_non_events, s.treated_total, s.control_non_events, s.control_total
    return Stratum(*counts, s.treated_missing, s.control_missing)
