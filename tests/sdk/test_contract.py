import math
import sys
from dataclasses import replace

import pytest

from stratci_sdk import InputError, Notice, PluginError, Run, Status, Work
from tests.sdk.fakes import ScriptedMethod, make_bounds, stream_updates

GOOD = make_bounds((-20, 20), (-10, 10))


@pytest.mark.parametrize(
    ("step", "pattern"),
    [
        (make_bounds((-21, 20), (-10, 10)), "the interval grew"),
        (make_bounds((-20, 21), (-10, 10)), "the interval grew"),
        (make_bounds((15, -15), (-10, 10)), "out of order"),
        (make_bounds((math.nan, 20), (-10, 10)), "not numbers"),
        (make_bounds((-20, 20), (-10, 21)), "inside the outer one"),
        (make_bounds((-20, 20), (-10, math.nan)), "inside the outer one"),
        (make_bounds((-20, 20), (-9, 10)), "the inner interval shrank"),
        (make_bounds((-20, 20)), "the inner interval shrank"),
        (replace(GOOD, is_degenerate=True), "is_degenerate if and only if"),
        (replace(GOOD, notices=(Notice("zero-standard-error", ""),)), "is_degenerate if and only if"),
        (replace(GOOD, is_fallback=True), "is_fallback if and only if"),
        (replace(GOOD, notices=(Notice("nothing-kept", ""),)), "is_fallback if and only if"),
        (Work(-1), "work cannot be negative"),
        (Work(math.nan), "work cannot be negative"),
        (Work(math.inf), "work cannot be negative or infinite"),
        ((-20, 20), "yielded a tuple"),
        (ZeroDivisionError("no luck"), "raised ZeroDivisionError: no luck"),
    ],
)
def test_a_bad_step_names_the_plugin_and_is_never_sent(step, pattern):
    updates = stream_updates(ScriptedMethod([GOOD, step]))
    assert [next(updates).interval, next(updates).interval] == [(-1, 1), (-0.2, 0.2)]
    with pytest.raises(PluginError, match=rf"^method 'scripted' \(their-package 1\.2\) .*{pattern}"):
        next(updates)


def test_no_interval_reaches_beyond_the_subjects():
    with pytest.raises(PluginError, match="the interval grew"):
        list(stream_updates(ScriptedMethod([make_bounds((-101, 0))])))


def test_a_methods_refusal_stays_an_input_error():
    with pytest.raises(InputError, match="too few events"):
        list(stream_updates(ScriptedMethod([InputError("too few events", "trial")])))


@pytest.mark.parametrize(
    ("runs", "pattern"),
    [
        ([(50, 70, "kept")], "does not partition"),
        ([(0, 3, "kept"), (5, 9, "kept")], "does not partition"),
        ([(0, 9, "kept")], "was dropped changed"),
        ([(0, 3, "undecided"), (4, 4, "dropped"), (5, 9, "kept")], "was kept changed"),
    ],
)
def test_a_confidence_set_partitions_the_interval_and_decided_statuses_are_final(runs, pattern):
    def make_step(runs):
        return make_bounds(
            (0, 9), confidence_set=tuple(Run(first, last, Status(status)) for first, last, status in runs)
        )

    with pytest.raises(PluginError, match=pattern):
        list(
            stream_updates(
                ScriptedMethod([make_step([(0, 3, "kept"), (4, 4, "dropped"), (5, 9, "undecided")]), make_step(runs)])
            )
        )


def test_exiting_and_a_bad_estimate_are_plugin_errors():
    with pytest.raises(PluginError, match=r"scripted.*not a number"):
        stream_updates(ScriptedMethod(estimate=lambda trial: math.nan))
    with pytest.raises(PluginError, match=r"scripted.*raised SystemExit"):
        stream_updates(ScriptedMethod(estimate=lambda trial: sys.exit(3)))
