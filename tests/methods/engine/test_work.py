"""Where tasks reach diminishing returns, and that no step is lost or charged twice."""

from itertools import takewhile

import pytest

from stratci_methods.engine.work import DIMINISHING_RETURNS, batch_steps, interleave_tasks, limit_default_effort
from stratci_sdk import Work


def log_steps(log, name, steps_before, steps_after):
    for _ in range(steps_before):
        log.append(name)
        yield Work(0.1)
    yield DIMINISHING_RETURNS
    for _ in range(steps_after):
        log.append(name.upper())
        yield Work(0.1)


def test_interleaved_tasks_reach_diminishing_returns_together():
    log = []
    steps = batch_steps(interleave_tasks([log_steps(log, "a", 1, 9), interleave_tasks([log_steps(log, "b", 4, 9)])]))
    assert sum(step.effort for step in takewhile(lambda step: not step.diminishing_returns, steps)) == pytest.approx(
        0.5
    )
    assert "".join(log) == "abbbb"
    assert sum(step.effort for step in steps) == pytest.approx(1.8)


@pytest.mark.parametrize(("last_change", "min_steps", "expected_index"), [(0, 0, 3), (2, 0, 5), (9, 0, 7), (0, 9, 9)])
def test_diminishing_returns_come_once_at_the_first_limit_passed(last_change, min_steps, expected_index):
    log = []

    def run_task():
        for _ in range(10):
            log.append(None)
            yield Work(1.0)

    steps = list(
        limit_default_effort(
            run_task(),
            max_effort=6.5,
            get_state=lambda: min(len(log), last_change),
            max_stalled_effort=2.5,
            can_stop=lambda: len(log) >= min_steps,
        )
    )
    assert [index for index, work in enumerate(steps) if work.diminishing_returns] == [expected_index]
    assert sum(work.effort for work in steps) == 10
