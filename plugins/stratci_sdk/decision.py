"""The steps of a request for a decision alone, which should be the decision that comes with the interval.

That one is read from the interval, whose search shares the effort equally with the search for the P-value. So the same
search is run here, and stopped once it decides. A method that `decides_directly` first gets a short test of the
margin itself. Both bracket the same exact end, so they can differ only where that test decides and the interval
stays undecided.
"""

from __future__ import annotations

from collections.abc import Iterator

from stratci_sdk.margin import Margin
from stratci_sdk.method import Step, Work, should_stop_early
from stratci_sdk.request import Request
from stratci_sdk.update import Decision

_DIRECT_EFFORT = 0.05
_MAX_STEP_EFFORT = 0.25  # five times what `Method.run` allows


def run_direct_test(steps: Iterator[Step], margin: Margin) -> Iterator[Step]:
    """Yield the first bounds that decide `margin`, and no cost, since the interval's search may need all the effort."""
    spent = 0.0
    for step in steps:
        if isinstance(step, Work):
            if (spent := spent + step.effort) > _DIRECT_EFFORT or step.diminishing_returns:
                return
            yield Work(0.0)
        elif step.is_fallback:
            return
        elif margin.decide(step) != Decision.UNDECIDED:
            yield step
            return


def add_p_value_work(
    steps: Iterator[Step], p_value_steps: Iterator[Work], margin: Margin, effort: float
) -> Iterator[Step]:
    """Yield `steps`, adding the work of `p_value_steps` only where it could exhaust `effort` before a decision."""
    spent = p_value_spent = 0.0
    for step in steps:
        if isinstance(step, Work):
            spent += step.effort
        elif 2 * spent + _MAX_STEP_EFFORT >= effort and margin.decide(step) != Decision.UNDECIDED:
            while p_value_spent < spent and (work := next(p_value_steps, None)) is not None:
                if spent < Request.effort / 2 and should_stop_early(work, effort):
                    yield Work(work.effort)  # `interleave` would suspend that search, and let this one use its share
                    break
                p_value_spent += work.effort
                yield work
        yield step
