"""Checks of a method's results against the literal definitions. A difference here is in subjects."""

import math
from fractions import Fraction
from itertools import cycle, pairwise
from unittest import mock

import pytest

from stratci_sdk import Bounds, Interval, Status, analysis, plan
from stratci_sdk.contract import validate_steps
from stratci_sdk.request import Request
from tests import reference
from tests.reference import choices
from tests.reference.analyses import Analysis, compute_estimand
from tests.reference.choices import RATIO
from tests.reference.counts import Counts, compute_effect, enumerate_tables, select_randomized_strata

PERMUTATION_METHODS = ("cpt", "spt")
GUARANTEED_METHODS = ("esi", "ws", *PERMUTATION_METHODS)
ALTERNATIVES = ("two-sided", "greater", "less")


def run_method(method, trial, confidence=0.95, **fields):
    """Run `method` on `trial`, and return the final update. `fields` are those of `Request`."""
    *_, last = analysis.run_analysis(Request(trial, method, confidence=confidence, **fields))
    return last


def scale_to_subjects(interval, subjects):
    return Interval(*(round(end * subjects, 9) for end in interval))


def get_settled_interval(method, trial, confidence=0.95):
    result = run_method(method, trial, confidence)
    assert result.settled, (method, trial, confidence)
    assert result.inner == result.interval
    return scale_to_subjects(result.interval, result.subjects)


def compute_alpha(confidence):
    return 1 - Fraction(str(confidence))


def run_and_record_bounds(method, trial, confidence=0.95, **fields):
    """Return the final update, and every `Bounds` that the method yielded, of which an analysis sends only some."""
    steps = []

    def record_bounds(*arguments):
        for step in validate_steps(*arguments):
            if isinstance(step, Bounds):
                steps.append(step)
            yield step

    with mock.patch.object(plan, "validate_steps", record_bounds):
        return run_method(method, trial, confidence, **fields), steps


def check_against_definition(method, trial, confidence):
    """Check that the search settles on the definition's interval and set, and that no step contradicts them."""
    case, alpha = describe_case(method, trial, confidence), compute_alpha(confidence)
    result, steps = run_and_record_bounds(method, trial, confidence)
    interval, exact = (
        scale_to_subjects(result.interval, result.subjects),
        reference.compute_interval(method, trial, alpha),
    )
    assert result.settled, case
    assert interval == pytest.approx(exact, abs=1e-8), case
    check_nested(steps, case)
    if method in GUARANTEED_METHODS:
        check_brackets(steps, exact, case)
    if method in PERMUTATION_METHODS:
        kept = reference.find_kept_effects(method, trial, alpha)
        assert ("nothing-kept" in get_notice_codes(result)) == (not kept), case
        check_partition(result.confidence_set, interval, case)
        assert select_effects(Status.KEPT, result.confidence_set) == kept, case
        for step in steps:
            check_confidence_set(step.confidence_set, step.outer, kept, case)
            if kept:
                check_witnesses(method, trial, alpha, step, case)


def pair_with_levels(trials, confidences=(0.8, 0.5, 0.95, 0.6, 0.9)):
    """Pair each of `trials` with one of `confidences`. Low ones matter: at 95% a tiny trial drops few effects."""
    return zip(trials, cycle(confidences))


def build_definition(request):
    gamma = Fraction(request.options["gamma"]) if "gamma" in request.options else None
    return Analysis(request.method, request.estimand, request.alternative, compute_alpha(request.confidence), gamma)


