"""Seeded trials to measure on."""

import numpy as np

from stratci_sdk import Trial


def get_count_rows(trial):
    return [(s.treated_events, s.treated_total, s.control_events, s.control_total) for s in trial.strata]


def simulate_trial(subjects, strata, seed):
    """Return unequal strata that each treat about half, with risks of 10% to 50%, and 15 points more if treated."""
    generator = np.random.default_rng(seed)
    weights = generator.uniform(1, 2, strata)
    sizes = 2 + generator.multinomial(subjects - 2 * strata, weights / weights.sum())
    treated = 1 + generator.binomial(sizes - 2, 0.5)
    controls, rates = sizes - treated, generator.uniform(0.1, 0.5, strata)
    columns = generator.binomial(treated, rates + 0.15), treated, generator.binomial(controls, rates), controls
    return Trial.from_counts(np.column_stack(columns).tolist())


def draw_trial(scenario, seed):
    """Return the trial from one random allocation of the population of `scenario`."""
    generator, rows = np.random.default_rng(seed), []
    for table, treated in zip(scenario.tables, scenario.treated, strict=True):
        both, treated_only, control_only, _ = generator.multivariate_hypergeometric(table, treated)
        control_events = table.both - both + table.control_only - control_only
        rows.append((both + treated_only, treated, control_events, table.subjects - treated))
    return Trial.from_counts(rows)


def scale_strata(trial, factor):
    return Trial.from_counts([factor * count for count in row] for row in get_count_rows(trial))


def repeat_strata(trial, factor):
    return Trial.from_counts(get_count_rows(trial) * factor)
