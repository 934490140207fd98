"""Whatever a real server is sent, it answers with a result or with INVALID_ARGUMENT and a field."""

import re

import grpc
import pytest
from grpc_status import rpc_status
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from stratci_sdk.tables import Table
from stratci_wire import convert
from stratci_wire import inference_pb2 as pb
from stratci_wire.status import error_from_status
from tests.server.calls import RPCS, make_request, open_stub

INT32 = st.integers(-(2**31), 2**31 - 1)
NUMBERS = st.floats() | st.sampled_from([5e-324, 1e-300, 1e-9, 0.5, 1 - 1e-15, 1.0, 1e300])
METHODS = st.sampled_from(["spt", "rspt", "cpt", "ws", "esi", "wald", "cmh", "mn"])
FIELDS = {"request", *pb.IntervalRequest.DESCRIPTOR.fields_by_name}

quick = settings(
    max_examples=250, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


@st.composite
def draw_valid_row(draw):
    (te, tn, tm), (ce, cn, cm) = draw(
        st.tuples(*[st.tuples(st.integers(0, 3), st.integers(0, 3), st.integers(0, 1))] * 2)
    )
    return te, te + tn + tm, ce, ce + cn + cm, tm, cm


INVALID_VALUES = {
    "rows": st.lists(draw_valid_row() | st.tuples(*[INT32 | st.integers(-1, 9)] * 6), max_size=5),
    "label": st.text(),
    "method": st.text(),
    "estimand": st.integers(0, 3) | INT32,
    "alternative": st.integers(0, 4) | INT32,
    "confidence": NUMBERS,
    "margin": NUMBERS,
    "missing": st.sampled_from(["bounds", "exclude", "non-responder"]) | st.text(),
    "options": st.dictionaries(
        st.sampled_from(["statistic", "combiner", "draws", "seed", "gamma"]) | st.text(),
        st.sampled_from(["absolute", "fisher", "9" * 5000]) | st.text() | (st.integers() | NUMBERS).map(str),
        max_size=2,
    ),
    "effort": NUMBERS,
    "timeout": NUMBERS,
}


@st.composite
def draw_request(draw):
    """A valid request with a few invalid fields, so that many get past the first check."""
    fields = {"rows": draw(st.lists(draw_valid_row(), min_size=1, max_size=2)), "method": draw(METHODS), "effort": 0.01}
    for name in draw(st.lists(st.sampled_from(list(INVALID_VALUES)), max_size=3)):
        fields[name] = draw(INVALID_VALUES[name])
    if "margin" in fields:
        fields.setdefault("alternative", pb.ALTERNATIVE_GREATER)
    return make_request(**fields).SerializeToString()


@st.composite
def draw_simulation(draw):
    """As `draw_request`, with either form of stratum."""

    def draw_usually_valid(valid, invalid):
        return draw(invalid if draw(st.integers(0, 19)) == 7 else valid)

    def draw_stratum():
        counts = [draw_usually_valid(st.integers(minimum, 2), INT32) for minimum in (1, 0, 0, 1)]
        rates = [draw_usually_valid(st.floats(0, 1), NUMBERS) for _ in range(2)]
        table = {"table": dict(zip(Table._fields, counts, strict=True))}
        sizes = {
            "rates": {
                "subjects": draw_usually_valid(st.just(4), INT32),
                "treated_rate": rates[0],
                "control_rate": rates[1],
            }
        }
        return {
            "treated": draw_usually_valid(st.just(1), INT32),
            **draw_usually_valid(st.sampled_from([table, sizes]), st.just({})),
        }

    analyses = [
        pb.IntervalRequest.FromString(draw(draw_request()))
        for _ in range(draw_usually_valid(st.just(1), st.integers(0, 2)))
    ]
    for analysis in analyses[draw_usually_valid(st.just(0), st.just(1)) :]:
        analysis.ClearField("trial")
    return pb.SimulateRequest(
        strata=[draw_stratum() for _ in range(draw_usually_valid(st.integers(1, 2), st.integers(0, 5)))],
        settings=analyses,
        replications=draw_usually_valid(st.integers(1, 2), INT32),
        seed=draw(st.integers(0, 2**32 - 1)),
        exact=draw_usually_valid(st.none(), st.booleans()),
    ).SerializeToString()


@st.composite
def draw_corrupt_message(draw, strategy=draw_request):
    data = draw(strategy())
    start = draw(st.integers(0, len(data)))
    return data[:start] + draw(st.binary(max_size=3)) + data[start + draw(st.integers(0, 3)) :]


@pytest.fixture(scope="module")
def caller(small_server):
    with open_stub(small_server.address) as caller:
        yield caller


def check_result(message):
    update = convert.update_from_message(message)
    assert update.stop_reason is not None
    assert update.interval.lower <= update.interval.upper


def check_field(path):
    assert re.match(r"\w+", path)[0] in FIELDS


@pytest.mark.slow
@pytest.mark.parametrize("rpc", RPCS)
@quick
@given(data=draw_request() | draw_corrupt_message() | st.binary())
@example(data=b"\x12\x01\xff")  # a method that is not UTF-8
@example(data=b"\x7b" * 5000)  # deeply nested groups
def test_any_request_gives_a_result_or_names_its_invalid_field(caller, rpc, data):
    try:
        responses = caller.send_bytes(rpc, data)
    except grpc.RpcError as error:
        status = rpc_status.from_call(error)
    else:
        check_result(pb.Update.FromString(responses[-1]))
        return
    assert status.code == grpc.StatusCode.INVALID_ARGUMENT.value[0], status.message
    check_field(error_from_status(status).field)


@settings(quick, max_examples=60)
@given(
    items=st.lists(
        (draw_request() | draw_corrupt_message()).map(lambda data: b"\x12" + encode_varint(len(data)) + data)
        | st.binary(),
        max_size=5,
    )
)
def test_any_batch_gives_one_answer_for_each_item(caller, items):
    responses = [pb.BatchResponse.FromString(data) for data in caller.send_bytes("StreamBatch", *items)]
    assert len(responses) == len(items)
    for response in responses:
        if response.HasField("update"):
            check_result(response.update)
        else:
            assert response.error.reason == "INVALID_INPUT", response.error.message
            check_field(response.error.field)


@pytest.mark.slow
@settings(quick, max_examples=150)
@given(data=draw_simulation() | draw_corrupt_message(draw_simulation) | st.binary())
def test_any_simulation_finishes_or_names_its_invalid_field(caller, data):
    try:
        responses = caller.send_bytes("Simulate", data)
    except grpc.RpcError as error:
        status = rpc_status.from_call(error)
    else:
        last = pb.SimulateResponse.FromString(responses[-1])
        assert last.finished
        assert len(last.summaries) == len(last.request.settings)
        assert all(0 <= summary.coverage.value <= 1 and summary.mean_width.value >= 0 for summary in last.summaries)
        return
    assert status.code == grpc.StatusCode.INVALID_ARGUMENT.value[0], status.message
    field = re.match(r"\w+", error_from_status(status).field)[0]
    assert field in {"request", *pb.SimulateRequest.DESCRIPTOR.fields_by_name}


def encode_varint(number):
    return pb.Stratum(treated_events=number).SerializeToString()[1:] or b"\0"


@pytest.mark.parametrize("rpc", [*RPCS, "Simulate"])
def test_a_call_without_a_message_is_bad_input(caller, rpc):
    with pytest.raises(grpc.RpcError, match="request: the call has no message"):
        caller.send_bytes(rpc)
