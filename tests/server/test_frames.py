"""The encoding of the values that a worker sends."""

from dataclasses import replace

import msgpack
import numpy as np

from stratci_sdk import Interval, Trial
from stratci_sdk.executor import compute_final_update
from stratci_sdk.request import Request
from stratci_server.pool.frames import decode_update, encode_update


def test_numpy_scalars_and_plain_tuples_from_a_plugin_are_decoded_as_the_declared_types():
    update = compute_final_update(Request(Trial.from_counts([(8, 29, 3, 25)]), "wald"))
    untyped = replace(update, interval=(np.float64(-0.1), 1), subjects=np.int64(54), settled=np.True_)
    decoded = decode_update(msgpack.unpackb(msgpack.packb(encode_update(untyped))), update.request)
    assert decoded == replace(update, interval=Interval(-0.1, 1.0))
    assert (type(decoded.interval), type(decoded.subjects), type(decoded.settled)) == (Interval, int, bool)
