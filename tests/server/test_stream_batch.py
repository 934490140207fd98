import time
from itertools import count, islice

import pytest

from stratci_wire import inference_pb2 as pb
from tests.server.calls import make_request, open_stub
from tests.server.running import TIMEOUT_SECONDS, wait_until


def make_item(tag, *rows, **fields):
    return pb.BatchRequest(tag=str(tag), request=make_request(*rows, **fields))


def start_batch(caller, items):
    return caller.StreamBatch(iter(items), timeout=TIMEOUT_SECONDS)


def test_each_item_gets_the_answer_of_a_single_call_though_the_batch_is_longer_than_the_queue(small_stub):
    items = [make_item(events, [(events, 40, 3, 25)]) for events in range(40)]
    responses = list(start_batch(small_stub, items))
    assert sorted(int(response.tag) for response in responses) == list(range(40))
    for response in responses:
        single = small_stub.ComputeInterval(items[int(response.tag)].request)
        single.progress.seconds = response.update.progress.seconds
        assert response.update == single


def test_an_empty_batch_has_no_answers(small_stub):
    assert list(start_batch(small_stub, [])) == []


def test_a_bad_item_fails_alone(small_stub):
    items = [
        make_item("counts", [(9, 5, 1, 5)]),
        make_item("limit", effort=3),
        make_item("large", [(1, 5, 1, 5)], label="x" * 100_000),
        make_item("plugin", method="raising"),
        make_item("option", options={"colour": "red"}),
        pb.BatchRequest(tag="empty"),
    ]
    corrupt = pb.BatchRequest(tag="corrupt").SerializeToString() + b"\x12\x01\xff"
    sent = [
        *(message.SerializeToString() for message in items),
        corrupt,
        b"\xff",
        make_item("good").SerializeToString(),
    ]
    responses = {
        response.tag: response
        for response in map(pb.BatchResponse.FromString, small_stub.send_bytes("StreamBatch", *sent))
    }
    assert responses.pop("good").update.settled
    assert {
        tag: (response.error.code, response.error.reason, response.error.field) for tag, response in responses.items()
    } == {
        "counts": (3, "INVALID_INPUT", "trial.strata[0].treated_events"),
        "limit": (3, "INVALID_INPUT", "effort"),
        "large": (3, "INVALID_INPUT", "request"),
        "plugin": (13, "PLUGIN_FAILED", ""),
        "option": (3, "INVALID_INPUT", "options.colour"),
        "empty": (3, "INVALID_INPUT", "trial.strata"),
        "corrupt": (3, "INVALID_INPUT", "request"),
        "": (3, "INVALID_INPUT", "request"),
    }


def test_answers_come_in_the_order_of_finishing_and_cancelling_frees_the_worker(small_stub, trace, open_items):
    slow = [make_item("slow", method="endless", options=trace.options)] * 2
    call = start_batch(small_stub, open_items(slow[0], make_item("bad", effort=3), slow[1]))
    assert next(call).tag == "bad"
    trace.wait_for("started")
    call.cancel()
    assert [
        response.update.settled for response in start_batch(small_stub, [make_item(1), make_item(2), make_item(3)])
    ] == [True] * 3
    assert trace.read_events().count("started") == trace.read_events().count("stopped")


def test_many_batches_leave_room_in_the_queue_and_take_turns(small_server, small_stub, trace):
    def start_endless_batch():
        return start_batch(
            small_stub,
            (make_item(n, [(1, 51, 1, 51)], method="endless", options=trace.options, timeout=0.01) for n in count()),
        )

    batches = [start_endless_batch() for _ in range(6)]
    for batch in batches:
        assert [response.update.cut_short for response in islice(batch, 2)] == [True, True]
        assert small_server.get_metric("stratci_queued") <= 2
        assert small_stub.ComputeInterval(make_request(), timeout=TIMEOUT_SECONDS).settled
    for batch in batches:
        batch.cancel()
    wait_until(lambda: small_server.get_metric("stratci_open_calls") == 0)


def test_a_full_queue_delays_an_item_and_does_not_fail_it(small_server, small_stub, trace):
    running = small_stub.StreamInterval(make_request(method="endless", options=trace.options))
    trace.wait_for("started")
    waiting = [small_stub.ComputeInterval.future(make_request()) for _ in range(4)]
    wait_until(lambda: small_server.get_metric("stratci_queued") == 4)
    call = start_batch(small_stub, [make_item("bad", effort=3), make_item("good")])
    assert next(call).tag == "bad"
    running.cancel()
    assert next(call).update.settled
    assert all(single.result().settled for single in waiting)


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize("fields", [{}, {"effort": 3}], ids=["results", "errors"])
def test_a_caller_who_does_not_read_is_not_read_and_holds_no_worker(small_server, small_stub, fields):
    sent = []

    def generate_items():
        for number in range(1000):
            sent.append(number)
            yield make_item("x" * 90_000, **fields)

    def has_stalled():
        before = len(sent)
        time.sleep(0.3)
        return len(sent) == before > 0

    with open_stub(small_server.address) as slow:
        call = start_batch(slow, generate_items())
        wait_until(has_stalled)
        assert len(sent) < 500
        assert small_stub.ComputeInterval(make_request()).settled
        beyond_the_stall = len(sent) + 1
        assert len(list(islice(call, beyond_the_stall))) == beyond_the_stall
