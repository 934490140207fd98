"""The rules for retrying and resuming, with no connection and no waiting."""

from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stratci
from stratci import InputError, ServerUnavailable, StratciError, Trial
from stratci.remote.resumption import StreamResumer
from stratci.remote.retries import RetryableError, RetryBudget
from stratci_sdk.update import Interval, Progress, Run, Status, StopReason

LOST = RetryableError("lost")
BLANK = next(stratci.stream(Trial.from_counts([(8, 29, 3, 25)]), method="wald"))
STATUS = {"k": Status.KEPT, "d": Status.DROPPED, "?": Status.UNDECIDED}


def make_update(effects, p_value=(0, 1), effort=0):
    """A character for each effect: outside the interval (space), kept, dropped or undecided."""
    runs = tuple(Run(k, k, STATUS[mark]) for k, mark in enumerate(effects) if mark != " ")
    return replace(
        BLANK,
        interval=Interval(runs[0].first, runs[-1].last),
        inner=Interval(effects.index("k"), effects.rindex("k")) if "k" in effects else None,
        confidence_set=runs,
        p_value=Interval(*p_value),
        progress=Progress(effort),
    )


# Each step learns one kind of thing.
STEPS = [
    make_update("???????"),
    make_update(" ??????"),
    make_update(" ?k????"),
    make_update(" ?k???k"),
    make_update(" ?k?d?k"),
    make_update(" ?k?d?k", (0, 0.5)),
    make_update(" ?kkd?k", (0, 0.5)),
    make_update("  kkd?k", (0, 0.5)),
]


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def collect_backoffs(rules, clock, error, run_attempt=lambda: None):
    backoffs = []
    for _ in range(1000):
        run_attempt()
        try:
            backoffs.append(rules.compute_backoff(error))
        except ServerUnavailable:
            return backoffs
        clock.now += backoffs[-1]
    pytest.fail("it never gave up")


def test_pauses_grow_differ_between_callers_and_fill_the_time_allowed():
    first, second = (collect_backoffs(RetryBudget(10, clock), clock, LOST) for clock in (Clock(), Clock()))
    assert sum(first) == pytest.approx(10)
    assert first[0] < 0.1 < 1 <= max(first) <= 1.5
    assert first != second


@pytest.mark.parametrize(("pushback_seconds", "counts"), [(3, {2, 3}), (11, {0})])
def test_no_retry_comes_before_the_hint(pushback_seconds, counts):
    clock = Clock()
    backoffs = collect_backoffs(RetryBudget(10, clock), clock, RetryableError("busy", pushback_seconds))
    assert len(backoffs) in counts
    assert all(pause >= pushback_seconds for pause in backoffs)
    assert sum(backoffs) <= 10


def test_runs_that_always_fail_at_the_same_step_end():
    clock = Clock()
    resumption = StreamResumer(RetryBudget(10, clock))

    def run_attempt():
        for update in [*STEPS[:3], replace(STEPS[2], progress=Progress(1 + clock.now / 1000, clock.now))]:
            resumption.accept_update(update)

    assert sum(collect_backoffs(resumption, clock, LOST, run_attempt)) == pytest.approx(10)


@pytest.mark.parametrize(
    "steps", [STEPS, [make_update("???", effort=3**k) for k in range(5)]], ids=["findings", "work"]
)
def test_progress_renews_the_time_allowed(steps):
    clock = Clock()
    resumption = StreamResumer(RetryBudget(10, clock))
    for update in steps:
        assert resumption.accept_update(update) == update
        assert resumption.compute_backoff(LOST) < 0.1
        clock.now += 3600


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.sets(st.integers(0, len(STEPS) - 1)), max_size=4), st.integers(0, len(STEPS) - 1))
def test_whatever_each_run_delivers_the_stream_never_goes_back(broken_runs, end):
    resumption, delivered = StreamResumer(RetryBudget(10, Clock())), []
    for run in broken_runs:
        delivered += filter(None, [resumption.accept_update(STEPS[step]) for step in sorted(run)])
        resumption.compute_backoff(LOST)
    furthest = max(set().union(*broken_runs), default=0)
    ending = replace(STEPS[end], stop_reason=StopReason.TIMEOUT)
    last = resumption.accept_update(ending)
    assert resumption.is_finished
    assert all(earlier <= later for earlier, later in pairwise(map(STEPS.index, delivered)))
    if end >= furthest:
        assert last == ending
    else:
        assert last.notices[-1].code == "resumed-short"
        assert replace(last, notices=last.notices[:-1]) == replace(STEPS[furthest], stop_reason=StopReason.TIMEOUT)


def make_resumer_after(update):
    resumption = StreamResumer(RetryBudget(10))
    resumption.accept_update(update)
    resumption.compute_backoff(LOST)
    return resumption


def test_a_rerun_that_took_another_path_is_not_mixed_with_the_first():
    last = make_resumer_after(make_update("  ?k???")).accept_update(
        replace(make_update("???k?  "), stop_reason=StopReason.EFFORT_SPENT)
    )
    assert (last.interval, last.cut_short) == ((2, 6), True)


def test_a_rerun_with_no_confidence_set_yet_is_behind():
    assert make_resumer_after(STEPS[4]).accept_update(replace(STEPS[4], confidence_set=())) is None


def test_a_rerun_that_contradicts_the_first_is_an_error():
    with pytest.raises(StratciError, match="contradict each other"):
        make_resumer_after(make_update("  ?k???")).accept_update(make_update("k??????"))


def test_a_request_that_only_the_rerun_refuses_is_not_bad_input():
    with pytest.raises(ServerUnavailable, match="no longer accepts the request: method: unknown"):
        make_resumer_after(STEPS[1]).compute_backoff(InputError("unknown", "method"))
