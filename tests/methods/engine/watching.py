"""Helpers that record a search's calls and check its intermediate states."""

from itertools import chain

from stratci_sdk import Status


def spy(monkeypatch, owner, name):
    """The arguments of each call from now on. The calls still go through."""
    calls, original = [], getattr(owner, name)

    def recording(*arguments, **keywords):
        calls.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, recording)
    return calls


def statuses(confidence_set):
    runs = confidence_set.list_runs(confidence_set.first, confidence_set.last)
    return {effect: run.status for run in runs for effect in range(run.first, run.last + 1)}


def follow(search, tasks, kept):
    """Finish the tasks. Wherever they could have been stopped, the set agrees with the effects truly kept."""
    checked = None
    for task in tasks:
        for _ in chain(task, [None]):
            if checked != (checked := search.driver.confidence_set.change_count):
                for effect, status in statuses(search.driver.confidence_set).items():
                    assert status != (Status.DROPPED if effect in kept else Status.KEPT), effect
                assert all(
                    search.driver.confidence_set.outer[0] <= effect <= search.driver.confidence_set.outer[1]
                    for effect in kept
                )
    return set(statuses(search.driver.confidence_set).values())
