"""The monotone rule: what one finding implies, and when it implies nothing."""

from fractions import Fraction

import numpy as np
import pytest

from stratci_methods.engine.inversion.confidence_set import Finding
from stratci_methods.engine.inversion.driver import SearchDriver
from stratci_methods.engine.work import run_to_completion
from stratci_sdk import Alternative, Status

SYMBOLS = {Status.DROPPED: "D", Status.KEPT: "K", Status.UNDECIDED: "?"}
WITNESS = np.array([[0, 1, 0, 0]])


def build_driver(alternative, has_monotone_tails=True):
    return SearchDriver((-3, 3), Alternative(alternative), Fraction(1, 2), has_monotone_tails=has_monotone_tails)


def format_statuses(driver):
    return "".join(SYMBOLS[driver.confidence_set.get_status(effect)] for effect in range(-3, 4))


@pytest.mark.parametrize(
    ("alternative", "has_monotone_tails", "dropped", "kept", "expected"),
    [
        ("greater", True, -2, 1, "DD??KKK"),
        ("less", True, 2, -1, "KKK??DD"),
        ("two-sided", True, -2, 1, "?D??K??"),
        ("greater", False, -2, 1, "?D??K??"),
        ("less", False, 2, -1, "??K??D?"),
    ],
)
def test_only_a_monotone_one_sided_test_extends_a_finding(alternative, has_monotone_tails, dropped, kept, expected):
    driver = build_driver(alternative, has_monotone_tails)
    driver.drop_effects(dropped, dropped)
    driver.keep_effect(kept, WITNESS)
    assert format_statuses(driver) == expected


@pytest.mark.parametrize(("alternative", "expected"), [("greater", "D??KK?D"), ("less", "D?KK??D")])
def test_the_rule_does_not_reach_beyond_a_box(alternative, expected):
    driver = build_driver(alternative)
    driver.drop_outside(-2, 2)
    driver.witness_range = -1, 1
    driver.keep_effect(0, WITNESS)
    assert format_statuses(driver) == expected


def test_a_strategy_is_applied_only_to_undecided_effects_until_the_stop_status():
    driver, tried = build_driver("two-sided"), []

    def drop_if_negative(effect):
        tried.append(effect)
        yield from ()
        return Finding(Status.DROPPED if effect < 0 else Status.UNDECIDED)

    driver.keep_effect(-2, WITNESS)
    run_to_completion(driver.decide_effects(range(-5, 4), drop_if_negative, stop_at=Status.UNDECIDED))
    assert tried == [-3, -1, 0]
    assert format_statuses(driver) == "DKD????"


def test_contradictory_findings_raise():
    driver = build_driver("greater")
    driver.keep_effect(0, WITNESS)
    with pytest.raises(AssertionError, match="both witnessed and disproved"):
        driver.drop_effects(1, 1)
