import math
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from itertools import islice, product

import numpy as np
import pytest
from scipy.stats import chisquare

from stratci_sdk.errors import InputError
from stratci_sdk.executor import InProcessExecutor, compute_final_update
from stratci_sdk.population import Population, table_from_rates
from stratci_sdk.simulation import Enrolment, Scheme, Simulation
from stratci_sdk.simulation.enrolment import compute_allocation_ratio, draw_trials
from stratci_sdk.simulation.outcomes import outcome_to_trial
from stratci_sdk.update import Interval, Target
from tests.sdk.test_simulation import WALD, run_to_last_update, strip_timings


def make_population(*strata, levels=()):
    tables = [table_from_rates(subjects, *rates) for subjects, _, *rates in strata]
    return Population(tables, [row[1] for row in strata], tuple(row[2:] for row in strata), levels)


HETEROGENEOUS = make_population((12, 6, 0.9, 0.1), (8, 4, 0.3, 0.4), (2, 1, 0.05, 0.5))


@pytest.mark.parametrize(
    ("subjects", "treated", "ratio"),
    [(70, 35, (1, 1)), (25, 12, (1, 1)), (100, 67, (2, 1)), (50, 20, (2, 3)), (2, 1, (1, 1)), (1000, 1, (1, 666))],
)
def test_the_allocation_ratio(subjects, treated, ratio):
    assert compute_allocation_ratio(Population([(0, 0, 0, subjects)], [treated])) == ratio


def test_a_trial_has_the_distribution_of_subjects_drawn_one_by_one():
    population = Population([(0, 1, 1, 0), (0, 0, 0, 1)], [1, 0], (None, (0.4, 0.25)))
    kinds = {(0, 1, 0): 1 / 3, (0, 0, 1): 1 / 3, (1, 1, 1): 0.25 / 3, (1, 1, 0): 0.15 / 3, (1, 0, 0): 0.6 / 3}
    distribution = Counter()
    for subjects, arms in product(product(kinds, repeat=3), product((0, 1), repeat=3)):
        rows = np.zeros((2, 2, 2), dtype=int)
        for (stratum, *events), arm in zip(subjects, arms, strict=True):
            rows[stratum, arm] += events[arm], 1
        outcome = tuple(sorted(Counter(tuple(row.ravel().tolist()) for row in rows if row.any()).items()))
        risks = tuple(Fraction(sum(subject[arm] for subject in subjects), 3) for arm in (1, 2))
        probability = math.prod(kinds[subject] for subject in subjects) / 8
        distribution[outcome if rows[:, :, 1].all(axis=1).any() else None, risks] += probability
    trials = islice(draw_trials(population, Enrolment("simple"), 0), 6000)
    seen = Counter((trial.outcome, trial.subjects_risks) for trial in trials)
    assert compute_allocation_ratio(population) == (1, 1)
    assert set(seen) <= set(distribution)
    assert (
        chisquare(
            [seen[key] for key in distribution], [6000 * probability for probability in distribution.values()]
        ).pvalue
        > 0.001
    )


def test_blocks_balance_each_stratum_and_minimization_each_factor():
    crossed = make_population(*[(20, 10, 0.5, 0.5)] * 20, levels=tuple(product(range(2), range(10))))

    def list_imbalances(population, *enrolment):
        trials = islice(draw_trials(population, Enrolment(*enrolment), 0), 40)
        return [[s.treated_total - s.control_total for s in outcome_to_trial(trial.outcome).strata] for trial in trials]

    assert {abs(gap) for trial in list_imbalances(crossed, "blocks", 6) for gap in trial} == {0, 1, 2, 3}
    by_factor, by_stratum = (
        list_imbalances(crossed, "minimization"),
        list_imbalances(replace(crossed, levels=()), "minimization"),
    )
    assert np.std([sum(trial) for trial in by_factor]) < 0.7 * np.std([sum(trial) for trial in by_stratum])
    assert np.std(np.concatenate(by_stratum)) < 0.7 * np.std(np.concatenate(by_factor))


