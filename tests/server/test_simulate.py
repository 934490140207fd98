import grpc
import pytest
from grpc_status import rpc_status

from stratci_wire import inference_pb2 as pb
from stratci_wire.status import error_from_status
from tests.server.calls import get_code_and_reason, make_request
from tests.server.running import TIMEOUT_SECONDS, wait_until

RATES = {"treated": 51, "rates": {"subjects": 102, "treated_rate": 0.45, "control_rate": 0.15}}
TABLE = {"treated": 51, "table": {"both": 15, "treated_only": 31, "neither": 56}}


def start_simulation(caller, **fields):
    message = pb.SimulateRequest(**{"strata": [TABLE], "settings": [{"method": "wald"}], "replications": 20} | fields)
    return caller.Simulate(message, timeout=TIMEOUT_SECONDS)


def test_rates_become_the_table_that_is_sent_back_and_give_its_result(small_stub):
    first, *_, from_rates = start_simulation(small_stub, strata=[RATES])
    *_, from_table = start_simulation(small_stub)
    assert (first.done, first.total, first.finished, list(first.summaries)) == (0, 20, False, [])
    assert from_rates.finished
    assert from_rates.request == from_table.request
    assert from_rates.summaries[0].mean_width == from_table.summaries[0].mean_width
    assert from_rates.summaries[0].true_value == 31 / 102


@pytest.mark.parametrize(
    ("fields", "field", "expected_text"),
    [
        ({"replications": 501, "exact": False}, "replications", "--max-replications"),
        ({"exact": True}, "exact", "--max-replications"),
        ({"strata": [TABLE] * 4}, "strata", "--max-strata"),
        ({"strata": [TABLE] * 2}, "strata", "--max-subjects"),
        ({"settings": [{}, {"effort": 3}]}, "settings[1].effort", "--max-effort"),
        ({"settings": [{"options": {"draws": "51"}}]}, "settings[0].options.draws", "--max-draws"),
        ({"settings": [make_request()]}, "settings[0].trial", "draws its own"),
        ({"strata": [{"treated": 1}]}, "strata[0]", "table or rates"),
        ({"strata": [TABLE | {"treated": 103}]}, "strata[0].treated", "103 of 102"),
        ({"strata": [{"rates": {"treated_rate": 45}}]}, "strata[0].rates.treated_rate", "write 0.45"),
    ],
)
def test_a_bad_request_is_refused_before_any_answer(small_stub, fields, field, expected_text):
    with pytest.raises(grpc.RpcError, match=expected_text) as caught:
        next(start_simulation(small_stub, **fields))
    assert error_from_status(rpc_status.from_call(caught.value)).field == field


def test_a_failing_plugin_ends_the_call(small_stub):
    with pytest.raises(grpc.RpcError) as caught:
        list(start_simulation(small_stub, settings=[{"method": "wald"}, {"method": "raising"}]))
    assert get_code_and_reason(caught.value) == ("INTERNAL", "PLUGIN_FAILED")


def test_a_simulation_leaves_room_for_others_and_cancelling_frees_its_worker(small_stub, small_server, trace):
    running = start_simulation(small_stub, settings=[{"method": "endless", "options": trace.options}])
    trace.wait_for("started")
    single = small_stub.ComputeInterval.future(make_request(), timeout=TIMEOUT_SECONDS)
    second = start_simulation(small_stub)
    assert next(second).done == 0
    running.cancel()
    assert single.result().settled
    assert list(second)[-1].finished
    wait_until(lambda: small_server.get_metric("stratci_open_calls") == 0)
    wait_until(lambda: trace.read_events().count("stopped") == trace.read_events().count("started"))
    assert trace.read_events().count("started") <= 2
