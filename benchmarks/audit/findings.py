"""Audits one method at one level on one scope, and verifies its use of symmetries and cached results."""

import random
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

from benchmarks.audit.coverage import PopulationCoverage, find_worst_at_first_bound, find_worst_case, list_trials
from benchmarks.audit.distribution import build_distribution
from benchmarks.audit.intervals import generate_images
from benchmarks.audit.scopes import SEED
from stratci_sdk import Guarantee

#: By scope, the number of trials whose images are all analysed without the cache.
SYMMETRY_SAMPLES = {"both-arms": 40, "one-arm": 10, "larger": 4}


@dataclass(frozen=True)
class AuditFinding:
    """`first` is None for a method with no guarantee: those have a closed form, and so only one bound."""

    method: str
    confidence: float
    scope: str
    last: PopulationCoverage
    first: PopulationCoverage | None

    @property
    def breaks_guarantee(self):
        return self.first is not None and min(self.first.coverage, self.last.coverage) < Fraction(str(self.confidence))


def audit_scope(intervals, scope, families):
    check_symmetries(intervals, families, SYMMETRY_SAMPLES[scope])
    compute_uncached = cache(intervals.compute_uncached)
    last, first = find_worst_case(families, intervals.get_last), None
    _confirm_case(last, lambda trial: compute_uncached(trial).last)
    if intervals.method.guarantee == Guarantee.FINITE_SAMPLE:
        first = find_worst_at_first_bound(families, intervals)
        _confirm_case(first, lambda trial: compute_uncached(trial).first)
    return AuditFinding(intervals.method.name, intervals.confidence, scope, last, first)


def check_symmetries(intervals, families, sample_count):
    """Raise unless the images of `sample_count` trials have symmetric intervals, also with their strata reversed."""
    trials = [trial for family in families for trial in list_trials(family)]
    for trial in random.Random(SEED).sample(trials, min(sample_count, len(trials))):
        for image, _ in generate_images(trial):
            if intervals.compute_uncached(image[::-1]).last != intervals.get_last(image):
                raise RuntimeError(f"{intervals.method.name} at {intervals.confidence} is not symmetric on {image}")


def _confirm_case(case, get_ends):
    family = tuple(
        build_distribution([table], treated) for table, treated in zip(case.tables, case.treated, strict=True)
    )
    if (recomputed := find_worst_case([family], get_ends)) != case:
        raise RuntimeError(f"{case} becomes {recomputed} when its trials are analysed without the cache")
