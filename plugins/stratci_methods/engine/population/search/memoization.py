"""Memoizes a search's steps, so that a repeated search takes no time but reports the same bounds and work."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache
from itertools import chain, islice

from stratci_sdk import Step


def memoize_steps(key: Hashable, search: Callable[[], Iterator[Step]]) -> Iterator[Step]:
    """Yield the steps of `search`, cached by `key`. A run that goes beyond the cached steps restarts the search.

    Searches with equal keys must yield equal steps.
    """
    steps = _get_cached_steps(key)
    cached = steps.copy()
    for position, step in enumerate(chain(cached, islice(chain(search(), [None]), len(cached), None))):
        steps[position : position + 1] = [step]  # another thread may have written the same
        if step is None:
            return
        yield step


@lru_cache(maxsize=2048)
def _get_cached_steps(key: Hashable) -> list[Step | None]:
    """Return the mutable list of steps for `key`. None marks the end of the search."""
    return []
