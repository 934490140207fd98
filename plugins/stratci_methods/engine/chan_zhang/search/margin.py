"""A margin's P-value, and the decision whether the lower end is above it, from the search for that end."""

import math
from statistics import NormalDist

from stratci_methods.engine.chan_zhang.search.binomials import PRECISION, BinomialSearch
from stratci_methods.engine.chan_zhang.search.routes import has_exact_search
from stratci_methods.engine.chan_zhang.search.score_search import ScoreSearch, create_statistic
from stratci_methods.engine.chan_zhang.search.strata import StrataSearch
from stratci_methods.engine.chan_zhang.search.witnesses import find_witnessed_p_value
from stratci_methods.engine.population.model import ArmComparison, RatioComparison
from stratci_methods.engine.work import Task

_MIN_LEVEL = 2e-17
_CLEARANCE = 0.03  # in standard errors


def create_search(comparison: ArmComparison, level: float, margin: float | None = None) -> ScoreSearch:
    return (BinomialSearch if has_exact_search(comparison) else StrataSearch)(comparison, level, margin)


class ScorePValueSearch:
    """`steps` narrows `lower` and `upper`, which bound the P-value. Values above `max_level` are not resolved."""

    def __init__(self, comparison: ArmComparison, margin: float, max_level: float) -> None:
        self.lower, self.upper = 0.0, 1.0
        self.steps = self._search_p_value(comparison, margin, max_level)

    def _search_p_value(self, comparison: ArmComparison, margin: float, max_level: float) -> Task[None]:
        statistic = create_statistic(comparison)
        if margin < comparison.compute_effect(0.0, 1.0):
            self.upper = 0.0
        elif margin >= statistic.max_effect or (
            isinstance(comparison, RatioComparison) and not comparison.treated.estimate
        ):
            self.lower = 1.0
        elif margin > statistic.min_effect:
            approximation = NormalDist().cdf(-float(statistic.compute_observed_score(margin)))
            search = create_search(comparison, max(approximation**1.5 / 10, _MIN_LEVEL), margin)
            search.max_level = min(max_level, 0.999)
            if isinstance(search, StrataSearch):
                search.witnessed_p_value = yield from find_witnessed_p_value(search, margin)
                search.level = max(search.level, search.witnessed_p_value)
            if search.level < search.max_level:
                yield from search.compute_initial_bound()
                yield from search.refine_bound()
            self.lower = search.witnessed_p_value
            if search.is_decided:
                self.upper = search.level


class ScoreDecision:
    """After `decide_margin`, `has_answer` says whether `search` has `outer` above the margin or `inner` below it.

    The search for the end stops within a tolerance of it. So that the two agree, this one answers only with that much
    clearance.
    """

    has_answer = False

    def __init__(self, comparison: ArmComparison, level: float, margin: float) -> None:
        self.search = search = create_search(comparison, level, margin)
        clearance = 1.2 * PRECISION if isinstance(search, BinomialSearch) else search.convert_errors(_CLEARANCE)
        self._is_in_range = search.statistic.min_effect < margin < search.statistic.max_effect
        search.margin, search.sufficient_effect = (comparison.decrease_effect(margin, k * clearance) for k in (-1, 1))

    def decide_margin(self) -> Task[None]:
        search = self.search
        if not self._is_in_range or search.sufficient_effect <= search.statistic.min_effect:
            return
        yield from search.compute_initial_bound()
        yield from search.refine_bound()
        self.has_answer = search.inner <= search.sufficient_effect or (search.is_decided and search.inner == math.inf)
