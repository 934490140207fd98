"""Trials small enough to try every choice of tables, and large ones with one choice whose law is known."""

import numpy as np

from stratci_sdk import Alternative
from tests.methods.engine.exact import Case
from tests.reference.generators import enumerate_rows

WEIGHTS = [(1, 1), (1, 0), (3, 2)]

_SMALL_TRIALS = [
    [(4, 7, 2, 7)],
    [(0, 3, 7, 13)],
    [(9, 14, 1, 1)],
    [(2, 4, 1, 4), (3, 5, 1, 2)],  # two designs
    [(1, 1, 2, 7), (2, 3, 1, 3)],  # very unequal spans
    [(2, 3, 1, 2), (1, 3, 1, 2)],  # weights (3, 2) make the two steps equal
    [(2, 3, 0, 3), (2, 3, 0, 3)],  # equal strata
    [(1, 2, 0, 1), (1, 2, 1, 1), (1, 2, 1, 2)],
    [(0, 2, 0, 3), (3, 3, 2, 2)],  # no events, and nothing else
    [(1, 1, 0, 1)] * 3 + [(1, 1, 1, 1), (0, 1, 0, 1), (0, 1, 1, 1)],  # pairs
]
SMALL = [Case(rows, weights) for rows in _SMALL_TRIALS for weights in WEIGHTS]
SMALL += [Case(_SMALL_TRIALS[3], (5, 3)), Case(_SMALL_TRIALS[7], (1, 4))]
MIDDLING = [Case([(6, 8, 2, 8), (5, 7, 1, 5)]), Case([(2, 2, 0, 2), (2, 3, 1, 2), (3, 3, 1, 3), (1, 1, 0, 2)])]
# More strata than are checked against each other when their tables are listed.
MANY = Case([(1, 1, 0, 1)] * 4 + [(1, 1, 1, 1), (0, 1, 0, 1), (1, 1, 0, 2), (1, 1, 1, 2), (1, 2, 0, 1)], (1, 0))
PAIRS = Case([(1, 1, 0, 1)] * 5 + [(1, 1, 1, 1), (0, 1, 0, 1), (0, 1, 0, 1), (0, 1, 1, 1)])


def facing(rows, alternative):
    """Trials here favour treatment, which leaves a test of "less" little to drop. So there, swap the outcomes."""
    if alternative != Alternative.LESS:
        return tuple(rows)
    return tuple((treated - a, treated, controls - c, controls) for a, treated, c, controls in rows)


def every_stratum(sizes, weights):
    return [Case([row], weights) for subjects in sizes for row in enumerate_rows(subjects)]


def every_design(sizes, weights):
    """One stratum of each size and split, with every table whatever the data."""
    for subjects in sizes:
        for treated in range(1, subjects):
            case = Case([(0, treated, 0, subjects - treated)], weights)
            kinds = np.ndindex(*[subjects + 1] * 3)
            case.tables = [[(*three, subjects - sum(three)) for three in kinds if sum(three) <= subjects]]
            yield case


def large(strata, weights=(1, 1)):
    """From (row, table) pairs, a case and its one choice."""
    strata = sorted(strata, key=lambda pair: (pair[0][1] + pair[0][3], pair[0][1]))
    return Case([row for row, _ in strata], weights), np.array([table for _, table in strata])


_PAIR = (1, 0, 0, 1)
LARGE = {
    "2500 pairs": large([((1, 1, 0, 1), _PAIR)] * 1300 + [((0, 1, 1, 1), _PAIR)] * 1200),
    "hypergeometric": large([((1040, 2000, 960, 2000), (2000, 0, 0, 2000))]),
    "one arm": large([((102, 300, 0, 2700), (0, 900, 0, 2100))], (1, 0)),
    "rare, few treated": large([((6, 100, 54, 2400), (60, 0, 0, 2440))]),
    "rare, few controls": large([((33, 2300, 7, 200), (36, 3, 4, 2457))]),
    "nearly Poisson": large([((1, 1, 0, 49), (1, 0, 0, 49))] * 10 + [((0, 1, 1, 49), (1, 0, 0, 49))] * 240),
    "skewed triples": large([((1, 1, 0, 2), (1, 0, 0, 2))] * 290 + [((0, 1, 1, 2), (1, 0, 0, 2))] * 510),
    "four kinds": large([((52, 90, 58, 150), (70, 50, 35, 85))]),
    "unequal weights": large([((45, 80, 45, 120), (60, 35, 25, 80))], (3, 2)),
    "unequal spans": large([((530, 1000, 470, 1000), (1000, 0, 0, 1000)), ((1, 2, 9, 40), (10, 2, 1, 29))]),
    "three designs": large(
        [((35, 60, 25, 60), (55, 6, 2, 57)), ((9, 20, 20, 60), (28, 3, 0, 49)), ((10, 45, 2, 15), (11, 0, 2, 47))]
    ),
}
