"""Merges the attempts of one request into one stream whose results only narrow.

A server keeps no state, so a broken stream is resumed by sending the request again. The same plugins take the same
steps, so the rerun is hidden until it has caught up, and from there it equals an uninterrupted stream.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import replace

from stratci.errors import ServerUnavailable
from stratci.remote.retries import RetryBudget
from stratci_sdk.errors import InputError, StratciError
from stratci_sdk.update import Interval, Notice, PluginVersion, Run, Status, StopReason, Update

_RESUMED_SHORT = Notice(
    "resumed-short",
    "The connection broke, and the second run did not get as far as the first. This is the first run's latest result.",
)


class StreamResumer:
    """Receives every update and every failure of every attempt, until `is_finished`."""

    def __init__(self, retry_budget: RetryBudget) -> None:
        self._retry_budget = retry_budget
        self._delivered: Update | None = None
        self._is_replaying = False
        self._effort_at_progress = 0.0

    @property
    def is_finished(self) -> bool:
        return self._delivered is not None and self._delivered.stop_reason is not None

    def accept_update(self, update: Update) -> Update | None:
        """Return the update to deliver for `update`, or None while a rerun is behind."""
        if self._delivered and self._is_replaying:
            check_same_plugins(self._delivered.plugins, update.plugins)
            _check_agreement(self._delivered, update)
            has_caught_up = _is_refinement(update, self._delivered)
            if update.stop_reason is None:
                if not has_caught_up or update.progress.effort_spent < self._delivered.progress.effort_spent:
                    return None
            elif not has_caught_up:
                reason = update.stop_reason if update.cut_short else StopReason.INTERRUPTED
                notices = (*self._delivered.notices, _RESUMED_SHORT)
                update = replace(self._delivered, stop_reason=reason, notices=notices)
        if self._is_progress(update):
            self._retry_budget.reset_budget()
            self._effort_at_progress = update.progress.effort_spent
        self._delivered, self._is_replaying = update, False
        return update

    def compute_backoff(self, error: StratciError) -> float:
        """As `RetryBudget.compute_backoff`. The updates that follow are taken to be a rerun's."""
        if self._is_replaying and self._delivered and isinstance(error, InputError):
            raise ServerUnavailable(f"cannot resume, because the server no longer accepts the request: {error}")
        self._is_replaying = True
        return self._retry_budget.compute_backoff(error)

    def _is_progress(self, update: Update) -> bool:
        """Return whether `update` has new bounds or twice the effort. Before any step, both occur finitely often."""
        if self._delivered is None or update.progress.effort_spent > 2 * self._effort_at_progress:
            return True
        return _get_bounds(update) != _get_bounds(self._delivered)


def check_same_plugins(previous: Iterable[PluginVersion], current: Iterable[PluginVersion]) -> None:
    old, new = set(previous), set(current)
    if old != new:
        change = f"from {_format_plugins(old - new)} to {_format_plugins(new - old)}"
        raise ServerUnavailable(f"cannot resume, because the server's plugins changed {change}; start again")


def _format_plugins(plugins: Iterable[PluginVersion]) -> str:
    names = (f"{plugin.kind} {plugin.name!r} ({plugin.distribution} {plugin.version})" for plugin in plugins)
    return ", ".join(sorted(names)) or "none"


def _check_agreement(first: Update, second: Update) -> None:
    if not (_contains_interval(first.interval, second.inner) and _contains_interval(second.interval, first.inner)):
        raise StratciError(f"cannot resume, because two runs of {first.method!r} contradict each other")


def _get_bounds(update: Update) -> tuple[object, ...]:
    return update.interval, update.inner, update.p_value, update.p_no_effect, update.confidence_set


def _is_refinement(update: Update, delivered: Update) -> bool:
    return (
        _contains_interval(delivered.interval, update.interval)
        and _contains_interval(update.inner, delivered.inner)
        and _contains_interval(delivered.p_value, update.p_value)
        and _contains_interval(delivered.p_no_effect, update.p_no_effect)
        and _keeps_decisions(update.confidence_set, delivered.confidence_set)
    )


def _contains_interval(outer: Interval | None, inner: Interval | None) -> bool:
    return inner is None or (outer is not None and outer.contains(inner))


def _keeps_decisions(runs: Sequence[Run], previous: Sequence[Run]) -> bool:
    """Return whether every effect decided in `previous` has the same status in `runs`, or has left the interval."""
    decided = [old for old in previous if old.status != Status.UNDECIDED]
    if decided and not runs:
        return False
    firsts, lasts = [run.first for run in runs], [run.last for run in runs]
    return all(
        run.status == old.status
        for old in decided
        for run in runs[bisect_left(lasts, old.first) : bisect_right(firsts, old.last)]
    )