class PointEstimateExecutor:
    """Answers with a tiny interval round the observed difference, weighting a stratum by its treated subjects."""

    def __init__(self, target):
        self.target = target

    def run(self, requests):
        for index, request in enumerate(requests):
            both = [stratum.treated_total * stratum.has_both_arms for stratum in request.trial.strata]
            weights = tuple(weight / sum(both) for weight in both)
            effect = sum(
                weight * (s.treated_events / s.treated_total - s.control_events / s.control_total)
                for weight, s in zip(weights, request.trial.strata, strict=True)
                if weight
            )
            interval = Interval(effect - 1e-9, effect + 1e-9)
            yield (
                index,
                replace(compute_final_update(request), interval=interval, target=self.target, weights=weights),
            )


@pytest.mark.parametrize("scheme", Scheme)
def test_a_population_method_is_judged_under_its_weights(scheme):
    certain = make_population((10, 5, 1, 0), (6, 3, 0, 1), (4, 2, 1, 1), (2, 1, 0, 0))
    simulation = Simulation(certain, (WALD,), 40, enrolment=Enrolment(scheme))
    (population,), (subjects,) = (
        run_to_last_update(simulation, PointEstimateExecutor(t)).summaries for t in (Target.POPULATION, Target.SUBJECTS)
    )
    assert (population.target, population.coverage.value) == (Target.POPULATION, 1)
    assert subjects.coverage.value < 0.5


@pytest.mark.parametrize("scheme", Scheme)
def test_a_subjects_method_is_judged_against_the_subjects_drawn(scheme):
    simulation = Simulation(HETEROGENEOUS, ({**WALD, "confidence": 0.5},), 60, 3, enrolment=Enrolment(scheme))
    covered = 0
    for trial in islice(draw_trials(HETEROGENEOUS, simulation.enrolment, 3), 60):
        lower, upper = compute_final_update(
            replace(simulation.requests[0], trial=outcome_to_trial(trial.outcome))
        ).interval
        covered += lower <= float(trial.subjects_risks[0] - trial.subjects_risks[1]) <= upper
    assert 0 < run_to_last_update(simulation).summaries[0].coverage.value == covered / 60 < 1


def test_a_trial_with_nothing_to_compare_is_refused():
    pair = make_population((2, 1, 0.5, 0.5))
    (summary,) = run_to_last_update(
        Simulation(pair, ({"method": "esi"},), 400, enrolment=Enrolment("simple"))
    ).summaries
    assert summary.refused.value == pytest.approx(0.5, abs=0.08)
    assert summary.coverage.value + summary.refused.value == pytest.approx(1)
    assert "no stratum has both" in summary.refusal_reason


def test_neither_rounds_nor_the_order_of_finishing_change_a_result():
    class ReversingExecutor:
        def run(self, requests):
            yield from reversed(list(InProcessExecutor().run(requests)))

    simulation = Simulation(HETEROGENEOUS, (WALD, {"method": "cmh"}), 100, enrolment=Enrolment("minimization"))
    expected = strip_timings(run_to_last_update(simulation))
    assert strip_timings(run_to_last_update(simulation, ReversingExecutor(), max_round_size=64)) == expected


def test_rates_are_rounded_only_for_fixed_subjects():
    rare = make_population((10, 5, 0.04, 0.01))
    assert Simulation(rare, (WALD,), enrolment=Enrolment("simple")).true_values == (0.03,)
    assert Simulation(rare, (WALD,)).true_values == (0,)


@pytest.mark.parametrize(
    ("strata", "expected"),
    [
        ([(10, 5, 0.5, 0.2), (30, 15, 0.8, 0.5), (4, 2, 0, 0)], pytest.approx(4)),
        ([(10, 5, 0.333, 0.2), (10, 5, 0.667, 0.5)], pytest.approx(2, abs=0.002)),
        ([(10, 5, 1, 0.2)], math.inf),
        ([(10, 5, 1, 1), (4, 2, 0, 0)], None),
    ],
)
def test_the_common_odds_ratio(strata, expected):
    assert make_population(*strata).compute_common_odds_ratio() == expected


def test_unequal_odds_ratios_have_no_common_value():
    with pytest.raises(InputError, match="from 1 to 4, so there is no common one"):
        make_population((10, 5, 0.5, 0.2), (10, 5, 0.5, 0.5)).compute_common_odds_ratio()
