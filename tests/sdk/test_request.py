from fractions import Fraction

import pytest

from stratci_sdk import InputError, Trial
from stratci_sdk.request import MAX_STRATA, MAX_SUBJECTS, Request

TRIAL = Trial.from_counts([(1, 4, 2, 5)])


@pytest.mark.parametrize(
    ("confidence", "alpha"), [(0.95, "1/20"), (0.9, "1/10"), (0.975, "1/40"), (1 - 0.07, "7/100"), (0.02, "49/50")]
)
def test_alpha_is_an_exact_decimal(confidence, alpha):
    assert Request(TRIAL, confidence=confidence).alpha == Fraction(alpha)


@pytest.mark.parametrize(
    ("field", "value", "pattern"),
    [
        ("confidence", 95, "for 95% write 0.95"),
        ("confidence", 97.5, "write 0.975"),
        ("confidence", 0, "above 0"),
        ("confidence", 1, "below 1"),
        ("confidence", 1 - 1e-16, "below 1"),
        ("confidence", float("nan"), "finite number"),
        ("confidence", "0.95", "finite number"),
        ("effort", 0, "above 0"),
        ("effort", float("inf"), "finite number"),
        ("timeout", -1, "above 0"),
        ("margin", True, "finite number"),
        ("method", None, "must be a name"),
        ("estimand", "risk_difference", "Did you mean 'risk-difference'"),
        ("alternative", "both", "Choose from: greater, less, two-sided"),
        ("options", ["seed=1"], "must map names to values"),
        ("trial", [(1, 4, 2, 5)], "from_counts"),
    ],
)
def test_a_bad_field_is_named(field, value, pattern):
    with pytest.raises(InputError, match=pattern) as caught:
        Request(**{"trial": TRIAL, field: value})
    assert caught.value.field == field


def test_the_size_limits_are_inclusive():
    assert Request(Trial.from_counts([(0, 1, 0, MAX_SUBJECTS - 1)])).trial.subjects == MAX_SUBJECTS
    assert len(Request(Trial.from_counts([(0, 1, 0, 1)] * MAX_STRATA)).trial.strata) == MAX_STRATA
    with pytest.raises(InputError, match="subjects are over the limit"):
        Request(Trial.from_counts([(0, 1, 0, MAX_SUBJECTS)]))
    with pytest.raises(InputError, match="strata are over the limit"):
        Request(Trial.from_counts([(0, 1, 0, 1)] * (MAX_STRATA + 1)))
