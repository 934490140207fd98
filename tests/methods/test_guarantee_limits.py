"""The exact coverage of 95% intervals in the counterexamples of docs/guarantee.md.

In each one the treatment changes no outcome, so the true risk difference is 0.
"""

from fractions import Fraction
from functools import cache
from math import comb

import pytest

from stratci_sdk import Trial
from stratci_sdk.analysis import run_analysis
from stratci_sdk.request import Request

PAIR_COUNT = 20


@cache
def covers_zero(method, *rows):
    """Whether the final interval contains 0. It lies between each update's inner and outer intervals, so stop early."""
    for update in run_analysis(Request(Trial.from_counts(rows), method)):
        if not update.interval.lower <= 0 <= update.interval.upper:
            return False
        if update.inner is not None and update.inner.lower <= 0 <= update.inner.upper:
            break
    return True


def compute_binomial_pmf(size, probability):
    return {k: comb(size, k) * probability**k * (1 - probability) ** (size - k) for k in range(size + 1)}


def compute_least_balanced_site_coverage(site_count):
    """Each site treats 20 of 40 subjects, and 20 of the 40 have a baseline marker that equals their outcome."""
    coverage = Fraction(0)
    site_pmf = {events: Fraction(comb(20, events) ** 2, comb(40, 20)) for events in range(21)}

    def compute_max_imbalance_cdf(limit):
        return sum(mass for events, mass in site_pmf.items() if abs(events - 10) <= limit) ** site_count

    for imbalance in range(11):
        probability = compute_max_imbalance_cdf(imbalance) - compute_max_imbalance_cdf(imbalance - 1)
        for events in 10 - imbalance, 10 + imbalance:  # equally probable, by symmetry
            coverage += probability / 2 * covers_zero("spt", (events, 20, 20 - events, 20))
    return coverage


def build_pair_rows(treated_event_count):
    """One stratum for each pair, in which exactly one subject has the event."""
    return [(1, 1, 0, 1)] * treated_event_count + [(0, 1, 1, 1)] * (PAIR_COUNT - treated_event_count)


def compute_drifting_pair_coverage(method):
    """The first subject of each pair has risk 1 and the second risk 0, and either is treated with probability 1/2."""
    pmf = compute_binomial_pmf(PAIR_COUNT, Fraction(1, 2))
    return sum(mass * covers_zero(method, *build_pair_rows(events)) for events, mass in pmf.items())


def test_selecting_the_least_balanced_of_10_sites_undercovers():
    assert compute_least_balanced_site_coverage(10) == pytest.approx(0.77, abs=0.005)


def test_a_prespecified_site_is_covered():
    assert compute_least_balanced_site_coverage(1) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("method", ["unconditional", "chan-zhang"])
def test_drift_within_pairs_undercovers_for_the_population(method):
    assert compute_drifting_pair_coverage(method) == pytest.approx(0.885, abs=0.0005)


def test_drift_within_pairs_is_covered_for_the_subjects():
    assert compute_drifting_pair_coverage("spt") == pytest.approx(0.959, abs=0.0005)


def test_an_interim_look_at_the_first_20_of_each_arm_undercovers():
    """Exactly the subjects after the 30th have the event. `treated` is the treated arm's size among the first 30."""
    coverage = sum(
        mass * covers_zero("spt", (max(0, 20 - treated), 20, max(0, 20 - (30 - treated)), 20))
        for treated, mass in compute_binomial_pmf(30, Fraction(2, 3)).items()
    )
    assert coverage == pytest.approx(0.275, abs=0.0005)


def test_an_interim_look_at_the_first_40_subjects_is_covered():
    """The same trial: subjects 31 to 40 have the event. Allocations of probability below 1e-4 count as not covered."""
    early_pmf, late_pmf = (compute_binomial_pmf(size, Fraction(2, 3)) for size in (30, 10))
    coverage = sum(
        early_mass * late_mass * covers_zero("spt", (late, early + late, 10 - late, 40 - early - late))
        for early, early_mass in early_pmf.items()
        for late, late_mass in late_pmf.items()
        if early_mass * late_mass >= 1e-4
    )
    assert coverage >= 0.95
