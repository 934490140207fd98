"""The example in the proofs, under "P-values", of intervals that are not nested."""

import pytest

import stratci
from stratci_sdk import Trial
from tests import reference


def test_the_rounded_estimate_can_be_wider_than_the_last_effect_kept():
    trial = Trial.from_counts([(1, 6, 6, 9)])
    intervals = [stratci.interval(trial, confidence=confidence).interval for confidence in (0.027, 0.02)]
    assert [[round(15 * end) for end in ends] for ends in intervals] == [[-8, -8], [-8, -7]]


@pytest.mark.parametrize("method", ["spt", "cpt"])
@pytest.mark.parametrize("confidence", [0.95, 0.5, 0.027])
def test_the_range_holds_the_least_alpha_that_excludes_all_the_same(method, confidence):
    """The stratum with one arm adds up to 7 subjects, so no effect is excluded just when -7 is."""
    exact = reference.compute_p_curve("spt", Trial.from_counts([(1, 6, 6, 9)]))[-7]
    trial = Trial.from_counts([(1, 6, 6, 9), (7, 7, 0, 0)])
    lower, upper = stratci.interval(trial, method=method, confidence=confidence, p_value=True).p_no_effect
    assert 0.9 < lower <= exact <= upper
