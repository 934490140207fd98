"""The plugin under test, and analyses that use it."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, TypeVar

from stratci_sdk.analysis import bounds_to_update
from stratci_sdk.combiner import Combiner
from stratci_sdk.conformance._watchdog import PluginTimeout, run_with_timeout
from stratci_sdk.errors import InputError
from stratci_sdk.method import Bounds, Method, Step, Work, should_stop_early
from stratci_sdk.plan import Plan, make_plan
from stratci_sdk.plugin import Plugin
from stratci_sdk.registry import Registry, load_registry
from stratci_sdk.request import Request
from stratci_sdk.statistic import Statistic
from stratci_sdk.threads import limit_blas_threads
from stratci_sdk.trial import COUNT_FIELDS, Trial

_T = TypeVar("_T")
_PROBE_TRIAL = Trial.from_counts([(3, 6, 1, 5), (2, 4, 2, 5)])


@dataclass(frozen=True)
class Candidate:
    plugin: Plugin
    registry: Registry
    #: The fields of a request that bring the plugin into use, for each method that it is tried with.
    settings: tuple[Mapping[str, Any], ...]
    missing_is_event: bool | None
    #: The CPU timeout of one analysis.
    max_cpu_seconds: float = 5.0
    #: The CPU time limit of one step: four times what the contract allows, for slow machines.
    max_step_seconds: float = 1.0

    @classmethod
    def from_plugin(cls, plugin: Plugin, options: Mapping[str, object], missing_is_event: bool | None) -> Candidate:
        registry = load_registry().copy_with_plugin(plugin)
        settings: list[dict[str, Any]]
        if isinstance(plugin, Method):
            settings = [{"method": plugin.name, "estimand": plugin.estimand, "options": options}]
        elif isinstance(plugin, Statistic):
            settings = [{"method": name, "options": {**options, "statistic": plugin.name}} for name in ("spt", "cpt")]
        elif isinstance(plugin, Combiner):
            settings = [{"method": "cpt", "options": {**options, "combiner": plugin.name}}]
        else:
            settings = [{"method": "spt", "missing": plugin.name, "options": options}]
        candidate = cls(plugin, registry, tuple(settings), missing_is_event)
        candidate._check_options()
        return candidate

    def make_requests(self, trial: Trial, **fields: Any) -> list[Request]:
        """Return a request for `trial` with each method. With one stratum `cpt` equals `spt`, so it is skipped."""
        return [Request(trial, **base, **fields) for base in self.settings[: len(trial.strata)]]

    def get_configured(self, option: str) -> Any:
        """Return the statistic or combiner that a method receives as `option`."""
        return make_plan(self.make_requests(_PROBE_TRIAL)[0], self.registry).problem.options[option]

    def run_plan(self, request: Request, action: Callable[[Plan], _T]) -> _T | None:
        """Return `action(plan)`, or None if the plugin refuses `request`. Any other exception or a hang fails."""
        try:
            with limit_blas_threads():  # once, which is quicker than for each step
                return run_with_timeout(lambda: action(make_plan(request, self.registry)), self.max_cpu_seconds)
        except InputError:
            return None
        except PluginTimeout as error:
            raise AssertionError(
                f"it was still running after {error}. Yield Work, priced at 0.2 for a second, four times a second or "
                f"more.\n{format_reproduction(request)}"
            ) from None
        except Exception as error:
            raise AssertionError(f"{error}\n{format_reproduction(request)}") from error

    def collect_steps(self, request: Request, *, until_settled: bool = False) -> list[tuple[Step, float]]:
        """Return each step within the effort of `request`, with its CPU seconds. Empty if refused."""

        def take_steps(plan: Plan) -> list[tuple[Step, float]]:
            steps, spent, before = [], 0.0, time.thread_time()
            for step in plan.run(plan.problem):
                steps.append((step, time.thread_time() - before))
                spent, before = spent + (step.effort if isinstance(step, Work) else 0.0), time.thread_time()
                is_settled = until_settled and isinstance(step, Bounds) and bounds_to_update(plan, step).settled
                if spent >= request.effort or should_stop_early(step, request.effort) or is_settled:
                    break
            return steps

        return self.run_plan(request, take_steps) or []

    def _check_options(self) -> None:
        """Raise for an invalid option, which would have every request refused and so pass most checks."""
        request = self.make_requests(_PROBE_TRIAL)[0]
        try:
            make_plan(request, self.registry)
        except InputError as error:
            if error.field.startswith("options"):
                raise
        except Exception as error:
            raise AssertionError(f"{error}\n{format_reproduction(request)}") from error


def list_count_rows(trial: Trial) -> list[tuple[int, ...]]:
    return list(map(attrgetter(*COUNT_FIELDS[: 6 if trial.missing else 4]), trial.strata))


def format_reproduction(request: Request) -> str:
    """Return the Python call that repeats `request`."""
    default = Request(request.trial, method="")
    names = "method", "estimand", "confidence", "alternative", "missing", "options", "effort"
    given = {name: value for name in names if (value := getattr(request, name)) != getattr(default, name)}
    fields = ", ".join(f"{name}={str(value) if isinstance(value, str) else value!r}" for name, value in given.items())
    return f"To repeat: stratci.interval(stratci.Trial.from_counts({list_count_rows(request.trial)}), {fields})"
