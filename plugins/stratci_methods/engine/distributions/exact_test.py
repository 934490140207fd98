"""Decides whether the exact test of the estimate keeps one choice of tables, at any size."""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.distributions import characteristic, convolution
from stratci_methods.engine.distributions.contrast import Acceptance, Contrast
from stratci_methods.engine.distributions.pairs import build_profile, compute_pair_coefficients, compute_score_gaps
from stratci_methods.engine.distributions.window import Window
from stratci_methods.engine.numerics import Floats, Ints
from stratci_methods.engine.tail_bounds.chernoff import compute_tail_extent
from stratci_methods.engine.tail_bounds.profile import bound_sinc_below
from stratci_methods.engine.work import Task, run_to_completion
from stratci_sdk import Alternative, Stratum, Table

_FIRST_DEGREE = 32
DEFAULT_DEGREES = (_FIRST_DEGREE, 256, 2048, 16384)
_MIN_SPANS_FOR_CUMULANTS = 4  # per standard deviation
_NEGLIGIBLE_MODULUS = 1e-10  # a value of the characteristic function that is not worth computing
_MAX_MICROSECONDS = 400_000  # for one degree beyond the first
_COARSE_TOLERANCE = 1e-5  # of the P-value: the same for the first brackets, which are far wider than this anyway
_MAX_COARSE_DEGREE = 256
_NARROW_BRACKET_RATIO = 1.04  # upper end over lower end
_VALUES_PER_BATCH = 1500

_StrataByTable = dict[tuple[int, tuple[int, ...]], list[int]]  # the strata that have each design and table


