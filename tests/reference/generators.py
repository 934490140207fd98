"""Small trials to test on: all of a size, seeded random ones, and a Hypothesis strategy."""

import random
from itertools import combinations_with_replacement, product

from hypothesis import strategies as st

from stratci_sdk import Trial


def enumerate_rows(subjects, smallest_arm=1):
    """Return the counts of every stratum with this many subjects."""
    return [
        (treated_events, treated, control_events, subjects - treated)
        for treated in range(smallest_arm, subjects - smallest_arm + 1)
        for treated_events, control_events in product(range(treated + 1), range(subjects - treated + 1))
    ]


def draw_trial(seed, strata, largest):
    """Return a trial whose strata have at least half of `largest` subjects, split at random between both arms."""
    generator, rows = random.Random(seed), []
    for _ in range(strata):
        subjects = generator.randint(max(2, largest // 2), largest)
        treated = generator.randint(1, subjects - 1)
        controls = subjects - treated
        rows.append((generator.randint(0, treated), treated, generator.randint(0, controls), controls))
    return Trial.from_counts(rows)


def enumerate_smallest_trials():
    """Return every stratum of up to four subjects, and every two matched pairs."""
    single = [[row] for subjects in range(2, 5) for row in enumerate_rows(subjects)]
    return [Trial.from_counts(rows) for rows in (*single, *combinations_with_replacement(enumerate_rows(2), 2))]


def draw_small_trials(each=3):
    """Seeded trials of one to three strata, small enough to list every choice of tables."""
    shapes = [(1, 16), (2, 7), (3, 4)]
    return [draw_trial(seed, strata, largest) for strata, largest in shapes for seed in range(each)]


def list_edge_case_trials():
    """Arms that are empty, or have no events, or have nothing else."""
    return [
        Trial.from_counts(rows)
        for rows in (
            [(3, 5, 0, 4)],
            [(0, 3, 2, 2), (0, 2, 1, 2)],
            [(0, 5, 0, 6)],
            [(5, 5, 4, 4)],
            [(3, 4, 1, 4), (0, 0, 1, 2), (1, 1, 0, 0), (0, 0, 0, 0)],
            [(0, 4, 0, 3), (1, 2, 0, 0)],
            [(0, 4, 0, 3), (0, 0, 1, 1)],
            [(4, 4, 0, 5), (0, 1, 0, 0)],
        )
    ]


@st.composite
def row_strategy(draw, smallest_arm, largest_arm):
    treated, controls = (draw(st.integers(smallest_arm, largest_arm)) for _ in range(2))
    return draw(st.integers(0, treated)), treated, draw(st.integers(0, controls)), controls


@st.composite
def trial_strategy(draw, max_strata, largest_arm):
    """Trials in which any stratum but one may lack an arm, or be empty."""
    others = draw(st.lists(row_strategy(0, largest_arm), max_size=max_strata - 1))
    return Trial.from_counts(draw(st.permutations([draw(row_strategy(1, largest_arm)), *others])))
