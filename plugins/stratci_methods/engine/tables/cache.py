"""Characteristic functions of candidate tables, kept from one effect to the next."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.distributions.characteristic import EXACT_TOLERANCE, compute_characteristic_functions
from stratci_methods.engine.distributions.contrast import Contrast
from stratci_methods.engine.numerics import Complexes, Floats, Ints, sort_unique
from stratci_methods.engine.tables.candidates import SizeLimitError
from stratci_methods.engine.work import Task

MAX_CACHED_VALUES = 12_000_000
_MAX_COPIED_VALUES = 3_000_000  # in one step, which must stay short


@dataclass(frozen=True)
class CharacteristicFunctions:
    """The functions of some distributions of one design, by ascending distribution id."""

    distribution_ids: Ints
    values: Complexes

    def find_rows(self, distribution_ids: Ints) -> Ints:
        return np.searchsorted(self.distribution_ids, distribution_ids)

    @cached_property
    def largest_moduli(self) -> Floats:
        """The maximum modulus of the functions, by frequency."""
        return np.asarray(np.abs(self.values).max(axis=0, initial=0.0))


class FunctionCache:
    """Holds at most `max_values` numbers. Strata of one design share them.

    Each is within the `tolerance`. Given the indices of the frequencies `computed`, the others have the value 0.

    Its arrays never change, so other tasks may fill or empty it between steps.
    """

    def __init__(
        self,
        contrast: Contrast,
        frequencies: Floats,
        tolerance: float = EXACT_TOLERANCE,
        computed: Ints | None = None,
        *,
        max_values: int = MAX_CACHED_VALUES,
    ) -> None:
        self._contrast, self.frequencies, self.tolerance, self._computed = contrast, frequencies, tolerance, computed
        self.max_values = max_values
        self._designs: dict[int, CharacteristicFunctions] = {}

    def get_functions(self, requests: list[tuple[int, Ints]]) -> Task[list[CharacteristicFunctions]]:
        """For each (stratum, distribution ids) in `requests`, functions that include those distributions."""
        by_design: dict[int, tuple[int, list[Ints]]] = {}
        for k, ids in requests:
            by_design.setdefault(int(self._contrast.designs[k]), (k, []))[1].append(ids)
        needed = {design: (k, sort_unique(np.concatenate(ids))) for design, (k, ids) in by_design.items()}
        count = sum(len(ids) for _, ids in needed.values())
        yield costs.estimate_work(overhead=20 * len(needed), lookups=sum(len(ids) for _, ids in requests))
        if count * len(self.frequencies) > self.max_values:
            raise SizeLimitError
        cached_count = sum(len(cached.distribution_ids) for cached in self._designs.values())
        if (count + cached_count) * len(self.frequencies) > self.max_values:
            self._designs = {}
        # Other tasks may use the cache between steps, so the result is collected separately.
        found = {}
        for design, (k, ids) in needed.items():
            found[design] = self._designs[design] = yield from self._extend_functions(self._designs.get(design), k, ids)
        return [found[int(self._contrast.designs[k])] for k, _ in requests]

    def _extend_functions(
        self, cached: CharacteristicFunctions | None, k: int, distribution_ids: Ints
    ) -> Task[CharacteristicFunctions]:
        new = distribution_ids
        if cached is not None:
            new = np.setdiff1d(distribution_ids, cached.distribution_ids, assume_unique=True)
        if cached is not None and not len(new):
            return cached
        if (
            cached is not None
            and (len(cached.distribution_ids) + len(new)) * len(self.frequencies) > _MAX_COPIED_VALUES
        ):
            cached, new = None, distribution_ids
        allocation, scores = self._contrast.allocations[k], self._contrast.scores[k]
        tables = self._contrast.decode_distributions(new, k)
        frequencies = self.frequencies if self._computed is None else self.frequencies[self._computed]
        values = yield from compute_characteristic_functions(allocation, scores, tables, frequencies, self.tolerance)
        if self._computed is not None:
            values, computed = np.zeros((len(tables), len(self.frequencies)), dtype=np.complex128), values
            values[:, self._computed] = computed
        if cached is None:
            return CharacteristicFunctions(new, values)
        yield costs.estimate_work(overhead=30, elements=2 * (values.size + cached.values.size))
        indices = cached.find_rows(new)
        values = np.insert(cached.values, indices, values, axis=0)
        return CharacteristicFunctions(np.insert(cached.distribution_ids, indices, new), values)
