"""What a plugin author imports. The names listed here are public; the modules beneath are not."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stratci_sdk.combiner import Combiner
from stratci_sdk.context import TrialContext
from stratci_sdk.errors import InputError, PluginError, StratciError
from stratci_sdk.estimands import Estimand
from stratci_sdk.hookspecs import hookimpl
from stratci_sdk.method import Bounds, Method, Problem, Step, Work, interleave
from stratci_sdk.plugin import Option
from stratci_sdk.policy import MissingPolicy
from stratci_sdk.request import Alternative
from stratci_sdk.statistic import CountStatistic, DistributionStatistic, Outcomes, Statistic
from stratci_sdk.tables import Table, compatible_tables
from stratci_sdk.trial import Stratum, Trial, estimate_arm_totals
from stratci_sdk.update import Guarantee, Interval, Notice, Risks, Run, Status, Target, Update, Witnesses

if TYPE_CHECKING:
    from stratci_sdk.allocation import Allocation

__all__ = [
    "Allocation",
    "Alternative",
    "Bounds",
    "Combiner",
    "CountStatistic",
    "DistributionStatistic",
    "Estimand",
    "Guarantee",
    "InputError",
    "Interval",
    "Method",
    "MissingPolicy",
    "Notice",
    "Option",
    "Outcomes",
    "PluginError",
    "Problem",
    "Risks",
    "Run",
    "Statistic",
    "Status",
    "Step",
    "StratciError",
    "Stratum",
    "Table",
    "Target",
    "Trial",
    "TrialContext",
    "Update",
    "Witnesses",
    "Work",
    "compatible_tables",
    "estimate_arm_totals",
    "hookimpl",
    "interleave",
]


def __getattr__(name: str) -> Any:
    # Only the allocation needs NumPy, which a remote client should not wait for.
    if name == "Allocation":
        return import_module("stratci_sdk.allocation").Allocation
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
