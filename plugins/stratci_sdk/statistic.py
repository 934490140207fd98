"""Test statistics, for `spt` and `cpt`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from stratci_sdk.plugin import Plugin
from stratci_sdk.update import Guarantee

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Statistic(Plugin):
    """Ranks a trial's possible outcomes, the more extreme the larger, for the methods `spt` and `cpt`.

    The P-value is the probability of an outcome that ranks at least as high as the observed one, so every ranking
    gives a valid test, and the default guarantee is finite-sample. Subclass `CountStatistic` or
    `DistributionStatistic`, and register it in the hook `register_statistics`.
    """

    guarantee = Guarantee.FINITE_SAMPLE
    #: Whether the statistic also computes on arrays of `Fraction`s. Close ties are then decided exactly; otherwise
    #: values within one part in 10^9 count as tied, which is conservative.
    exact: bool = False
    #: Whether it has a signed form for one-sided tests, as each subclass describes.
    has_one_sided_form: bool = False

    def rejects_tails_up_to(self, alpha: Fraction) -> Fraction | None:
        """Return a tail bound, which lets a search drop effects without trying every table.

        It is a level such that P <= alpha whenever either tail of the estimate, from the value seen, is at most that.
        Tails include the value seen. This must hold for all tables of all trials, and at every alpha, because `cpt`
        tests many. If it is false, effects are dropped wrongly and coverage can be lost. The conformance kit looks
        for a counterexample, which does not replace a proof.

        None declares no bound. One-sided and simulated tests use no tail bound.
        """
        return None

    def keeps_tails_above(self, alpha: Fraction) -> Fraction | None:
        """Return a level such that P > alpha whenever both tails exceed it, which gives witnesses at any size.

        It is used only with `rejects_tails_up_to`. If it is false, the inner interval is too wide, and a result may be
        called settled when it is not. Effects between the two levels need every table tried, so the nearer the levels,
        the nearer a large trial comes to settling. `equal-tailed` has alpha/2 for both; `blaker` has alpha/2 and alpha.
        """
        return None


@dataclass(frozen=True)
class Outcomes:
    """Many possible outcomes of a trial. The last axis of each array is the stratum, and the arrays broadcast."""

    treated_events: NDArray[Any]
    treated_total: NDArray[Any]
    control_events: NDArray[Any]
    control_total: NDArray[Any]

    @property
    def subjects(self) -> NDArray[Any]:
        subjects: NDArray[Any] = self.treated_total + self.control_total
        return subjects

    @property
    def estimate(self) -> NDArray[Any]:
        """Each outcome's estimate of the effect, in subjects."""
        differences = self.treated_events / self.treated_total - self.control_events / self.control_total
        estimate: NDArray[Any] = (self.subjects * differences).sum(axis=-1)
        return estimate


class CountStatistic(Statistic, ABC):
    """Ranks outcomes by any function of their counts."""

    @abstractmethod
    def of_counts(self, outcomes: Outcomes, effect: int) -> NDArray[Any]:
        """Return how extreme each of `outcomes` is if `effect`, in subjects, is the true one.

        With `has_one_sided_form`, return a signed value that is positive for outcomes above the effect: a one-sided
        test uses it as it is, and a two-sided test its absolute value.
        """


class DistributionStatistic(Statistic, ABC):
    """Ranks the values of the estimate by their distribution. Its one-sided form, if any, is the signed estimate."""

    #: Whether `of_distribution` returns each value's P-value instead of a rank. Validity then rests on it.
    gives_p_values: bool = False

    @abstractmethod
    def of_distribution(self, values: NDArray[Any], probabilities: NDArray[Any]) -> NDArray[Any]:
        """Return how extreme each of `values` is, in the shape of `probabilities`.

        `values` are those of estimate minus effect, ascending. Each row of `probabilities` is one distribution,
        and may hold zeros. The rows are read-only.
        """
