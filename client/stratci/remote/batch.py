"""Runs many analyses over one `StreamBatch` RPC, which is retried if it fails."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from queue import SimpleQueue

from stratci.errors import ServerUnavailable
from stratci.remote.client import Client
from stratci.remote.labels import AnonymizedRequest
from stratci.remote.messages import encode_request, wrap_decode_errors
from stratci.remote.resumption import check_same_plugins
from stratci.remote.retries import RetryableError, RetryBudget
from stratci_sdk.errors import InputError, StratciError
from stratci_sdk.executor import IndexedResult
from stratci_sdk.request import Request
from stratci_sdk.update import PluginVersion, Update
from stratci_wire import inference_pb2 as pb
from stratci_wire.batch import ItemUnavailable, result_from_message

_MAX_PENDING_ITEMS = 128  # enough to keep a large server busy


class RemoteExecutor:
    """An `Executor` whose requests run on the client's server."""

    def __init__(self, client: Client) -> None:
        self._client = client

    def run(self, requests: Iterable[Request]) -> Generator[IndexedResult, None, None]:
        return _BatchStream(self._client, requests).stream_results()


@dataclass(frozen=True)
class _PendingItem:
    anonymized: AnonymizedRequest
    message: pb.BatchRequest
    #: One for each item, so that an item that keeps losing its worker fails alone.
    retry_budget: RetryBudget


class _BatchStream:
    def __init__(self, client: Client, requests: Iterable[Request]) -> None:
        self._client, self._requests = client, enumerate(map(AnonymizedRequest, requests))
        self._retry_budget = RetryBudget(client._retry_seconds)
        self._pending: dict[str, _PendingItem] = {}
        self._send_queue: SimpleQueue[pb.BatchRequest | None] = SimpleQueue()  # read by a thread of gRPC's
        self._plugins: dict[tuple[str, ...], PluginVersion] = {}

    def stream_results(self) -> Generator[IndexedResult, None, None]:
        yield from self._queue_requests()
        while self._pending:
            try:
                with self._client._convert_rpc_errors():
                    yield from self._stream_once()
            except RetryableError as error:
                if self._pending:
                    self._client._closed.wait(self._retry_budget.compute_backoff(error))
                self._send_queue = SimpleQueue()
                for item in self._pending.values():
                    self._send_queue.put(item.message)

    def _stream_once(self) -> Generator[IndexedResult, None, None]:
        call = self._client._stub.StreamBatch(iter(self._send_queue.get, None), metadata=self._client._config.metadata)
        try:
            for response in call:
                yield from self._handle_response(response)
                yield from self._queue_requests()
                if not self._pending:
                    self._send_queue.put(None)
        finally:
            call.cancel()
            self._send_queue.put(None)
        if self._pending:
            raise StratciError("the server ended the batch before it had answered every item")

    def _queue_requests(self) -> Generator[IndexedResult, None, None]:
        while len(self._pending) < _MAX_PENDING_ITEMS and (item := next(self._requests, None)):
            index, anonymized = item
            try:
                message = pb.BatchRequest(tag=str(index), request=encode_request(anonymized))
            except InputError as error:
                yield index, error
            else:
                self._pending[message.tag] = _PendingItem(anonymized, message, RetryBudget(self._client._retry_seconds))
                self._send_queue.put(message)

    def _handle_response(self, response: pb.BatchResponse) -> Generator[IndexedResult, None, None]:
        with wrap_decode_errors():
            tag, outcome = result_from_message(response)
        if (item := self._pending.get(tag)) is None:
            raise StratciError(f"the server answered an item that was not sent, tagged {tag!r}")
        if isinstance(outcome, ItemUnavailable):
            try:
                self._client._closed.wait(item.retry_budget.compute_backoff(RetryableError(str(outcome))))
            except ServerUnavailable as error:
                outcome = error
            else:
                self._send_queue.put(item.message)
                return
        del self._pending[tag]
        self._retry_budget.reset_budget()
        if isinstance(outcome, Update):
            for plugin in outcome.plugins:  # one table of results must not mix versions
                role = outcome.estimand, plugin.kind, plugin.name
                check_same_plugins([self._plugins.setdefault(role, plugin)], [plugin])
        yield int(tag), item.anonymized.restore_outcome(outcome)
