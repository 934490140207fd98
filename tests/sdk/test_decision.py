"""A request for a decision alone, with methods that the SDK knows nothing about."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stratci_sdk import InputError, Method, Notice, Work
from stratci_sdk.request import Request
from tests.sdk.fakes import HUNDRED_SUBJECTS, ScriptedMethod, make_bounds, stream_updates

CLAIM = {"alternative": "greater", "margin": 0.0}
SHOWN, NOT_SHOWN, OPEN = make_bounds((5, 100)), make_bounds((-50, 100), (-1, 100)), make_bounds((-50, 100))


class TwoScriptMethod(Method):
    """Has other steps for a margin than for the interval."""

    name = "two-scripts"
    one_sided = True

    def __init__(self, for_interval, for_margin, decides_directly=False):
        self.for_interval, self.for_margin, self.decides_directly = for_interval, for_margin, decides_directly
        self.margins = []

    def run(self, problem):
        self.margins.append(problem.margin)
        yield from self.for_interval if problem.margin is None else self.for_margin


def run_to_last_update(method, **fields):
    *_, update = stream_updates(method, **CLAIM, **fields)
    return update


work_lists = st.lists(st.floats(0, 0.05).map(Work), max_size=25)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(work_lists, st.sampled_from([SHOWN, NOT_SHOWN, OPEN]), work_lists, st.floats(0.5, 2.5))
def test_the_decision_is_the_intervals_at_every_effort(before, ending, for_margin, multiple):
    """The efforts lie about where the search for the P-value leaves the interval just enough."""
    effort = max(multiple * sum(work.effort for work in before), 1e-6)
    method = TwoScriptMethod([OPEN, *before, ending], [*for_margin, ending])
    assert (
        run_to_last_update(method, effort=effort, decision_only=True).decision
        == run_to_last_update(method, effort=effort).decision
    )


@pytest.mark.parametrize(("effort", "decision"), [(0.55, "undecided"), (0.99, "undecided"), (1.04, "shown")])
def test_the_interval_has_only_half_of_the_effort_as_when_a_p_value_is_sought(effort, decision):
    method = TwoScriptMethod([OPEN, *[Work(1 / 64)] * 32, SHOWN], [Work(1 / 64)] * 100)
    assert (
        run_to_last_update(method, effort=effort, decision_only=True).decision
        == run_to_last_update(method, effort=effort).decision
        == decision
    )


def test_the_search_stops_at_the_decision():
    method = ScriptedMethod([OPEN, Work(0.01), SHOWN, Work(0.01), make_bounds((9, 100))])
    update = run_to_last_update(method, decision_only=True)
    assert (update.decision, update.stop_reason, update.cut_short) == ("shown", "decided", False)
    assert (update.interval, update.p_value) == ((0.05, 1), (0, 0.05))
    assert method.steps_taken == 3


@pytest.mark.parametrize("decision_only", [False, True])
def test_degenerate_bounds_show_no_margin(decision_only):
    bounds = make_bounds((5, 5), (5, 5), notices=(Notice("zero-standard-error", ""),), is_degenerate=True)
    update = run_to_last_update(ScriptedMethod([bounds]), decision_only=decision_only)
    assert (update.is_degenerate, update.decision, update.p_value) == (True, "not-shown", (1, 1))


def test_only_a_method_that_offers_it_is_run_with_the_margin():
    for offers, effort, margins in (False, 1, [None]), (True, 1, [0]), (True, 0.9, [None]):
        method = TwoScriptMethod([SHOWN], [SHOWN], offers)
        assert run_to_last_update(method, decision_only=True, effort=effort).decision == "shown"
        assert method.margins == margins


@pytest.mark.parametrize("direct", [[make_bounds((-1, 100))], [Work(0.04)] * 100 + [SHOWN]])
def test_a_direct_test_that_does_not_decide_soon_leaves_no_trace(direct):
    update = run_to_last_update(TwoScriptMethod([Work(0.01), OPEN], direct, True), decision_only=True)
    assert (update.decision, update.stop_reason, update.interval) == ("undecided", "out-of-reach", (-0.5, 1))
    assert update.progress.effort_spent == 0.01


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"decision_only": True}, "needs a margin"),
        ({"decision_only": True, "p_value": True, **CLAIM}, "one or the other"),
        ({"decision_only": "yes", **CLAIM}, "true or false"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause) as caught:
        Request(HUNDRED_SUBJECTS, **fields)
    assert caught.value.field == "decision_only"
