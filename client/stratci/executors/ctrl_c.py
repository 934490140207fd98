"""Signal handlers with which Ctrl-C stops a search without truncating the output."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")

# A double press, or a wrapper that forwards the signal, must not discard the result.
_DEBOUNCE_SECONDS = 1.0


class CtrlCHandler:
    """While installed, the first signal only sets `was_pressed`. A later one raises `KeyboardInterrupt` as usual."""

    _SIGNALS: tuple[signal.Signals, ...] = (signal.SIGINT,)

    def __init__(self) -> None:
        self._first_signal_time: float | None = None
        self._raises_immediately = False

    @property
    def was_pressed(self) -> bool:
        return self._first_signal_time is not None

    @contextmanager
    def install_handlers(self) -> Iterator[None]:
        """Handle the signals within the block, if this is the main thread."""
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in self._SIGNALS:
                    # A background job, for example, must keep ignoring SIGINT.
                    if number != signal.SIGINT or signal.getsignal(number) is signal.default_int_handler:
                        stack.callback(signal.signal, number, signal.signal(number, self._handle_signal))
            yield

    @contextmanager
    def raise_immediately(self) -> Iterator[None]:
        """Make the first signal raise within the block, for a wait that cannot poll `was_pressed`."""
        self._raises_immediately = True
        try:
            if self.was_pressed:
                raise KeyboardInterrupt
            yield
        finally:
            self._raises_immediately = False

    def iterate_interruptibly(self, items: Iterator[_Item]) -> Iterator[_Item]:
        """Yield `items`. A signal raises while one is awaited, but never while the caller processes one."""
        while True:
            with self.raise_immediately():
                item = next(items, None)
            if item is None:
                return
            yield item

    def _handle_signal(self, *_: object) -> None:
        if self._first_signal_time is None:
            self._first_signal_time = time.monotonic()
            if self._raises_immediately:
                raise KeyboardInterrupt
        elif time.monotonic() - self._first_signal_time > _DEBOUNCE_SECONDS:
            raise KeyboardInterrupt


class TerminationHandler(CtrlCHandler):
    """Also treats SIGTERM, by which a workflow engine stops a job, as Ctrl-C."""

    _SIGNALS = (signal.SIGINT, signal.SIGTERM)
