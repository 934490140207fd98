"""Compares a saved result with a recomputed one. Both bracket one exact interval, so they must not conflict."""

from collections.abc import Container, Iterator, Sequence

from stratci.features.verify.check import Check, Outcome, Tolerance, format_value
from stratci.features.verify.claims import find_confidence_set_error
from stratci.rendering.plain import format_count
from stratci_sdk.update import Decision, Interval, Run, Status, StopReason, Update

_P_VALUE_TOLERANCE = Tolerance(1e-6)  # ten times the precision to which P-values are computed


def compare_results(saved: Update, new: Update, witnessed: Container[str]) -> Iterator[Check]:
    """Yield the checks of `saved` against `new`. `witnessed` has the ends whose saved witness has passed."""
    yield _compare_intervals(saved, new)
    if saved.inner:
        yield _compare_inner_intervals(saved.inner, new, witnessed)
    if saved.confidence_set and not find_confidence_set_error(saved):
        yield _compare_confidence_sets(saved, new)
    if {saved.decision, new.decision} == {Decision.SHOWN, Decision.NOT_SHOWN}:
        message = f"The decision is saved as {saved.decision}, but recomputed as {new.decision}."
        yield Check("decision", Outcome.FAILED, message)
    if saved.p_value and new.p_value:
        yield _compare_p_values("p-value", "P-value", saved.p_value, new.p_value)
    if saved.p_no_effect and new.p_no_effect:
        yield _compare_p_values("p-no-effect", "P-value for no effect", saved.p_no_effect, new.p_no_effect)


def _compare_intervals(saved: Update, new: Update) -> Check:
    tolerance, old = Tolerance.from_update(saved), saved.interval
    if new.inner and not tolerance.contains(old, new.inner):
        message = f"The saved interval, {format_value(old, new.inner)}, is too narrow: the method's own reaches "
        return Check("interval", Outcome.FAILED, f"{message}{format_value(new.inner, old)}.")
    if tolerance.contains(old, new.interval):
        message = f"The saved interval, {format_value(old)}, contains the recomputed one, {format_value(new.interval)}."
        return Check("interval", Outcome.PASSED, message)
    message = (
        f"The saved interval, {format_value(old, new.interval)}, does not contain the recomputed one, "
        f"{format_value(new.interval, old)}, but no witness lies outside it."
    )
    return Check("interval", Outcome.UNDECIDED, message)


def _compare_inner_intervals(inner: Interval, new: Update, witnessed: Container[str]) -> Check:
    tolerance, subject = Tolerance.from_update(new), f"The saved inner interval, {format_value(inner, new.interval)},"
    if not tolerance.contains(new.interval, inner):
        message = f"{subject} reaches beyond the recomputed interval, {format_value(new.interval, inner)}."
        return Check("inner", Outcome.FAILED, message)
    reached = {
        "lower": new.inner is not None and tolerance.is_at_most(new.inner.lower, inner.lower),
        "upper": new.inner is not None and tolerance.is_at_most(inner.upper, new.inner.upper),
    }
    if unsupported := [end for end in reached if not (reached[end] or end in witnessed)]:
        message = f"{subject} has no evidence yet, saved or new, at its {' or '.join(unsupported)} end."
        return Check("inner", Outcome.UNDECIDED, message)
    return Check("inner", Outcome.PASSED, f"{subject} is confirmed at both ends.")


def _compare_confidence_sets(saved: Update, new: Update) -> Check:
    name, runs = "confidence-set", saved.confidence_set
    if not new.confidence_set and new.stop_reason == StopReason.SETTLED:
        return Check(name, Outcome.FAILED, f"The result has a confidence set, but {saved.method} gives none.")
    if not new.confidence_set:
        return Check(name, Outcome.NOT_CHECKED, "The recomputation has no confidence set to compare with.")
    unproved_count = unwitnessed_count = 0
    for run, status in _intersect_runs(runs, new.confidence_set):
        if {run.status, status} == {Status.KEPT, Status.DROPPED}:
            message = f"The effect {run.first:,} (in subjects) is saved as {run.status}, but it is {status}."
            return Check(name, Outcome.FAILED, message)
        if status == Status.UNDECIDED:
            unproved_count += (run.status == Status.DROPPED) * (run.last - run.first + 1)
            unwitnessed_count += (run.status == Status.KEPT) * (run.last - run.first + 1)
    if unproved_count:
        message = f"Saved as dropped, but not yet proved: {format_count(unproved_count, 'effect')}."
        return Check(name, Outcome.UNDECIDED, message)
    if unwitnessed_count:
        message = f"Saved as kept, but not yet witnessed again: {format_count(unwitnessed_count, 'effect')}."
        return Check(name, Outcome.NOT_CHECKED, message)
    return Check(name, Outcome.PASSED, "Each effect saved as kept or dropped has that status again.")


def _intersect_runs(saved: Sequence[Run], new: Sequence[Run]) -> Iterator[tuple[Run, Status]]:
    """Yield the `saved` runs, split at the boundaries of `new`, with the new status. Beyond `new` that is dropped."""
    below = Run(saved[0].first, new[0].first - 1, Status.DROPPED)
    above = Run(new[-1].last + 1, saved[-1].last, Status.DROPPED)
    new_runs = iter([below, *new, above])
    new_run = next(new_runs)
    for run in saved:
        first = run.first
        while first <= run.last:
            while new_run.last < first:
                new_run = next(new_runs)
            yield Run(first, last := min(run.last, new_run.last), run.status), new_run.status
            first = last + 1


def _compare_p_values(name: str, label: str, saved: Interval, new: Interval) -> Check:
    subject = f"The saved range of the {label}, {format_value(saved)},"
    recomputed = f"the recomputed one, {format_value(new)}"
    if _P_VALUE_TOLERANCE.contains(saved, new):
        return Check(name, Outcome.PASSED, f"{subject} contains {recomputed}.")
    if _P_VALUE_TOLERANCE.is_at_most(saved.lower, new.upper) and _P_VALUE_TOLERANCE.is_at_most(new.lower, saved.upper):
        return Check(name, Outcome.UNDECIDED, f"{subject} overlaps {recomputed}, but does not contain it.")
    return Check(name, Outcome.FAILED, f"{subject} lies outside {recomputed}.")
