"""The requests that are not on the cluster, and how many of them to send at once."""

import pickle
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeAlias

from stratci.remote.labels import AnonymizedRequest
from stratci_sdk.errors import PluginError, StratciError
from stratci_sdk.executor import IndexedResult
from stratci_sdk.request import Request

#: Requests with their indexes. They make one task, since a task costs Dask more than a small analysis takes.
Chunk: TypeAlias = list[tuple[int, AnonymizedRequest]]

_TARGET_CHUNK_SECONDS = 0.25
MAX_CHUNK_SIZE = 500


class Backlog:
    def __init__(self, requests: Iterable[Request]) -> None:
        self._unsent = enumerate(map(AnonymizedRequest, requests))
        self._deferred: deque[tuple[int, AnonymizedRequest]] = deque()
        self._quarantined: deque[tuple[int, AnonymizedRequest]] = deque()
        self._is_isolating = False
        self._chunk_size = 1

    def take_chunk(self, *, is_idle: bool) -> Chunk:
        """Return the next chunk. Dask fails all of a dead worker's tasks, so their requests are rerun one by one."""
        if self._quarantined or self._is_isolating:
            if not is_idle:
                return []
            self._is_isolating = bool(self._quarantined)
            if self._is_isolating:
                return [self._quarantined.popleft()]
        if self._deferred:
            return [self._deferred.popleft() for _ in range(min(self._chunk_size, len(self._deferred)))]
        return list(islice(self._unsent, self._chunk_size))

    def handle_killed_worker(self, chunk: Chunk) -> Iterator[IndexedResult]:
        if self._is_isolating:
            [(index, item)] = chunk
            problem = "crashed or ran out of memory on every Dask worker that tried it"
            yield index, PluginError(f"method {item.request.method} {problem}")
        else:
            self._quarantined += chunk

    def handle_response(self, chunk: Chunk, response: bytes | str) -> Iterator[IndexedResult]:
        if isinstance(response, str):
            raise StratciError(response)
        outcomes, seconds = pickle.loads(response)
        self._deferred += chunk[len(outcomes) :]
        target_size = int(_TARGET_CHUNK_SECONDS * len(outcomes) / max(seconds, 1e-6))
        self._chunk_size = max(1, min(target_size, 2 * self._chunk_size, MAX_CHUNK_SIZE))
        for (index, item), outcome in zip(chunk, outcomes, strict=False):
            yield index, item.restore_outcome(outcome)
