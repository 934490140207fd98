"""Every method against its literal definition: the last update, and each step on the way to it."""

from itertools import combinations_with_replacement, cycle, product

import pytest

from stratci_sdk import Trial
from tests.methods.checks import check_against_definition
from tests.reference import METHODS
from tests.reference.generators import draw_trial, enumerate_rows

# Low levels matter here: at 95%, a tiny trial can drop hardly any effect.
CONFIDENCES = (0.95, 0.8, 0.5, 0.99, 0.9)

pytestmark = [pytest.mark.every_route, pytest.mark.parametrize("method", METHODS)]


@pytest.mark.parametrize("confidence", [0.95, 0.6])
@pytest.mark.slow
def test_every_stratum_of_up_to_seven_subjects(method, confidence):
    for subjects in range(2, 8):
        for row in enumerate_rows(subjects):
            check_against_definition(method, Trial.from_counts([row]), confidence)


@pytest.mark.quick_sample(1)
def test_every_pair_of_strata_with_up_to_six_subjects_in_all(method):
    pairs = [
        *combinations_with_replacement(enumerate_rows(2) + enumerate_rows(3), 2),
        *product(enumerate_rows(2), enumerate_rows(4)),
    ]
    for pair, confidence in zip(pairs, cycle([0.9, 0.75, 0.5])):
        check_against_definition(method, Trial.from_counts(pair), confidence)


@pytest.mark.parametrize(("strata", "largest", "trials"), [(1, 30, 15), (2, 12, 20), (3, 7, 15), (4, 5, 10)])
@pytest.mark.slow
def test_random_trials(method, strata, largest, trials):
    for seed, confidence in zip(range(trials), cycle(CONFIDENCES)):
        check_against_definition(method, draw_trial(seed, strata, largest), confidence)


@pytest.mark.quick_sample(20)
@pytest.mark.parametrize(
    "rows",
    [
        pytest.param([(1, 1, 0, 1)] * 5 + [(0, 1, 0, 1)] * 2 + [(0, 1, 1, 1)], id="matched pairs"),
        pytest.param([(2, 2, 1, 3)] * 3, id="equal strata"),
        pytest.param([(3, 4, 1, 4), (0, 3, 2, 3)], id="balanced strata"),
        pytest.param([(1, 1, 2, 14), (3, 9, 1, 1)], id="lopsided strata"),
    ],
)
@pytest.mark.parametrize("confidence", [0.95, 0.6])
def test_designs_that_invite_shortcuts(method, rows, confidence):
    check_against_definition(method, Trial.from_counts(rows), confidence)
