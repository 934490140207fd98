"""Methods that follow a script, to show what the SDK does around a method."""

from types import SimpleNamespace

from stratci_sdk import Bounds, Interval, Method, Trial, hookimpl
from stratci_sdk.analysis import run_analysis
from stratci_sdk.registry import Registry
from stratci_sdk.request import Request

HUNDRED_SUBJECTS = Trial.from_counts([(20, 50, 15, 50)])


class ScriptedMethod(Method):
    """Yields its steps in turn, and raises any that is an exception."""

    name = "scripted"

    def __init__(self, steps=(), **declarations):
        self.steps = steps
        self.problem = None
        self.steps_taken = 0
        self.finished = False
        vars(self).update(declarations)

    def run(self, problem):
        self.problem = problem
        try:
            for step in self.steps:
                if isinstance(step, Exception):
                    raise step
                self.steps_taken += 1
                yield step
        finally:
            self.finished = True


def make_bounds(outer, inner=None, **rest):
    return Bounds(Interval(*outer), inner and Interval(*inner), **rest)


def make_hooks(*methods):
    @hookimpl
    def register_methods(register):
        for method in methods:
            register(method)

    return SimpleNamespace(register_methods=register_methods)


def make_registry(*methods):
    registry = Registry()
    registry.add_module(make_hooks(*methods), "their-package", "1.2")
    return registry


def stream_updates(method, trial=HUNDRED_SUBJECTS, cancelled=lambda: False, **fields):
    return run_analysis(Request(trial, method.name, **fields), cancelled=cancelled, registry=make_registry(method))
