"""The stopping rule: an effort up to the default stops at diminishing returns, and reports only the work done."""

from itertools import repeat, takewhile

import pytest

from stratci_sdk import Work, interleave
from tests.sdk.fakes import ScriptedMethod, make_bounds, stream_updates

MARKER = Work(0.0, diminishing_returns=True)
STEPS = [make_bounds((-50, 50)), Work(0.125), MARKER, Work(0.25), make_bounds((-5, 25), (-5, 25))]


@pytest.mark.parametrize(
    ("effort", "stop_reason", "effort_spent"),
    [
        (0.1, "effort-spent", 0.125),
        (0.5, "diminishing-returns", 0.125),
        (1, "diminishing-returns", 0.125),
        (1.05, "settled", 0.375),
    ],
)
def test_only_an_effort_above_the_default_continues(effort, stop_reason, effort_spent):
    *_, last = stream_updates(ScriptedMethod(STEPS), effort=effort)
    assert (last.stop_reason, last.progress.effort_spent, last.cut_short) == (stop_reason, effort_spent, False)


@pytest.mark.parametrize(
    ("other_run", "expected_effort"),
    [([Work(0.125)] * 99, 0.5), ([Work(0.125)] * 2, 0.25), ([Work(0.125), MARKER, Work(1.0)], 0.125)],
    ids=["long", "finished", "suspended"],
)
def test_a_suspended_run_waits_until_the_other_has_had_its_share(other_run, expected_effort):
    steps = interleave([iter([MARKER, Work(2.0)]), iter(other_run)])
    before = list(takewhile(lambda pair: not pair[1].diminishing_returns, steps))
    assert sum(step.effort for _, step in before) == expected_effort
    assert (0, Work(2.0)) in list(steps)


class UnsettledMethod(ScriptedMethod):
    def run(self, problem):
        yield from (make_bounds((-50, 50)), Work(0.001), MARKER)
        yield from repeat(Work(0.01))


@pytest.mark.parametrize("fields", [{"p_value": True}, {"margin": 0.0, "alternative": "greater"}], ids=str)
def test_a_p_value_search_stops_its_runs_at_diminishing_returns(fields):
    *_, last = stream_updates(UnsettledMethod(), **fields)
    assert last.stop_reason == "diminishing-returns"
    assert last.progress.effort_spent < 0.2
