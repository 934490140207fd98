import pickle
from fractions import Fraction

import numpy as np
import pytest

from stratci_sdk import InputError, Stratum, Trial, estimate_arm_totals

GOOD = (1, 4, 2, 5)


@pytest.mark.parametrize(
    ("row", "field", "pattern"),
    [
        ((-1, 4, 2, 5), ".treated_events", "negative"),
        ((1, 4, 2, -5), ".control_total", "negative"),
        ((0.25, 4, 2, 5), ".treated_events", "counts, not rates"),
        ((1, float("nan"), 2, 5), ".treated_total", "whole number"),
        ((1, float("inf"), 2, 5), ".treated_total", "whole number"),
        ((1, 4, "2", 5), ".control_events", "must be a number"),
        ((1, 4, None, 5), ".control_events", "must be a number"),
        ((True, 4, 2, 5), ".treated_events", "must be a number"),
        ((5, 4, 2, 5), ".treated_events", "5 events exceed the treated total of 4"),
        ((1, 4, 6, 5), ".control_events", "6 events exceed the control total of 5"),
        ((1, 4, 2, 5, 4, 0), ".treated_missing", "a total includes the missing"),
        ((1, 4, 2, 5, 0, 4), ".control_missing", "a total includes the missing"),
        ((1, 4, 2), "", "this one has 3"),
        ((1, 4, 2, 5, 0), "", "this one has 5"),
        ("1425", "", "needs 4 counts"),
        (7, "", "needs 4 counts"),
    ],
)
def test_a_bad_row_is_refused_with_its_field_path(row, field, pattern):
    with pytest.raises(InputError, match=pattern) as caught:
        Trial.from_counts([GOOD, row])
    assert caught.value.field == f"trial.strata[1]{field}"
    assert str(caught.value).startswith(caught.value.field)


@pytest.mark.parametrize("rows", [[], [(0, 0, 0, 0)], [(1, 3, 0, 0), (0, 0, 2, 4)]])
def test_a_trial_needs_a_stratum_with_both_arms(rows):
    with pytest.raises(InputError, match="no stratum has both") as caught:
        Trial.from_counts(rows)
    assert caught.value.field == "trial.strata"


@pytest.mark.parametrize(
    ("labels", "field", "pattern"),
    [
        (["a", "b", "a"], "trial.strata[2].label", "'a' is repeated"),
        (["a", 2, "c"], "trial.strata[1].label", "must be text"),
        (["a", "b"], "trial.strata", "2 labels for 3 strata"),
    ],
)
def test_bad_labels_are_refused(labels, field, pattern):
    with pytest.raises(InputError, match=pattern) as caught:
        Trial.from_counts([GOOD] * 3, labels)
    assert caught.value.field == field


def test_rows_given_in_place_of_strata_get_the_fix():
    with pytest.raises(InputError, match="from_counts"):
        Trial((GOOD,))


@pytest.mark.parametrize("dtype", [np.int32, np.uint16, np.float32, np.float64])
def test_array_counts_become_integers_that_cannot_overflow(dtype):
    (stratum,) = Trial.from_counts(np.array([[61, 60_000, 95, 60_000]], dtype=dtype)).strata
    assert stratum == Stratum(61, 60_000, 95, 60_000)
    assert stratum.treated_total * stratum.control_total == 3_600_000_000


def test_a_total_includes_the_missing():
    trial = Trial.from_counts([(1, 6, 2, 9, 2, 3), GOOD])
    stratum = trial.strata[0]
    assert (trial.subjects, trial.missing) == (24, 5)
    assert (stratum.treated_non_events, stratum.control_non_events) == (3, 4)
    assert stratum.observed() == Stratum(1, 4, 2, 6)


def test_swapping_arms_moves_every_count():
    assert Stratum(1, 6, 2, 9, 3, 4, "a").with_arms_swapped() == Stratum(2, 9, 1, 6, 4, 3, "a")


def test_arm_totals_are_estimated_by_stratum_size():
    strata = Trial.from_counts([(1, 4, 2, 5), (2, 3, 0, 1)]).strata
    assert estimate_arm_totals(strata) == (Fraction(9, 4) + Fraction(8, 3), Fraction(18, 5))


def test_an_input_error_keeps_its_field_between_processes():
    error = pickle.loads(pickle.dumps(InputError("too big", "effort")))
    assert (error.problem, error.field, str(error)) == ("too big", "effort", "effort: too big")
