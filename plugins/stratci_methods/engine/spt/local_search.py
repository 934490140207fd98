"""Searches for a witness by hill climbing on the approximate P-value. Each local maximum is then tested exactly."""

from random import Random

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.distributions.window import Window
from stratci_methods.engine.numerics import Complexes, Floats, Ints, sort_unique
from stratci_methods.engine.spt.enumeration import IsWitness
from stratci_methods.engine.tables.cache import CharacteristicFunctions
from stratci_methods.engine.tables.candidates import Candidates
from stratci_methods.engine.work import Task

_MAX_MOVES = 25
_PAIRS_TRIED = 200
_MAXIMA_TESTED = 4  # local maxima, the best first
_BLUR = 0.25  # of the degree: a blurred P-value has fewer local maxima


class LocalSearch:
    """A move gives two strata other tables, keeping the effect. One product scores every table as a replacement."""

    def __init__(
        self,
        strata: list[Candidates],
        functions: list[CharacteristicFunctions],
        window: Window,
        control_range: tuple[float, float] | None,
    ) -> None:
        self._strata, self._window, self._control_range = strata, window, control_range
        self._values = [
            stored.values[stored.find_rows(each.distribution_ids)]
            for each, stored in zip(strata, functions, strict=True)
        ]
        self._degree = functions[0].values.shape[1]
        self._by_effect = [np.argsort(each.effects, kind="stable") for each in strata]

    def find_witness(self, start: Ints, level: float, is_witness: IsWitness, start_count: int) -> Task[bool]:
        """Climb from the picks `start`, then from perturbations with a fixed seed. Return whether one is a witness."""
        random = Random(0)
        sharp, blurred = self._compute_weights(self._degree), self._compute_weights(max(int(_BLUR * self._degree), 4))
        maxima: dict[tuple[int, ...], float] = {}
        for attempt in range(start_count):
            picks = np.array(max(maxima, key=maxima.__getitem__)) if attempt > 1 else start
            if attempt:
                # Shifting the window favours a different lattice, and so leads to a different local maximum.
                perturbed = sharp[1] * np.exp(1j * random.uniform(-0.5, 0.5) * np.arange(1, self._degree + 1) / 16)
                picks, _ = yield from self._climb_to_maximum(picks, perturbed if attempt > 1 else blurred[1])
            picks, value = yield from self._climb_to_maximum(picks, sharp[1])
            if tuple(picks) not in maxima:
                maxima[tuple(picks)] = sharp[0] + value
                best = sorted(maxima.values())[-_MAXIMA_TESTED:]
                tables = np.array([each.tables[pick] for each, pick in zip(self._strata, picks, strict=True)])
                if sharp[0] + value >= max(best[0], 0.9 * level) and (yield from is_witness(tables)):
                    return True
        return False

    def _compute_weights(self, degree: int) -> tuple[float, Complexes]:
        """Return weights between the upper and lower bounds of `degree`, counting the observed estimate as extreme."""
        harmonics = np.arange(1, self._degree + 1)
        high, above = self._window.build_upper_bound(degree, harmonics, 0)
        low, below = self._window.build_lower_bound(degree, harmonics, 0)
        return float(0.6 * high + 0.4 * low), 0.6 * above + 0.4 * below

    def _climb_to_maximum(self, picks: Ints, weights: Complexes) -> Task[tuple[Ints, float]]:
        picks = picks.copy()
        for _ in range(_MAX_MOVES):
            current = np.array([values[pick] for values, pick in zip(self._values, picks, strict=True)])
            current = np.where(np.abs(current) < 1e-30, 1e-30, current)
            whole = weights * current.prod(axis=0)
            value = float(whole.real.sum())
            stratum, pick, gain, change, control = yield from self._score_replacements(picks, whole / current, value)
            one, other = self._select_pairs(picks, stratum, gain, change, control)
            if not len(one):
                break
            ratios = {
                i: self._values[stratum[i]][pick[i]] / current[stratum[i]] for i in {*one, *other} if stratum[i] >= 0
            }
            tried = np.array([ratios.get(i, 1.0) * ratios.get(j, 1.0) * whole for i, j in zip(one, other, strict=True)])
            values = tried.real.sum(axis=1)
            yield costs.estimate_work(overhead=150 + 5 * len(one), elements=1.5 * min(len(stratum), 600) ** 2)
            if not values.max() > value + 1e-7:
                break
            for i in one[values.argmax()], other[values.argmax()]:
                if stratum[i] >= 0:
                    picks[stratum[i]] = pick[i]
        return picks, value

    def _score_replacements(
        self, picks: Ints, others: Complexes, value: float
    ) -> Task[tuple[Ints, Ints, Floats, Ints, Ints]]:
        """Return the best table for each stratum and effect: stratum, pick, gain, and changes in effect and control."""
        parts = [(np.array([-1]), np.array([0]), np.zeros(1), np.array([0]), np.array([0]))]  # to move one alone
        for k, (each, values, order) in enumerate(zip(self._strata, self._values, self._by_effect, strict=True)):
            gains = (values @ others[k]).real[order] - value
            firsts = np.flatnonzero(np.diff(each.effects[order], prepend=each.effects[order[0]] - 1))
            peaks = np.repeat(np.maximum.reduceat(gains, firsts), np.diff(firsts, append=len(order)))
            tops = np.flatnonzero(gains == peaks)
            tops = tops[np.searchsorted(tops, firsts)]
            best = order[tops]
            changes = each.effects[best] - each.effects[picks[k]], each.controls[best] - each.controls[picks[k]]
            parts.append((np.full(len(best), k), best, gains[tops], *changes))
            yield costs.estimate_work(overhead=45, elements=0.75 * values.size)
        stratum, pick, gain, change, control = (np.concatenate(column) for column in zip(*parts, strict=True))
        return stratum, pick, gain, change, control

    def _select_pairs(
        self, picks: Ints, stratum: Ints, gain: Floats, change: Ints, control: Ints
    ) -> tuple[list[int], list[int]]:
        """Return the pairs of replacements with the largest gain that preserve the effect and stay in the box."""
        order = np.lexsort((-gain, change))
        rank = np.arange(len(order)) - np.searchsorted(change[order], change[order])
        order = order[rank < max(3, 600 // len(sort_unique(change)))][:2000]
        one, other = np.nonzero((change[order, None] == -change[order]) & (stratum[order, None] < stratum[order]))
        one, other = order[one], order[other]
        if self._control_range:
            total = sum(each.controls[pick] for each, pick in zip(self._strata, picks, strict=True))
            after = total + control[one] + control[other]
            inside = (self._control_range[0] <= after) & (after <= self._control_range[1])
            one, other = one[inside], other[inside]
        best = np.argsort(-(gain[one] + gain[other]), kind="stable")[:_PAIRS_TRIED]
        return one[best].tolist(), other[best].tolist()
