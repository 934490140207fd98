"""What the search bounds, computed by counting allocations. Nothing here calls the search, except to build its input.

X is the estimate minus the effect. Its values are whole numbers, in units of 1 / scale, so that ties are exact.
"""

import math
from fractions import Fraction
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from stratci_methods.engine.distributions.contrast import Box, Contrast
from stratci_sdk import Alternative, Stratum
from tests.reference.counts import Counts, enumerate_tables


def is_extreme(values, seen, alternative):
    if alternative == Alternative.TWO_SIDED:
        return abs(values) >= abs(seen)
    return values >= seen if alternative == Alternative.GREATER else values <= seen


class ExactDistribution(NamedTuple):
    """Ascending values of X. The ways count allocations, exactly while there are fewer than 2^53."""

    values: np.ndarray
    ways: np.ndarray
    scale: int

    @classmethod
    def from_ways(cls, values, ways, scale):
        distinct, place = np.unique(values[ways > 0], return_inverse=True)
        return cls(distinct, np.bincount(place, ways[ways > 0]), scale)

    @property
    def points(self):
        return self.values / self.scale

    @property
    def probabilities(self):
        return self.ways / self.ways.sum()

    def compute_moment(self, power):
        return self.probabilities @ self.points**power

    def compute_mgf(self, nodes):
        return self.probabilities @ np.exp(np.outer(self.points, nodes))

    def sum_probability(self, flags):
        return self.ways[flags].sum() / self.ways.sum()

    def plus(self, other):
        values, probabilities = (
            np.add.outer(self.values, other.values),
            np.outer(self.probabilities, other.probabilities),
        )
        return ExactDistribution.from_ways(values, probabilities, self.scale)

    def times(self, copies):
        """The distribution of the sum of independent copies."""
        if copies == 1:
            return self
        step = max(int(np.gcd.reduce(self.values - self.values[0])), 1)
        probabilities = reduce(
            np.convolve, [np.bincount((self.values - self.values[0]) // step, self.probabilities)] * copies
        )
        return ExactDistribution.from_ways(
            copies * self.values[0] + step * np.arange(len(probabilities)), probabilities, self.scale
        )


@cache
def _ways_to_draw(size, treated, subjects):
    if subjects <= 1000:
        return np.array([float(math.comb(size, drawn)) for drawn in range(size + 1)])
    # The coefficients would overflow. These differ by a factor that is the same for every allocation.
    ways = binom.pmf(np.arange(size + 1), size, treated / subjects)
    return np.where(ways > 1e-60, ways, 0.0)


@cache
def get_stratum_distribution(table, treated, weights, scale):
    """Goes through the numbers of each kind of subject that can be treated."""
    subjects, (both, treated_only, control_only, _) = sum(table), table
    ways = [_ways_to_draw(size, treated, subjects) for size in table]
    i, j, k = np.ix_(*(np.flatnonzero(kind[: treated + 1]) for kind in ways[:3]))
    rest = np.append(ways[3], 0.0)[np.clip(treated - i - j - k, -1, len(ways[3]))]
    treated_estimate = scale * subjects // treated * (i + j)
    control_estimate = scale * subjects // (subjects - treated) * (both - i + control_only - k)
    values = weights[0] * (treated_estimate - scale * (both + treated_only))
    values = values - weights[1] * (control_estimate - scale * (both + control_only))
    return ExactDistribution.from_ways(values, ways[0][i] * ways[1][j] * ways[2][k] * rest, scale)


class Case:
    """A trial and the weights of a contrast. Arrays about choices of tables have one axis for each stratum."""

    def __init__(self, rows, weights=(1, 1)):
        self.rows = sorted((Counts(*row) for row in rows), key=lambda row: (row.size, row.treated))
        self.weights = weights
        self.scale = math.lcm(*(arm for row in self.rows for arm in (row.treated, row.controls)))

    def __repr__(self):
        shown = "+".join("{}of{},{}of{}".format(*row) for row in self.rows[:4])
        return f"{shown}{'...' if len(self.rows) > 4 else ''}@{self.weights[0]}:{self.weights[1]}"

    @cached_property
    def contrast(self):
        contrast = Contrast([Stratum(*row) for row in self.rows], self.weights)
        assert [Counts.of(stratum) for stratum in contrast.strata] == self.rows
        return contrast

    @cached_property
    def estimate(self):
        treated = sum(Fraction(row.size * row.treated_events, row.treated) for row in self.rows)
        control = sum(Fraction(row.size * row.control_events, row.controls) for row in self.rows)
        return self.weights[0] * treated - self.weights[1] * control

    def seen(self, effect):
        return int(self.scale * (self.estimate - int(effect)))

    def effect_of(self, choice):
        both, treated_only, control_only, _ = np.sum(choice, axis=0).tolist()
        return self.weights[0] * (both + treated_only) - self.weights[1] * (both + control_only)

    def get_stratum_distribution(self, k, table):
        return get_stratum_distribution(tuple(map(int, table)), self.rows[k].treated, self.weights, self.scale)

    def get_distribution(self, choice):
        """The distribution of one choice of tables, at any size."""
        strata = [(tuple(map(int, table)), row.treated) for table, row in zip(choice, self.rows, strict=True)]
        distributions = (
            get_stratum_distribution(*one, self.weights, self.scale).times(strata.count(one))
            for one in dict.fromkeys(strata)
        )
        return reduce(ExactDistribution.plus, distributions)

    def p_value(self, choice, alternative):
        distribution = self.get_distribution(choice)
        return distribution.sum_probability(
            is_extreme(distribution.values, self.seen(self.effect_of(choice)), alternative)
        )

    @cached_property
    def tables(self):
        """Each stratum's compatible tables. An arm with no weight has no unseen events, which would change nothing."""
        return [
            [
                table
                for table in sorted(enumerate_tables(row))
                if (self.weights[0] or table[0] + table[1] == row.treated_events)
                and (self.weights[1] or table[0] + table[2] == row.control_events)
            ]
            for row in self.rows
        ]

    @cached_property
    def distributions(self):
        return [[self.get_stratum_distribution(k, table) for table in tables] for k, tables in enumerate(self.tables)]

    def choice(self, index):
        return np.array([tables[i] for tables, i in zip(self.tables, index, strict=True)])

    def index(self, choice):
        """Fails unless every table is compatible."""
        return tuple(tables.index(tuple(table)) for tables, table in zip(self.tables, choice.tolist(), strict=True))

    def summed(self, of_table):
        return reduce(np.add.outer, [np.array([of_table(k, t) for t in ts]) for k, ts in enumerate(self.tables)])

    @cached_property
    def treated_totals(self):
        return self.summed(lambda _, table: table[0] + table[1])

    @cached_property
    def control_totals(self):
        return self.summed(lambda _, table: table[0] + table[2])

    @cached_property
    def effects(self):
        return self.weights[0] * self.treated_totals - self.weights[1] * self.control_totals

    @cached_property
    def variances(self):
        return self.summed(lambda k, table: self.get_stratum_distribution(k, table).compute_moment(2))

    @cached_property
    def third_cumulants(self):
        return self.summed(lambda k, table: self.get_stratum_distribution(k, table).compute_moment(3))

    def largest_p_values(self, alternative, box=None):
        ways, inside = self.extreme_ways(alternative), self.inside(box)
        return {
            effect: Fraction(int(ways[inside & (self.effects == effect)].max()), self.allocations)
            for effect in np.unique(self.effects[inside]).tolist()
        }

    def check_witness(self, hypotheses, effect, witness):
        index = self.index(witness)
        assert self.effects[index] == effect
        assert self.inside(hypotheses.box)[index]
        assert int(self.extreme_ways(hypotheses.alternative)[index]) > hypotheses.alpha * self.allocations

    @cached_property
    def fingerprints(self):
        """A number for each choice, equal for choices whose strata have the same distributions in some order."""
        generator, marks = np.random.default_rng(0), {}

        def mark(k, table):
            distribution = self.get_stratum_distribution(k, table)
            return marks.setdefault(
                (distribution.values.tobytes(), distribution.ways.tobytes()), generator.integers(2**58)
            )

        return self.summed(mark)

    @cached_property
    def stratum_caps(self):
        return np.array(
            [
                max(distribution.compute_moment(2) for distribution in distributions)
                for distributions in self.distributions
            ]
        )

    def inside(self, box):
        if box is None:
            return np.ones(self.effects.shape, dtype=bool)
        treated, control = self.treated_totals, self.control_totals
        return (treated == np.clip(treated, *box.treated)) & (control == np.clip(control, *box.control))

    def random_box(self, seed):
        """The smallest box that holds two choices."""
        corners = np.random.default_rng(seed).integers(self.effects.size, size=2)
        return Box(*(tuple(sorted(arm.flat[corners].tolist())) for arm in (self.treated_totals, self.control_totals)))

    def compute_mgf(self, nodes):
        """E exp(sX), by flattened choice and node."""
        strata = (
            np.array([distribution.compute_mgf(nodes) for distribution in distributions])
            for distributions in self.distributions
        )
        return reduce(lambda first, second: (first[:, None] * second).reshape(-1, len(nodes)), strata)

    @cached_property
    def allocations(self):
        count = math.prod(math.comb(row.size, row.treated) for row in self.rows)
        assert count < 2**53
        return count

    @cached_property
    def _supports(self):
        return [
            np.unique(np.concatenate([distribution.values for distribution in distributions]))
            for distributions in self.distributions
        ]

    @cached_property
    def values(self):
        """X, with one axis for each stratum's own value."""
        return reduce(np.add.outer, self._supports)

    @cached_property
    def _ways(self):
        matrices = []
        for distributions, support in zip(self.distributions, self._supports, strict=True):
            matrices.append(np.zeros((len(distributions), len(support))))
            for row, distribution in zip(matrices[-1], distributions, strict=True):
                row[np.searchsorted(support, distribution.values)] = distribution.ways
        return matrices

    def ways(self, flags):
        """For every choice, the number of allocations under which X is one of the flagged `values`."""
        return reduce(lambda counts, ways: np.tensordot(counts, ways, (0, 1)), self._ways, flags.astype(float))

    def extreme_ways(self, alternative):
        """For every choice, its P-value for its own effect, times `allocations`."""
        return _extreme_ways(self, alternative)


@cache
def _extreme_ways(case, alternative):
    ways = np.zeros(case.effects.shape, dtype=np.int64)
    for effect in np.unique(case.effects):
        own = case.effects == effect
        ways[own] = case.ways(is_extreme(case.values, case.seen(effect), alternative))[own]
    return ways
