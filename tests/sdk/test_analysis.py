"""The runner: what it sends, when, and why it stops."""

from itertools import count, pairwise, repeat
from types import SimpleNamespace

import pytest

from stratci_sdk import InputError, Option, Run, Status, Work, analysis
from stratci_sdk.update import PluginVersion, StopReason
from tests.sdk.fakes import ScriptedMethod, make_bounds, stream_updates

TICK = 1 / 64  # exact in binary, so that sums of ticks are too
OPTIONS = (Option("depth", int, 3, ""), Option("rate", float, 0.5, ""), Option("tag", str, None, ""))


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setattr(analysis, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def advance_clock_per_step(seconds, clock, steps):
    for step in steps:
        clock.now += seconds
        yield step


def search_indefinitely():
    """Gains a subject at each end for a quarter of the default effort."""
    for half_width in count(50, -1):
        yield make_bounds((-half_width, half_width))
        yield Work(0.25)


def test_the_first_update_comes_before_any_work():
    method = ScriptedMethod([make_bounds((-5, 25), (-5, 25))], reports_confidence_set=True)
    first = next(stream_updates(method))
    assert method.problem is None
    assert (first.interval, first.inner, first.settled, first.stop_reason) == ((-1, 1), None, False, None)
    assert (first.subjects, first.estimate) == (100, 0.1)
    assert first.confidence_set == (Run(-100, 100, Status.UNDECIDED),)
    assert first.plugins == (PluginVersion("method", "scripted", "their-package", "1.2"),)


def test_a_settled_result_is_last_and_on_the_estimands_scale():
    method = ScriptedMethod([Work(0.125), make_bounds((-5, 25), (-5, 25)), Work(0.5)])
    _, last = stream_updates(method)
    assert last.interval == last.inner == (-0.05, 0.25)
    assert (last.settled, last.stop_reason, last.cut_short) == (True, StopReason.SETTLED, False)
    assert last.progress.effort_spent == 0.125


def test_the_first_bound_and_the_last_are_not_throttled():
    method = ScriptedMethod([Work(0), make_bounds((-50, 50)), make_bounds((-40, 40)), make_bounds((-30, 30))])
    assert [update.interval.upper for update in stream_updates(method)] == [1, 0.5, 0.3]


def test_results_go_about_ten_times_a_second(clock):
    method = ScriptedMethod(advance_clock_per_step(TICK, clock, (make_bounds((-50, 50 - k / 10)) for k in range(256))))
    _, *results, last = stream_updates(method)
    gaps = [later.progress.seconds - earlier.progress.seconds for earlier, later in pairwise(results)]
    assert len(gaps) > 30
    assert all(0.1 <= gap <= 0.1 + TICK for gap in gaps)
    assert last.interval.upper == pytest.approx(0.245)


def test_a_throttled_result_is_sent_with_later_work(clock):
    method = ScriptedMethod(
        advance_clock_per_step(TICK, clock, [make_bounds((-50, 50)), make_bounds((-40, 40)), *[Work(0)] * 16])
    )
    assert [update.interval.upper for update in stream_updates(method)] == [1, 0.5, 0.4, 0.4]


def test_work_without_results_still_shows_progress(clock):
    _, *updates = stream_updates(ScriptedMethod(advance_clock_per_step(TICK, clock, repeat(Work(1 / 128)))))
    progress = [(update.progress.seconds, update.progress.effort_spent) for update in updates]
    assert progress == [(0.5, 0.25), (1, 0.5), (1.5, 0.75), (2, 1)]


@pytest.mark.parametrize("seconds_per_step", [0, 60])
@pytest.mark.parametrize(("effort", "upper"), [(0.1, 0.5), (1, 0.47), (2, 0.43)])
def test_effort_ends_the_search_whatever_the_clock(clock, seconds_per_step, effort, upper):
    method = ScriptedMethod(advance_clock_per_step(seconds_per_step, clock, search_indefinitely()))
    *earlier, last = stream_updates(method, effort=effort)
    assert (last.interval.upper, last.stop_reason, last.cut_short) == (upper, StopReason.EFFORT_SPENT, False)
    assert {update.stop_reason for update in earlier} == {None}
    assert method.finished


def test_a_timeout_returns_the_latest_bound(clock):
    method = ScriptedMethod(advance_clock_per_step(1, clock, search_indefinitely()))
    *_, last = stream_updates(method, timeout=2.5)
    assert (last.interval.upper, last.stop_reason, last.cut_short) == (0.49, StopReason.TIMEOUT, True)
    assert (method.steps_taken, method.finished) == (3, True)


def test_a_result_that_settles_late_is_not_cut_short(clock):
    *_, last = stream_updates(
        ScriptedMethod(advance_clock_per_step(9, clock, [make_bounds((0, 9), (0, 9))])), timeout=1
    )
    assert last.stop_reason == StopReason.SETTLED


def test_cancelling_stops_at_the_next_step():
    method = ScriptedMethod(search_indefinitely())
    *_, last = stream_updates(method, cancelled=lambda: method.steps_taken >= 3)
    assert (last.interval.upper, last.stop_reason, last.cut_short) == (0.49, StopReason.INTERRUPTED, True)
    assert (method.steps_taken, method.finished) == (3, True)


def test_closing_the_stream_closes_the_method():
    method = ScriptedMethod(search_indefinitely())
    updates = stream_updates(method)
    next(updates), next(updates)
    assert not method.finished
    updates.close()
    assert (method.steps_taken, method.finished) == (1, True)


def test_a_method_that_gives_up_is_out_of_reach():
    *_, last = stream_updates(ScriptedMethod([make_bounds((-9, 9), (-5, 5))]))
    assert (last.settled, last.stop_reason) == (False, StopReason.OUT_OF_REACH)


@pytest.mark.parametrize(("effort", "middle"), [(0.25, Status.UNDECIDED), (1, Status.DROPPED)])
def test_effort_left_after_settling_goes_to_the_confidence_set(effort, middle):
    def make_step(status):
        runs = (Run(0, 0, Status.KEPT), Run(1, 8, status), Run(9, 9, Status.KEPT))
        return make_bounds((0, 9), (0, 9), confidence_set=runs)

    method = ScriptedMethod([make_step(Status.UNDECIDED), Work(0.5), make_step(Status.DROPPED)])
    *_, last = stream_updates(method, effort=effort)
    assert (last.stop_reason, last.confidence_set[1].status) == (StopReason.SETTLED, middle)


def test_options_reach_the_method_parsed():
    method = ScriptedMethod(options=OPTIONS)
    list(stream_updates(method, options={"depth": "7"}))
    assert method.problem.options == {"depth": 7, "rate": 0.5, "tag": None}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"options": {"dept": 1}}, r"^options\.dept: .*Did you mean 'depth'"),
        ({"options": {"depth": 1.5}}, r"^options\.depth: must be a whole number"),
        ({"options": {"rate": "nan"}}, r"^options\.rate: must be a finite number"),
        ({"missing": "bounds"}, r"^missing: unknown missing-data policy 'bounds'"),
    ],
)
def test_a_request_that_the_method_cannot_take_is_refused_at_the_call(fields, message):
    with pytest.raises(InputError, match=message):
        stream_updates(ScriptedMethod(options=OPTIONS), **fields)