class ExactTest:
    """Brackets a P-value between Selberg's polynomials of rising degree, and convolves when that is cheaper.

    Proofs, "The P-value of one choice", under "Brackets": A is `span`, and `error` is the error per value.
    """

    def __init__(
        self,
        contrast: Contrast,
        degrees: Sequence[int] = DEFAULT_DEGREES,
        max_convolution_cells: int = convolution.MAX_CELLS,
    ) -> None:
        self.contrast = contrast
        self._degrees, self._max_convolution_cells = degrees, max_convolution_cells
        self.span = float(contrast.spans.max())
        self.error = sum(map(characteristic.get_rounding_allowance, contrast.allocations))
        self._design_starts = np.flatnonzero(np.diff(contrast.designs, prepend=-1))

    def compute_extent(self, variance: float, mass: float) -> float:
        """A distance beyond which at most `mass` of X lies, when Var X is at most `variance`."""
        return compute_tail_extent(variance, self.span, mass, float(self.contrast.skews.max()) / self.span)

    def build_window(self, acceptance: Acceptance, variance: float, wrapped: float) -> Window:
        return Window.from_acceptance(acceptance, self.compute_extent(variance, wrapped), wrapped)

    def is_kept(
        self, tables: Ints, acceptance: Acceptance, level: Fraction, *, is_exhaustive: bool = True
    ) -> Task[bool | None]:
        """Whether the P-value of `tables` is strictly above `level`. None if it is too close to decide at this size.

        Unless `is_exhaustive`, it is also None once the level is in the upper half of a narrow bracket.
        """
        if acceptance.is_empty:
            return True
        exact_cost = math.inf
        for cost, bracket in self._iterate_brackets(tables, acceptance, float(level)):
            if exact_cost <= cost:
                break
            lower, upper = yield from bracket
            if lower > level or upper <= level:
                return bool(lower > level)
            if not is_exhaustive and (lower + upper) / 2 < level and upper < _NARROW_BRACKET_RATIO * lower:
                return None
            exact_cost = convolution.estimate_microseconds(self.contrast, tables, self._max_convolution_cells)
        if exact_cost == math.inf:
            return None
        return (yield from convolution.p_value_exceeds(self.contrast, tables, acceptance, level))

    def bound_p_value_below(self, tables: Ints, acceptance: Acceptance, scale: float, tolerance: float) -> Task[float]:
        """A lower bound on the P-value of `tables`, which is near `scale`: within `tolerance` of it, if affordable."""
        if acceptance.is_empty:
            return 1.0
        best = 0.0
        for _, bracket in self._iterate_brackets(tables, acceptance, scale):
            lower, upper = yield from bracket
            best = max(best, lower)
            if upper <= best * (1 + tolerance):
                break
        return best

    def _iterate_brackets(
        self, tables: Ints, acceptance: Acceptance, scale: float
    ) -> Iterator[tuple[float, Task[tuple[float, float]]]]:
        """Yield tasks for successively tighter brackets of the P-value of `tables`, each with its microseconds."""
        variance = float(self.contrast.compute_variances(tables).sum())
        window = self.build_window(acceptance, variance, max(1e-5 * scale, 1e-14))
        degrees = self._degrees
        if variance > (_MIN_SPANS_FOR_CUMULANTS * self.span) ** 2:
            yield 0.0, self._bracket_by_cumulants(tables, window)
            if window.period > 2 * _FIRST_DEGREE * self.span:  # that bracket had as high a degree
                degrees = degrees[1:]
        strata: _StrataByTable = {}
        for k, (design, table) in enumerate(zip(self.contrast.designs.tolist(), tables.tolist(), strict=True)):
            strata.setdefault((design, tuple(table)), []).append(k)
        for degree in degrees:
            is_first = degree == degrees[0]
            if not is_first and degree * len(self._design_starts) > 400_000:
                return
            negligible = max(_COARSE_TOLERANCE * scale * (degree <= _MAX_COARSE_DEGREE), _NEGLIGIBLE_MODULUS)
            harmonics = np.arange(1, degree + 1)
            log_moduli = self._bound_log_modulus(tables, window.get_frequencies(harmonics))
            harmonics = harmonics[log_moduli > math.log(negligible)]
            allocations = [self.contrast.allocations[indices[0]] for indices in strata.values() if not is_first]
            cost = sum(characteristic.estimate_microseconds(allocation, len(harmonics)) for allocation in allocations)
            if cost > _MAX_MICROSECONDS:
                return
            yield cost, self._bracket_by_selberg(strata, window, degree, harmonics, negligible)

    def _bracket_by_cumulants(self, tables: Ints, window: Window) -> Task[tuple[float, float]]:
        """Bracket the P-value of `tables` from the variance and third cumulant: to about a span, in a large trial.

        Its degree keeps u A < pi. The first frequencies take the expansion of "Imaginary arguments", with an error of
        |Z| (e^radius - 1). The others are at most exp(-2 V sin^2(u A/2)/A^2), which falls with u; its value at the last
        frequency expanded joins the error per value.
        """
        variances = self.contrast.compute_variances(tables)
        profile, variance = build_profile(self.contrast, variances), np.array([variances.sum()])
        degree = int(0.49 * window.period / self.span)
        harmonics = np.arange(1, min(_FIRST_DEGREE, degree // 2) + 1)
        frequencies = window.get_frequencies(harmonics)
        expansion = profile.enclose_log_function(variance, frequencies)
        cumulant = self.contrast.compute_third_cumulants(tables).sum()
        values = np.exp(expansion.shift[0] - variance * frequencies**2 / 2 - 1j * cumulant * frequencies**3 / 6)
        errors = np.abs(values) * np.expm1(np.minimum(expansion.radius[0], 700.0))
        # Up to pi / span the bound on the modulus only falls, so the last one covers the harmonics left out.
        remainder = math.exp(-2 * variance[0] * (math.sin(frequencies[-1] * self.span / 2) / self.span) ** 2)
        yield costs.estimate_work(overhead=380 + 1.5 * len(profile.spans), rows=len(tables))
        lower, upper = (
            float(constant + (weights @ values).real + sign * np.abs(weights) @ errors)
            for sign, side in ((-1, window.build_lower_bound), (1, window.build_upper_bound))
            for constant, weights in [side(degree, harmonics, remainder + _NEGLIGIBLE_MODULUS)]
        )
        return lower, upper

    def _bracket_by_selberg(
        self, strata: _StrataByTable, window: Window, degree: int, harmonics: Ints, negligible: float
    ) -> Task[tuple[float, float]]:
        """Bracket the P-value between Selberg's polynomials of this `degree`, summing only over `harmonics`.

        The function must be at most `negligible` at the other harmonics. The strata's errors together are no larger.
        """
        values, entries = np.ones(len(harmonics), dtype=np.complex128), [*strata.items()][::-1]
        tolerance = max(negligible / (2 * len(self.contrast)), characteristic.EXACT_TOLERANCE)
        while entries and len(harmonics):  # the largest strata first, since they leave the fewest frequencies
            count = max(_VALUES_PER_BATCH // len(harmonics), 1)
            batch, entries = entries[:count], entries[count:]
            tables = np.array([table for (_, table), _ in batch])
            copies = np.array([len(indices) for _, indices in batch])
            first = [indices[0] for _, indices in batch]
            allocations, scores = [self.contrast.allocations[k] for k in first], self.contrast.scores[first]
            factors = yield from characteristic.compute_stratum_functions(
                allocations, scores, tables, window.get_frequencies(harmonics), tolerance
            )
            values *= (factors ** copies[:, None]).prod(axis=0)
            is_significant = np.abs(values) > negligible
            harmonics, values = harmonics[is_significant], values[is_significant]
        yield costs.estimate_bracket_work(len(self.contrast), len(strata), len(harmonics), len(self._design_starts))
        error = self.error + 2 * negligible
        sides = window.build_lower_bound(degree, harmonics, error), window.build_upper_bound(degree, harmonics, error)
        lower, upper = (float(constant + (weights @ values).real) for constant, weights in sides)
        return lower, upper

    def bound_moduli(self, strata: Sequence[tuple[int, Ints]], frequencies: Floats) -> Floats:
        """Bound |E exp(iuX)| over some choices. `strata` has each stratum's index and its table in each choice.

        Proofs, "The pairing inequality".
        """
        contrast, gaps, shares, angles = self.contrast, compute_score_gaps(self.contrast), [], []
        for k, tables in strata:
            shares.append(compute_pair_coefficients(Contrast([contrast.strata[k]], contrast.weights), tables))
            angles.append(np.outer(gaps[k] / 2, frequencies))
        decay = np.hstack(shares) @ (bound_sinc_below(all_angles := np.vstack(angles)) * all_angles) ** 2
        return np.asarray(np.exp(-decay.min(axis=0)))

    def _bound_log_modulus(self, tables: Ints, frequencies: Floats) -> Floats:
        """Bound log |E exp(iuX)| at `frequencies` by the pairing inequality, with the pair counts of `tables`."""
        shares = np.add.reduceat(compute_pair_coefficients(self.contrast, tables), self._design_starts).ravel()
        gaps, kinds = np.unique(compute_score_gaps(self.contrast)[self._design_starts].ravel(), return_inverse=True)
        rates = bound_sinc_below(np.outer(frequencies, gaps / 2)) ** 2 @ (np.bincount(kinds, shares) * gaps**2 / 4)
        return np.asarray(-rates * frequencies**2)


def is_kept_by_estimate_test(
    strata: Sequence[Stratum],
    tables: Sequence[Table],
    alternative: Alternative,
    level: Fraction,
    weights: tuple[int, int] = (1, 1),
) -> bool | None:
    """Whether the exact test of the contrast with these `weights` gives `tables` a P-value above `level`."""
    contrast = Contrast(strata, weights)
    choice = np.array(tables, dtype=np.int64)[contrast.given_indices]
    acceptance = Acceptance.from_contrast(contrast, int(contrast.compute_effects(choice).sum()), alternative)
    return run_to_completion(ExactTest(contrast).is_kept(choice, acceptance, level))


def sum_arm_totals(tables: Sequence[Table]) -> tuple[int, int]:
    treated, control = zip(*(table.arm_totals for table in tables), strict=True)
    return sum(treated), sum(control)


def combine_verdicts(verdicts: Iterable[bool | None]) -> bool | None:
    """The three-valued conjunction of `verdicts`, in which None is unknown."""
    distinct_verdicts = set(verdicts)
    return False if False in distinct_verdicts else None if None in distinct_verdicts else True
