"""A request for a decision alone reaches every executor, and its saved result can be verified."""

from dataclasses import replace

import pytest

import stratci
from stratci.executors.execution_spec import ExecutionSpec
from stratci.result import update_to_dict
from stratci_sdk.executor import compute_final_update
from stratci_sdk.request import Request
from stratci_sdk.trial import Trial

REQUESTS = [
    Request(
        Trial.from_counts([(events, 50, 10, 50), (20, 40, 12, 42, 1, 0)]),
        method,
        alternative="greater",
        margin=0.0,
        decision_only=True,
    )
    for method in ("unconditional", "spt", "mn")
    for events in (5, 30)
]


def serialize_untimed(updates):
    return [update_to_dict(replace(update, progress=replace(update.progress, seconds=0))) for update in updates]


@pytest.mark.slow
@pytest.mark.parametrize("executor_kind", ["workers", "server"])
def test_the_executor_changes_nothing(executor_kind, request):
    execution = (
        ExecutionSpec(workers=2)
        if executor_kind == "workers"
        else ExecutionSpec(server=request.getfixturevalue("server_address"))
    )
    with execution.open_backend(len(REQUESTS)) as backend:
        updates = backend.compute_results(REQUESTS)
    assert serialize_untimed(updates) == serialize_untimed(map(compute_final_update, REQUESTS))
    assert {update.stop_reason for update in updates} == {"decided"}


@pytest.mark.parametrize("analysis_request", REQUESTS)
def test_a_saved_decision_is_confirmed(analysis_request):
    saved = update_to_dict(compute_final_update(analysis_request))
    assert saved["request"]["decision_only"]
    assert stratci.verify(saved, workers=1).verdict == "confirmed"


def test_a_false_decision_is_refuted():
    kept, dropped = (update_to_dict(compute_final_update(analysis_request)) for analysis_request in REQUESTS[:2])
    forged = kept | {name: dropped[name] for name in ("interval", "decision", "p_value", "witnesses")}
    del forged["inner"]
    assert stratci.verify(forged, workers=1).verdict == "refuted"


def test_an_ordinary_result_neither_has_the_field_nor_may_stop_at_a_decision():
    saved = update_to_dict(compute_final_update(replace(REQUESTS[-1], decision_only=False)))
    assert "decision_only" not in saved["request"]
    assert stratci.verify(saved | {"stop_reason": "STOP_REASON_DECIDED"}, workers=1).verdict == "refuted"
