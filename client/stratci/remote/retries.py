"""Which failures are retried, and the exponential backoff between attempts."""

import time
from collections.abc import Callable
from random import SystemRandom

from stratci.errors import ServerUnavailable
from stratci_sdk.errors import StratciError

_INITIAL_BACKOFF_SECONDS, _MAX_BACKOFF_SECONDS = 0.05, 1.0
_JITTER = SystemRandom()  # clients that all seed `random` alike must still retry at different times


class RetryableError(ServerUnavailable):
    """The only failure that is retried. `pushback_seconds` is the delay that the server requests."""

    def __init__(self, message: str, pushback_seconds: float = 0.0) -> None:
        super().__init__(message)
        self.pushback_seconds = pushback_seconds


class RetryBudget:
    """Allows one RPC to retry for `retry_seconds`, counted from the first failure since `reset_budget`."""

    def __init__(self, retry_seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._retry_seconds, self._clock = retry_seconds, clock
        self.reset_budget()

    def reset_budget(self) -> None:
        self._first_failure_time: float | None = None
        self._backoff = _INITIAL_BACKOFF_SECONDS

    def compute_backoff(self, error: StratciError) -> float:
        """Return the seconds to wait after `error`. Raises if it is not retryable, or the budget is spent."""
        if not isinstance(error, RetryableError):
            raise error from None
        now = self._clock()
        if self._first_failure_time is None:
            self._first_failure_time = now
        elapsed = now - self._first_failure_time
        if error.pushback_seconds >= (remaining := self._retry_seconds - elapsed):
            raise ServerUnavailable(f"{error}; retried for {elapsed:.1f} s" if elapsed else str(error)) from None
        backoff = max(error.pushback_seconds, self._backoff) * _JITTER.uniform(1, 1.5)
        self._backoff = min(2 * self._backoff, _MAX_BACKOFF_SECONDS)
        return min(backoff, remaining)
