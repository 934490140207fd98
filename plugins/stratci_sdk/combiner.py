"""Combining functions, for `cpt`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

from stratci_sdk.plugin import Plugin

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


class Combiner(Plugin, ABC):
    """Scores each stratum's P-value. The combined P-value is above alpha when the scores sum past a threshold.

    Register it in the hook `register_combiners`. This example is Bonferroni's rule, which is valid because each of K
    valid P-values is at most alpha/K with probability at most alpha/K.

    ```python
    import math

    from stratci_sdk import Combiner, Guarantee, hookimpl


    class Bonferroni(Combiner):
        name = "bonferroni"
        summary = "The smallest P-value, times the number of strata."
        guarantee = Guarantee.FINITE_SAMPLE
        uses_least_score = True

        def scores(self, log_p_values):
            return log_p_values

        def threshold(self, alpha, strata):
            return math.log(alpha / strata)

        def break_tie(self, p_values, alpha):
            return min(p_values) * len(p_values) > alpha


    @hookimpl
    def register_combiners(register):
        register(Bonferroni())
    ```
    """

    #: Whether the minimum of the scores must exceed the threshold, instead of their sum.
    uses_least_score: bool = False

    @abstractmethod
    def scores(self, log_p_values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the score of each of `log_p_values`, by a nondecreasing function of P.

        It may be +inf at P = 1, which then outweighs all other strata.
        Logs keep the precision at both ends: 1 - P is `-expm1(log_p_values)`.
        """

    @abstractmethod
    def threshold(self, alpha: Fraction, strata: int) -> float:
        """Return the score at which the combination of `strata` P-values equals `alpha`, to at least 11 digits."""

    def break_tie(self, p_values: Sequence[Fraction], alpha: Fraction) -> bool | None:  # optional
        """Return whether the combination of `p_values` exceeds `alpha`, when the scores are too near the threshold.

        None leaves the effect undecided, and so inside the interval.
        """
        return None
