from stratci_unequal_tails import UnequalTailed

from stratci_sdk import conformance


def test_it_conforms():
    conformance.check(UnequalTailed())
