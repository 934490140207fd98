"""A gRPC server on loopback that fails as scripted, in ways that are hard to get from `stratci serve`."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import grpc
from grpc_status import rpc_status

from stratci_sdk.analysis import run_analysis
from stratci_sdk.executor import InProcessExecutor, compute_final_update
from stratci_sdk.simulation import run_simulation
from stratci_sdk.update import Update
from stratci_wire import batch, convert
from stratci_wire import inference_pb2_grpc as service
from stratci_wire.simulation import progress_to_message, simulation_from_message
from stratci_wire.status import error_to_status


def strip_timing(update):
    return replace(update, progress=replace(update.progress, seconds=0))


class FakeServer(service.InferenceServiceServicer):
    """Aborts its RPCs with the `failures` in turn, then responds normally."""

    def __init__(self, failures=(), responses_before_failure=0):
        self._failures, self._responses_before_failure = iter(failures), responses_before_failure
        self.calls, self.received = 0, []

    def ComputeInterval(self, message, context):
        self.calls += 1
        self.received.append(message)
        self._abort_if_scripted(context)
        return convert.update_to_message(compute_final_update(convert.request_from_message(message)))

    def StreamInterval(self, message, context):
        self.received.append(message)
        return self._stream_responses(
            map(convert.update_to_message, run_analysis(convert.request_from_message(message))), context
        )

    def StreamBatch(self, items, context):
        return self._stream_responses(map(self._make_item_response, items), context)

    def Simulate(self, message, context):
        self.received.append(message)
        return self._stream_responses(
            map(progress_to_message, run_simulation(simulation_from_message(message), InProcessExecutor())), context
        )

    def compute_outcome(self, request):
        outcome = compute_final_update(request)
        return outcome if isinstance(outcome, Update) else error_to_status(outcome)

    def _make_item_response(self, item):
        self.received.append(item)
        return batch.result_to_message(item.tag, self.compute_outcome(convert.request_from_message(item.request)))

    def _stream_responses(self, responses, context):
        self.calls += 1
        for _, response in zip(range(self._responses_before_failure), responses, strict=False):
            yield response
        self._abort_if_scripted(context)
        yield from responses

    def _abort_if_scripted(self, context):
        if status := next(self._failures, None):
            context.abort_with_status(rpc_status.to_status(status))

    @contextmanager
    def start_server(self):
        with ThreadPoolExecutor(4) as threads:
            server = grpc.server(threads)
            service.add_InferenceServiceServicer_to_server(self, server)
            port = server.add_insecure_port("127.0.0.1:0")
            server.start()
            try:
                yield f"127.0.0.1:{port}"
            finally:
                server.stop(None).wait()
