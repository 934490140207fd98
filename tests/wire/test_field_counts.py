import pytest
from google.protobuf.message import DecodeError
from hypothesis import given, settings
from hypothesis import strategies as st

from stratci_wire import inference_pb2 as pb
from stratci_wire.field_counts import TooManyFields, check_field_counts

INT32 = st.integers(-(2**31), 2**31 - 1)
TEXT = st.sampled_from(["", "\n\0", "é" * 100])
STRATA = st.fixed_dictionaries({"treated": INT32, "levels": st.lists(INT32), "rates": st.just({"treated_rate": 0.5})})
SETTINGS = st.fixed_dictionaries({"method": TEXT, "options": st.dictionaries(TEXT, TEXT, max_size=1)})


def check_request(data, max_messages=1000, max_values=1000):
    check_field_counts(data, pb.SimulateRequest.DESCRIPTOR, max_messages=max_messages, max_values=max_values)


@settings(max_examples=30, derandomize=True, database=None, deadline=None)
@given(st.lists(STRATA, min_size=3, max_size=6), st.lists(SETTINGS, max_size=2))
def test_the_counts_are_those_of_the_parsed_message(strata, rows):
    data = pb.SimulateRequest(strata=strata, settings=rows).SerializeToString()
    values = sum(3 + bool(s["treated"]) + bool(s["levels"]) + len(s["levels"]) for s in strata)
    values += sum(2 + 3 * len(row["options"]) for row in rows)
    check_request(data, len(strata), values)
    for limits, path in (((len(strata) - 1, values), "strata"), ((len(strata), values - 1), "")):
        with pytest.raises(TooManyFields) as caught:
            check_request(data, *limits)
        assert caught.value.path == path


def test_unknown_fields_of_every_wire_type_are_skipped():
    data = b"\x78\x01" + b"\x79" + bytes(8) + b"\x7a\x01\xff" + b"\x7b\x7c" + b"\x7d" + bytes(4)
    pb.SimulateRequest.FromString(data)
    check_request(data, max_values=6)
    with pytest.raises(TooManyFields):
        check_request(data, max_values=5)


@pytest.mark.parametrize("data", [b"\x0a\x05\x08", b"\x08", b"\x0e", b"\x08" + b"\xff" * 11, b"\x0a\x01\x08\x01"])
def test_broken_bytes_are_refused(data):
    with pytest.raises(DecodeError):
        check_request(data)