def check_analysis(method, trial, confidence, **fields):
    """As `check_against_definition`, for any estimand and alternative, and under the policy `bounds` if it is named."""
    result, steps = run_and_record_bounds(method, trial, confidence, **fields)
    case, definition = (method, trial, confidence, fields), build_definition(result.request)
    is_ratio, under_bounds = result.estimand == RATIO, fields.get("missing") == "bounds"
    exact = definition.interval_under_bounds(trial) if under_bounds else definition.interval(trial)
    check_nested(steps, case)
    assert ("nothing-kept" in get_notice_codes(result)) == (exact is None), case
    if exact is None:
        return result
    assert result.settled, case
    assert result.interval == pytest.approx(tuple(map(float, exact)), rel=1e-4 if is_ratio else 1e-12, abs=0), case
    scale = 1 if is_ratio else trial.subjects
    lower, upper = (float(end * scale) for end in exact)
    for step in steps:
        assert float(step.outer.lower) <= lower <= upper <= float(step.outer.upper), case
        assert step.inner is None or lower <= float(step.inner.lower) <= float(step.inner.upper) <= upper, case
    if not under_bounds:
        kept = {
            value * scale for value, p_value in definition.compute_p_curve(trial).items() if p_value > definition.alpha
        }
        for step in steps:
            if step.confidence_set:
                check_confidence_set(step.confidence_set, step.outer, kept, case)
        for inner, witnesses in {(step.inner, step.witnesses) for step in steps if step.inner}:
            for end, tables in zip(inner, (witnesses.lower, witnesses.upper), strict=True):
                if tables:
                    _check_witness(definition, trial, tables, end / scale, case)
    return result


def _check_witness(definition, trial, tables, end, case):
    strata = list(map(Counts.of, trial.strata))
    assert all(table in enumerate_tables(counts) for table, counts in zip(tables, strata, strict=True)), case
    value = compute_estimand(definition.estimand, *choices.sum_arm_totals(tables), trial.subjects)
    assert value is not None, case
    assert math.isclose(value, end), case
    tested = [tuple(table) for table, counts in zip(tables, strata, strict=True) if counts.is_randomized]
    assert definition.compute_p_values(trial).get(choices.sum_arm_totals(tested), 0) > definition.alpha, case
    if definition.method in ("spt", "rspt"):
        p_value = choices.compute_p_value(
            select_randomized_strata(trial), tested, definition.tested_estimand, definition.alternative
        )
        assert p_value > definition.alpha - definition.gamma, case


def check_brackets(steps, exact, case):
    for step in steps:
        assert step.outer.contains(Interval(*exact)), case
        assert step.inner is None or Interval(*exact).contains(step.inner), case


def check_nested(steps, case):
    assert steps, case
    for step in steps:
        assert step.inner is None or step.outer.contains(step.inner), case
    for before, after in pairwise(steps):
        assert before.outer.contains(after.outer), case
        assert before.inner is None or after.inner.contains(before.inner), case
        for run in after.confidence_set:
            overlapped = {
                old.status for old in before.confidence_set if old.first <= run.last and run.first <= old.last
            }
            assert overlapped <= {run.status, Status.UNDECIDED}, case


def check_partition(runs, interval, case):
    assert (runs[0].first, runs[-1].last) == interval, case
    assert all(run.first <= run.last for run in runs), case
    assert all(before.last + 1 == after.first for before, after in pairwise(runs)), case


def check_confidence_set(runs, interval, kept, case):
    check_partition(runs, interval, case)
    assert select_effects(Status.KEPT, runs) <= kept, case
    assert not select_effects(Status.DROPPED, runs) & kept, case


def check_witnesses(method, trial, alpha, bounds, case):
    if bounds.inner is None:
        return
    p_value = {"spt": reference.spt.compute_p_value, "cpt": reference.cpt.compute_p_value}[method]
    for end, tables in zip(bounds.inner, (bounds.witnesses.lower, bounds.witnesses.upper), strict=True):
        assert len(tables) == len(trial.strata), case
        for table, stratum in zip(tables, trial.strata, strict=True):
            assert table in enumerate_tables(Counts.of(stratum)), case
        assert sum(map(compute_effect, tables)) == end, case
        assert p_value(trial, tables) > alpha, case


def select_effects(status, runs):
    return {total for run in runs if run.status == status for total in range(run.first, run.last + 1)}


def get_notice_codes(update):
    return {notice.code for notice in update.notices}


def describe_case(method, trial, confidence):
    return f"{method} at {confidence} on {[tuple(Counts.of(stratum)) for stratum in trial.strata]}"
