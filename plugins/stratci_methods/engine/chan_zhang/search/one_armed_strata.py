"""The lower end of a ratio that counts strata with one arm. See "Strata with one arm" in the proofs."""

from stratci_methods.engine.chan_zhang.search.margin import create_search
from stratci_methods.engine.population.bounds.limits import compute_bennett_limit
from stratci_methods.engine.population.model import ARM_SHARE, ArmComparison, RatioComparison
from stratci_methods.engine.population.search.lower_end import LowerEndSearch
from stratci_methods.engine.work import Task


class OneArmedRatioSearch(LowerEndSearch):
    """Bounds r1 / (r0 + W) by a search for r1 / r0, and the least r1 that the treated arm's own test keeps."""

    def __init__(self, comparison: ArmComparison, level: float) -> None:
        super().__init__(comparison, level)
        self._search = create_search(RatioComparison(*comparison.arms), level)
        # Without that test, or if r0 can be 0, tiny risks are kept.
        has_limit = self._search.statistic.is_stratified and comparison.control.estimate > 0
        self._min_treated = compute_bennett_limit(comparison.treated, 1, ARM_SHARE * level) if has_limit else 0.0

    def compute_initial_bound(self) -> Task[None]:
        return self._follow_search(self._search.compute_initial_bound())

    def refine_bound(self) -> Task[None]:
        return self._follow_search(self._search.refine_bound())

    def _follow_search(self, task: Task[None]) -> Task[None]:
        for work in task:
            self._convert_ends()
            yield work
        self._convert_ends()

    def _convert_ends(self) -> None:
        search = self._search
        if search.witness is not None:
            risks = (
                float(arm.steps * arm.sizes @ p) for arm, p in zip(self.comparison.arms, search.witness, strict=True)
            )
            if (effect := float(self.comparison.compute_effect(*risks))) < self.inner:
                self.inner, self.witness = effect, search.witness
        if search.outer > 0 and self._min_treated > 0:
            self.drop_below(1 / (1 / search.outer + self.comparison.unrandomized / self._min_treated))
