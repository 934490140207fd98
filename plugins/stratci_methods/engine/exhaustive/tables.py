"""A stratum's compatible tables, the distribution of its outcome under each, and the interface of a screen."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from stratci_methods.engine import costs
from stratci_methods.engine.distributions.contrast import Contrast
from stratci_methods.engine.numerics import Floats, Ints, expand_counts
from stratci_methods.engine.work import Task
from stratci_sdk import Allocation, Stratum, Table, Work


class StratumTables:
    """An outcome is a *cell*, numbered treated events * (controls + 1) + control events."""

    def __init__(self, stratum: Stratum) -> None:
        self.stratum, self.allocation = stratum, Allocation.of(stratum)
        self.cells = (stratum.treated_total + 1) * (stratum.control_total + 1)
        self.min_effect, self.max_effect = stratum.effect_range
        #: The usual cost of one table's distribution, in microseconds.
        self.unit_microseconds = costs.estimate_table_distribution_time(stratum.subjects)
        self._contrast = Contrast([stratum])

    @cached_property
    def counts(self) -> Floats:
        """The number of tables with each effect, from `min_effect`."""
        effects = range(self.min_effect, self.max_effect + 1)
        return np.array([self._get_ranges(effect)[2].sum() for effect in effects], dtype=float)

    def list_tables(self, effect: int) -> Ints:
        """Return the tables with `effect` by falling variance, so that the likeliest witnesses come first."""
        controls, min_both, counts = self._get_ranges(effect)
        owners, extra = expand_counts(counts)
        both, control = min_both[owners] + extra, controls[owners]
        neither = self.stratum.subjects - 2 * control - effect + both
        tables = np.column_stack([both, control + effect - both, control - both, neither])
        return tables[np.argsort(-self._contrast.compute_variances(tables, 0), kind="stable")]

    def get_events(self, cells: Ints) -> tuple[Ints, Ints]:
        return np.divmod(cells, self.stratum.control_total + 1)

    def compute_distributions(self, tables: Ints, columns: Ints) -> Floats:
        """Return the distribution under each of `tables`. Each cell's probability is added to its one of `columns`."""
        treated, width = self.stratum.treated_total, self.stratum.control_total + 1
        steps, ways = (width - 1, width, -1, 0), self._binomials
        distributions = np.empty((len(tables), int(columns.max()) + 1))
        for distribution, table in zip(distributions, tables.tolist(), strict=True):
            *free, last = sorted(range(4), key=table.__getitem__)
            # The numbers treated of the three rarest kinds of subject fix that of the fourth.
            weights, rest, cells = np.ones(1), np.array([treated]), np.array([table[0] + table[2]])
            for kind in free:
                drawn = np.arange(min(table[kind], treated) + 1)[:, None]
                weights = (ways[table[kind], drawn] * weights).ravel()
                rest, cells = (rest - drawn).ravel(), (cells + (steps[kind] - steps[last]) * drawn).ravel()
            weights *= ways[table[last]].take(rest)
            outcome_columns = columns.take(cells + steps[last] * treated, mode="clip")
            distribution[:] = np.bincount(outcome_columns, weights, len(distribution))
        return distributions / float(self.allocation.count)

    def count_allocations(self, table: Ints, columns: Ints) -> NDArray[Any]:
        """Return the distribution under `table` exactly, as a number of allocations for each of `columns`."""
        ways = np.zeros(int(columns.max()) + 1, dtype=object)
        for (treated, control), count in self.allocation.ways(Table(*table.tolist())).items():
            ways[columns[treated * (self.stratum.control_total + 1) + control]] += count
        return ways

    @cached_property
    def _binomials(self) -> Floats:
        """Rows end in zeros, for the negative numbers that index them from the end."""
        size = self.stratum.subjects
        ways = np.zeros((size + 1, 2 * size + 2))
        for total in range(size + 1):
            ways[total, : total + 1] = [float(math.comb(total, drawn)) for drawn in range(total + 1)]
        return ways

    def _get_ranges(self, effect: int) -> tuple[Ints, Ints, Ints]:
        """Return the control totals that allow `effect` and, for each, the least `both` and the number of tables."""
        treated, control = self.stratum.treated_arm_range, self.stratum.control_arm_range
        controls = np.arange(max(control[0], treated[0] - effect), min(control[1], treated[1] - effect) + 1)
        min_both = self._contrast.compute_min_both(controls + effect, controls, 0)
        max_both = self._contrast.build_widest_tables(controls + effect, controls, 0)[:, 0]
        return controls, min_both, max_both - min_both + 1


@dataclass(frozen=True)
class ChoiceQuery:
    """Selects the choices with `effect` and a control total in `control` whose P-value may be above `level()`."""

    effect: int
    control: tuple[int, int]
    #: It may rise between batches.
    level: Callable[[], Fraction]


@dataclass(frozen=True)
class ChoiceBatch:
    """Choices of tables, with shape (choices, strata, 4), and a bracket on the P-value of each."""

    choices: Ints
    lower: Floats
    upper: Floats


class ChoiceScreen(Protocol):
    def estimate_microseconds(self) -> float:
        """Estimate the time to examine every effect. Infinite if that would not fit in memory."""

    def iterate_batches(self, query: ChoiceQuery) -> Iterator[Work | ChoiceBatch]:
        """Yield every choice that `query` selects, or one with the same P-value, and possibly others."""

    def compute_p_value(self, choice: Ints, effect: int) -> Task[Fraction]: ...
