"""The shared checks must report the values that they compare."""

import pytest

from stratci_sdk import Run, Status
from tests.methods.checks import check_partition


def test_pytest_rewrites_the_assertions_in_checks():
    with pytest.raises(AssertionError, match=r"\(0, 3\) == \(0, 4\)"):
        check_partition((Run(0, 3, Status.KEPT),), (0, 4), "case")
