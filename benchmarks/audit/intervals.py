"""The product's intervals, each computed once. A trial is a tuple of rows, and ends are whole effects in subjects."""

from copy import copy
from itertools import tee
from typing import NamedTuple

from stratci_sdk import Guarantee, InputError, Trial
from stratci_sdk.analysis import run_analysis
from stratci_sdk.registry import load_registry
from stratci_sdk.request import Request

WHOLE_RANGE = (-1, 1)


class AuditResult(NamedTuple):
    """`last` is None if the analysis was stopped at its first bound."""

    first: tuple
    last: tuple | None
    settled: bool
    refused: bool = False


def compute_result(trial, name, confidence, registry, *, first_only=False):
    """Return the first and last intervals of the method `name` on `trial`. A refusal counts as the whole range."""
    subjects = sum(row[1] + row[3] for row in trial)
    request = Request(Trial.from_counts(trial), name, confidence=confidence)

    def is_sufficient(update):
        return update.settled or (first_only and update.interval != WHOLE_RANGE)

    def convert_to_effects(update):
        lower, upper = update.interval
        effects = [effect for effect in range(-subjects, subjects + 1) if lower <= effect / subjects <= upper]
        return (effects[0], effects[-1]) if effects else (1, -1)

    try:
        updates = list(run_analysis(request, enough=is_sufficient, registry=registry))
    except InputError:
        if registry.get_method(name, request.estimand).guarantee == Guarantee.FINITE_SAMPLE:
            raise
        return AuditResult((-subjects, subjects), (-subjects, subjects), settled=True, refused=True)
    first, last = next((update for update in updates if update.interval != WHOLE_RANGE), updates[-1]), updates[-1]
    return AuditResult(
        convert_to_effects(first), convert_to_effects(last) if last.settled or not first_only else None, last.settled
    )


def generate_images(trial):
    """Yield `trial` with arms swapped, outcomes swapped, both or neither, each with the sign of its effect."""
    swapped = [(e0, c, e1, m) for e1, m, e0, c in trial]
    for rows, sign in ((trial, 1), (swapped, -1)):
        yield tuple(sorted(rows)), sign
        yield tuple(sorted((m - e1, m, c - e0, c) for e1, m, e0, c in rows)), -sign


def apply_sign(convert_to_effects, sign):
    return convert_to_effects if sign > 0 else (-convert_to_effects[1], -convert_to_effects[0])


class IntervalCache:
    """One method at one level. A settled interval serves for all its images; a first bound does not, as they differ."""

    def __init__(self, method, confidence, results=()):
        self.method, self.confidence, self.results = method, confidence, dict(results)
        self._registry, self._memoized_registry = (
            load_registry().copy_with_plugin(method),
            load_registry().copy_with_plugin(_memoize_method(method)),
        )

    def get_last(self, trial):
        image, sign = min(generate_images(trial))
        result = self._get_result(image)
        return apply_sign(result.last, sign) if result.settled else self._get_result(tuple(sorted(trial))).last

    def get_first(self, trial):
        return self._get_result(tuple(sorted(trial)), first_only=True).first

    def get_cached_first(self, trial):
        result = self.results.get(tuple(sorted(trial)))
        return result and result.first

    def compute_uncached(self, trial):
        """Return the result for `trial` without symmetries, memoization or saved results."""
        return compute_result(trial, self.method.name, self.confidence, self._registry)

    def _get_result(self, trial, first_only=False):
        if trial not in self.results or not (first_only or self.results[trial].last):
            self.results[trial] = compute_result(
                trial, self.method.name, self.confidence, self._memoized_registry, first_only=first_only
            )
        return self.results[trial]


def _memoize_method(method):
    """Return a copy of `method` that memoizes its steps on a single stratum.

    A method never receives a one-armed stratum, so those steps are the same beside every such stratum.
    """
    runs, memoized = {}, copy(method)

    def run_memoized(problem):
        if len(problem.trial.strata) > 1:
            return method.run(problem)
        if problem.trial not in runs:
            runs[problem.trial] = tee(method.run(problem), 1)[0]
        return copy(runs[problem.trial])

    memoized.run = run_memoized
    return memoized
