"""Runs code with a timeout, so that a plugin that hangs fails its test and does not stall it."""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_T = TypeVar("_T")

#: The timeout for code that blocks. The main limit is `max_cpu_seconds`, so that a busy machine causes no failure.
MAX_WALL_SECONDS = 60.0


class PluginTimeout(BaseException):
    """Not an `Exception`, which the plugin might catch."""


def run_with_timeout(function: Callable[[], _T], max_cpu_seconds: float) -> _T:
    result: Future[_T] = Future()

    def run_function() -> None:
        try:
            result.set_result(function())
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=run_function, daemon=True)
    cpu_limit, wall_limit = time.process_time() + max_cpu_seconds, time.monotonic() + MAX_WALL_SECONDS
    thread.start()
    try:
        while not result.done():
            if time.process_time() > cpu_limit:
                raise PluginTimeout(f"{max_cpu_seconds:g} seconds of computing")
            if time.monotonic() > wall_limit:
                raise PluginTimeout(f"{MAX_WALL_SECONDS:g} seconds")
            thread.join(0.05)
    finally:
        # It stops at its next line of Python, unless that is in a finalizer or callback, whose errors are ignored.
        for _ in range(10):
            if result.done():
                break
            thread_id = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread_id, ctypes.py_object(PluginTimeout))
            thread.join(0.2)
    return result.result()
