"""One stratum's maximum P-value at each effect under the exact test of the estimate, tightened on demand."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.cpt import hahn
from stratci_methods.engine.cpt.p_value_curve import PValueCurve, compute_log_floor
from stratci_methods.engine.cpt.rule import Scores
from stratci_methods.engine.cpt.screen import SelbergScreen, TableRuns
from stratci_methods.engine.distributions.contrast import Contrast
from stratci_methods.engine.distributions.direct_sums import DirectSums
from stratci_methods.engine.distributions.exact_test import ExactTest
from stratci_methods.engine.numerics import Flags, Floats, Ints
from stratci_methods.engine.spt.hypotheses import Hypotheses
from stratci_methods.engine.work import Task
from stratci_sdk import Alternative, Stratum, Table

_RUNS_PER_BATCH = 50_000
_GUESS_LOG_RANGE = 3.0
_LOG_NEGLIGIBLE = -10.0  # a P-value that the expansion leaves until it is needed
_SAMPLE_SIZE = 200  # tables, from which a screen's time is judged
_FINENESSES = 3, 12  # of the later screens
_MAX_PRECISE_SUBJECTS = 1000  # subjects; beyond this the counts of allocations overflow
_MAX_PRECISE_CELLS = 3e7
_PRECISION = 1e-12  # relative, of a log P-value from `refine_precision`


@dataclass(frozen=True)
class CurveLimits:
    """The thresholds by which an `EstimateCurve` chooses its algorithms. They affect only width and speed."""

    max_enumerated: int = 22  # subjects; up to here, summing every table costs less than a certificate
    max_screen_only: int = 110  # subjects; up to here, so does screening every table
    min_expanded: int = 12  # subjects; from here to `max_expanded`, Hahn's expansion is the cheapest
    max_expanded: int = 105
    max_listed: int = 2500  # subjects; beyond this the tables are never listed
    min_error_multiple: float = 1e4  # a P-value from the expansion under this multiple of its error is recomputed
    effects_per_batch: int = 32  # in one certificate
    max_unsummed: int = 600_000  # tables
    max_sum_microseconds: float = 5000  # for one table's direct sum
    rescreen_microseconds: float = 10_000  # of pending direct sums, above which a finer screen is tried

    def can_compute_all_entries(self, stratum: Stratum, rule: Scores) -> bool:
        return stratum.subjects <= self.max_enumerated or self.uses_expansion(stratum, rule)

    def uses_expansion(self, stratum: Stratum, rule: Scores) -> bool:
        """Return whether Hahn's expansion is the cheapest algorithm for `stratum`, and precise enough for `rule`.

        Equal arms make the screen cheaper. The expansion's error would hide how near to 1 a P-value is.
        """
        max_size = self.max_expanded * (2 / 3 if stratum.treated_total == stratum.control_total else 1)
        return self.min_expanded <= stratum.subjects <= max_size and not rule.is_unbounded


DEFAULT_LIMITS = CurveLimits()


class EstimateCurve(PValueCurve):
    """The P-value curve for the exact test of the estimate.

    An entry's tables are listed from the largest variance down. Each is in one of three states: summed exactly; listed
    but *unsummed*, with an individual bound; or not yet listed, and under the certificate's bound for its variance.

    Proofs, "`cpt`", under "Descent": p_k is at most the maximum of `_best`, `_unsummed_bounds` and the unlisted bound.
    An edge is recorded in the same step as its tables, and the next band starts from the same edge, rounded down in
    the same way. So no table falls between two bands.
    """

    def __init__(
        self,
        stratum: Stratum,
        alternative: Alternative,
        rule: Scores,
        log_upper: Floats,
        limits: CurveLimits = DEFAULT_LIMITS,
    ) -> None:
        super().__init__(stratum, rule, log_upper, compute_log_floor(stratum))
        self.alternative, self._tails, self._size = alternative, DirectSums(stratum, alternative), stratum.subjects
        self._limits, self.max_guess_count = limits, 48 if stratum.subjects <= 300 else 16
        self.can_be_exact = stratum.subjects <= self._limits.max_listed
        self._needs_expansion = limits.uses_expansion(stratum, rule)
        self._near_best: dict[int, list[Table]] = {}  # by precise entry, the tables that could be its maximum
        self._certified = np.zeros(len(log_upper), dtype=bool)
        self._best: dict[int, float] = {}
        self._shells: dict[int, tuple[Floats, Floats]] = {}  # edges, and the bound on all tables below each
        self._listed_down_to: dict[int, int] = {}  # an index into those
        self._unsummed, self._unsummed_bounds = np.zeros((0, 4), dtype=np.int64), np.zeros(0)

    def set_rule(self, rule: Scores) -> None:
        super().set_rule(rule)
        self._cap_listed()  # the last task may have been abandoned just before it did so

    def can_tighten(self, entry: int) -> bool:
        if not self._certified[entry] or entry not in self._best or entry in self._get_entries(self._unsummed):
            return True
        return entry in self._shells and self._get_unlisted_bound(entry) > math.log(max(self._best[entry], 1e-300))

    def compute_all_entries(self) -> Task[None]:
        if self._needs_expansion:
            yield from self._apply_expansion()
        elif self._size <= self._limits.max_enumerated and not self._certified.all():
            yield from self._sum_all_tables()

    def guess_witnesses(self, entries: Ints) -> Task[None]:
        """Raise `lower` by each entry's table of largest variance."""
        yield from self._apply_expansion()
        # In a small stratum, many guesses cost little more than one.
        if len(entries) and not self._best and self._size <= self._limits.max_screen_only:
            entries = np.flatnonzero(self.log_upper >= self.log_upper[entries].min() - _GUESS_LOG_RANGE)
        entries = np.array([entry for entry in entries.tolist() if entry not in self._best], dtype=np.int64)
        if len(entries) and self._size <= self._limits.max_enumerated:
            yield from self._sum_all_tables()
        elif self._size <= self._limits.max_listed:
            batch_size = max(_RUNS_PER_BATCH // self._size, self._limits.effects_per_batch)
            for start in range(0, len(entries), batch_size):
                runs = yield from self._build_runs(entries[start : start + batch_size])
                yield from self._sum_tables(runs.get_widest_by_effect())
        else:
            for entry in entries.tolist():
                yield from self._guess_without_listing(entry)

    def apply_certificate(self, mask: Flags) -> Task[None]:
        """Lower `upper` by the variance certificate."""
        yield from self._apply_expansion()
        while len(entries := np.flatnonzero(mask & ~self._certified)):
            if self._size <= self._limits.max_enumerated:
                yield from self._sum_all_tables()
            elif self._size <= self._limits.max_listed:
                nearby = entries[entries < entries[0] + 2 * self._limits.effects_per_batch]
                yield from self._certify_entries(nearby[: self._limits.effects_per_batch])
            else:
                yield from self._certify_blocks(int(entries[0]), int(entries[-1]))

    def screen_tables(self, goals: Floats, budget: float) -> Task[bool]:
        yield from self.apply_certificate(self.upper > goals)
        entries = np.array(sorted(entry for entry in self._shells if self.upper[entry] > goals[entry]), dtype=np.int64)
        if not len(entries):
            return True
        yield from self.guess_witnesses(entries)
        return (yield from self._list_tables(entries, np.maximum(goals, self.lower), budget))

    def tighten_bounds(self, goals: Floats, budget: float) -> Task[bool]:
        listed = yield from self.screen_tables(goals, budget)
        cleared = yield from self._sum_listed(goals, budget / 4)
        self._cap_listed()
        return listed and cleared

    def refine_precision(self, entry: int) -> Task[None]:
        if entry in self._near_best or self._size > _MAX_PRECISE_SUBJECTS:
            return
        entries = np.array([entry])
        tables = (yield from self._build_runs(entries)).select_band(np.array([np.inf]), np.zeros(1)).list_tables()
        if (tables[:, :3] + 1).prod(axis=1).sum() > _MAX_PRECISE_CELLS:
            return
        p_values = yield from self._tails.compute_p_values(tables)
        tables = tables[p_values >= p_values.max() - 2 * self._tails.allowance]
        logs = np.full(len(tables), -np.inf)
        for i, row in enumerate(tables.tolist()):
            logs[i] = yield from self._tails.compute_log_p_value(Table(*row))
            if logs[i] == 0:
                break
        best = np.array([logs.argmax()])
        self._cap_upper(entries, logs[best] * (1 - _PRECISION))
        self._raise_lower(entries, logs[best] * (1 + _PRECISION), tables[best])
        self._near_best[entry] = [Table(*row) for row in tables[logs >= logs[best] * (1 + 3 * _PRECISION)].tolist()]

    def compute_exact_p_value(self, entry: int) -> Task[Fraction | None]:
        yield from self.refine_precision(entry)
        if entry not in self._exact and entry in self._near_best:
            found = []
            for table in self._near_best[entry]:
                found.append(((yield from self._tails.compute_exact_p_value(table)), table))
            self._set_exact(entry, *max(found))
        return self._exact.get(entry)

    def _cap_listed(self) -> None:
        if not self._listed_down_to:
            return
        entries = np.array(sorted(self._listed_down_to), dtype=np.int64)
        bounds = np.zeros(len(self.upper))
        np.maximum.at(bounds, self._get_entries(self._unsummed), self._unsummed_bounds)
        unlisted = [self._get_unlisted_bound(entry) for entry in entries.tolist()]
        listed = np.log(np.maximum(self._get_summed_bounds(entries), bounds[entries]))
        self._cap_upper(entries, np.maximum(listed, unlisted))

    @cached_property
    def _contrast(self) -> Contrast:
        return Contrast([self.stratum])

    @cached_property
    def _exact_test(self) -> ExactTest:
        return ExactTest(self._contrast)

    @cached_property
    def _hypotheses(self) -> Hypotheses:
        return Hypotheses(self._contrast, Fraction(1, 2), self.alternative)  # P-values do not use the level

    def _build_runs(self, entries: Ints) -> Task[TableRuns]:
        return TableRuns.from_effects(self._contrast, entries + self.first)

    def _get_entries(self, tables: Ints) -> Ints:
        return tables[:, 1] - tables[:, 2] - self.first

    def _get_summed_bounds(self, entries: Ints) -> Floats:
        return np.array([self._best[entry] + self._tails.allowance for entry in entries.tolist()])

    def _get_unlisted_bound(self, entry: int) -> float:
        """Return the bound on the log P-values of the tables of `entry` that have not been listed."""
        return float(self._shells[entry][1][self._listed_down_to.get(entry, -1)])

    def _apply_expansion(self) -> Task[None]:
        """Compute the maximum P-values by Hahn's expansion, if that is pending. Tiny ones are left to direct sums."""
        if not self._needs_expansion:
            return
        error = hahn.bound_rounding_error(self._size, self.stratum.treated_total)
        first, last = np.flatnonzero(self.log_upper >= min(_LOG_NEGLIGIBLE, self.log_upper.max()))[[0, -1]].tolist()
        effect_range = self.first + first, self.first + last
        tables, p_values = yield from hahn.compute_max_p_values(self.stratum, self._tails, *effect_range)
        entries, is_resolved = np.arange(first, last + 1), p_values > self._limits.min_error_multiple * error
        self._cap_upper(entries, np.log(np.maximum(p_values, 0.0) + error))
        entries, tables, p_values = entries[is_resolved], tables[is_resolved], p_values[is_resolved]
        self._raise_lower(entries, np.log(p_values - error), tables)
        self._best.update(zip(entries.tolist(), (p_values + error).tolist(), strict=True))
        self._certified[entries], self._needs_expansion = True, False

    def _sum_all_tables(self) -> Task[None]:
        entries = np.arange(len(self.upper))
        band = (yield from self._build_runs(entries)).select_band(np.full(len(entries), np.inf), np.zeros(len(entries)))
        yield from self._sum_tables(band.list_tables())
        self._certified[:] = True
        self._cap_upper(entries, np.log(self._get_summed_bounds(entries)))

    def _certify_entries(self, entries: Ints) -> Task[None]:
        if self._size <= self._limits.max_screen_only:  # one shell, under the bound that the entry has already
            edges, below = np.array([0, np.inf]), np.stack([np.full(len(entries), -np.inf), self.log_upper[entries]], 1)
            self._shells.update((entry, (edges, row)) for entry, row in zip(entries.tolist(), below, strict=True))
            self._certified[entries] = True
            return
        caps = (yield from self._build_runs(entries)).variances.max(axis=1) * (1 + 1e-9)
        effects = entries + self.first
        certificate = yield from self._hypotheses.compute_certificate(effects, effects, caps)
        below = np.maximum.accumulate(np.vstack([np.full(len(entries), -np.inf), certificate.log_bounds]))
        self._shells.update((entry, (certificate.edges, below[:, i])) for i, entry in enumerate(entries.tolist()))
        self._certified[entries] = True
        self._cap_upper(entries, certificate.worst)

    def _certify_blocks(self, first: int, last: int) -> Task[None]:
        """Certify a batch of the entries `first` to `last`, in blocks of 1/40 standard deviation, which lose little."""
        stride = max(1, int(math.sqrt(self._hypotheses.variance_bound.stratum_caps[0]) / 40))
        entries = np.arange(first, min(last + 1, first + self._limits.effects_per_batch * stride))
        starts = entries[::stride] + self.first
        yield from self._hypotheses.maximize_variance(int(starts[len(starts) // 2]))
        certificate = yield from self._hypotheses.compute_certificate(starts, starts + stride - 1)
        self._certified[entries] = True
        self._cap_upper(entries, np.repeat(certificate.worst, stride)[: len(entries)])

    def _guess_without_listing(self, entry: int) -> Task[None]:
        hypotheses, effect = self._hypotheses, entry + self.first
        tables = yield from hypotheses.find_max_variance_tables(effect)
        if self._tails.estimate_microseconds(tables)[0] <= self._limits.max_sum_microseconds:
            yield from self._sum_tables(tables)
        else:
            scale = math.exp(self.log_upper[entry])
            acceptance = hypotheses.get_acceptance(effect)
            lower_bound = yield from hypotheses.exact_test.bound_p_value_below(tables, acceptance, scale, 0.02)
            yield from self._record_p_values(tables, np.array([lower_bound + self._tails.allowance]))

    def _list_tables(self, entries: Ints, goals: Floats, budget: float) -> Task[bool]:
        """List the tables that the certificate leaves above `goals`. Return False if that would exceed `budget`."""
        above, down_to, stops = np.empty(len(entries)), np.empty(len(entries)), {}
        shells = [self._shells[entry] for entry in entries.tolist()]
        lengths = np.array([len(below) for _, below in shells])
        scores = self._rule.score_upper(np.concatenate([below for _, below in shells]))
        is_met = scores <= goals[entries].repeat(lengths)
        shells_met = np.add.reduceat(is_met, np.cumsum(lengths) - lengths).tolist()
        for i, entry in enumerate(entries.tolist()):
            edges, listed, stop = shells[i][0], self._listed_down_to.get(entry), max(shells_met[i] - 1, 0)
            stops[entry] = stop if listed is None else min(stop, listed)
            above[i], down_to[i] = np.inf if listed is None else edges[listed], edges[stops[entry]]
        if (above == down_to).all():
            return True
        runs = yield from self._build_runs(entries)
        band = runs.select_band(above, down_to)
        sum_time = float(self._tails.estimate_microseconds(band.widest) @ band.counts)
        screen = self._create_screen(entries, float(runs.variances.max()))
        screen_time = screen.estimate_microseconds(band.list_tables(min(len(band), _SAMPLE_SIZE)), len(band))
        yield costs.estimate_work(overhead=300 + 6 * len(entries), lookups=runs.lengths.size)
        if min(sum_time, screen_time) > budget or len(band) + len(self._unsummed) > self._limits.max_unsummed:
            # An even sample may still raise `lower`, and with it the goals.
            sample_size = min(int(len(band) * budget / sum_time / 30), len(band), 10_000)
            yield from self._sum_tables(band.list_tables(sample_size))
            return False
        tables = band.list_tables()
        use_screen = screen_time < sum_time
        bounds = (yield from screen.bound_p_values(tables)) if use_screen else np.ones(len(tables))
        remaining = np.flatnonzero(bounds > self._get_best_p_values()[self._get_entries(tables)])
        tables, bounds = tables[remaining], bounds[remaining]
        self._unsummed = np.concatenate([self._unsummed, tables])
        self._unsummed_bounds = np.concatenate([self._unsummed_bounds, bounds])
        self._listed_down_to.update(stops)
        # Each entry's highest bound is nearly always a better witness than its table of maximum variance.
        if use_screen and len(tables):
            yield from self._sum_highest(tables, bounds, goals)
        return True

    def _sum_highest(self, tables: Ints, bounds: Floats, goals: Floats) -> Task[None]:
        """For each entry, sum the one of `tables` with the highest of `bounds`, if that bound is above its goal."""
        highest = _argmax_by_entry(self._get_entries(tables), bounds)
        is_above_goal = self._rule.score_upper(np.log(bounds[highest])) > goals[self._get_entries(tables[highest])]
        yield from self._sum_tables(tables[highest[is_above_goal]])
        self._discard_covered(highest[:0])

    def _create_screen(self, entries: Ints, variance: float, fineness: int = 1) -> SelbergScreen:
        """Create a screen for the tables of `entries` whose variance is at most `variance`."""
        uppers = np.exp(self.log_upper[entries])
        tolerance = max(min(0.03 * uppers.min(), 0.004 * float(np.median(uppers))) / fineness**2, 1e-14)
        return SelbergScreen(self._exact_test, self._tails, entries + self.first, variance, tolerance, fineness)

    def _screen_again(self, pending: Ints, fineness: int, microseconds: float) -> Task[None]:
        """Tighten the bounds of the unsummed tables `pending` by a finer screen, if that takes under `microseconds`."""
        tables = self._unsummed[pending]
        entries = np.unique(self._get_entries(tables))
        variance = float(self._contrast.compute_variances(tables, 0).max())
        screen = self._create_screen(entries, variance * (1 + 1e-9), fineness)
        yield costs.estimate_work(overhead=300 + 6 * len(entries), lookups=len(tables))
        if screen.estimate_microseconds(tables[:: 1 + len(tables) // _SAMPLE_SIZE], len(tables)) < microseconds:
            bounds = yield from screen.bound_p_values(tables)
            self._unsummed_bounds[pending] = np.minimum(self._unsummed_bounds[pending], bounds)

    def _sum_listed(self, goals: Floats, budget: float) -> Task[bool]:
        """Sum the listed tables above `goals`, the furthest above first. Return whether `budget` was enough."""
        allotted, finenesses = 1000.0, list(_FINENESSES)
        while len(self._unsummed):
            entries, scores = self._get_entries(self._unsummed), self._rule.score_upper(np.log(self._unsummed_bounds))
            pending = np.flatnonzero(scores > goals[entries])
            pending = pending[np.argsort(goals[entries[pending]].clip(-1e9) - scores[pending], kind="stable")]
            times = np.cumsum(self._tails.estimate_microseconds(self._unsummed[pending]))
            yield costs.estimate_work(overhead=60, rows=len(pending), lookups=len(entries))
            if not len(pending) or budget <= 0:
                return not len(pending)
            if finenesses and times[-1] > self._limits.rescreen_microseconds:
                yield from self._screen_again(pending, finenesses.pop(0), min(float(times[-1]) / 2, 4 * budget))
                yield from self._sum_highest(self._unsummed[pending], self._unsummed_bounds[pending], goals)
                continue
            batch = pending[: 1 + int(np.searchsorted(times, min(allotted, budget)))]
            yield from self._sum_tables(self._unsummed[batch])
            self._discard_covered(batch)
            budget, allotted = budget - float(times[len(batch) - 1]), 3 * allotted
        return True

    def _discard_covered(self, summed: Ints) -> None:
        """Discard the unsummed tables at `summed`, and any whose bound is at most a summed P-value of its entry."""
        remains = self._unsummed_bounds > self._get_best_p_values()[self._get_entries(self._unsummed)]
        remains[summed] = False
        self._unsummed, self._unsummed_bounds = self._unsummed.compress(remains, axis=0), self._unsummed_bounds[remains]

    def _get_best_p_values(self) -> Floats:
        best = np.zeros(len(self.upper))
        best[list(self._best)] = list(self._best.values())
        return best

    def _sum_tables(self, tables: Ints) -> Task[None]:
        if len(tables):
            yield from self._record_p_values(tables, (yield from self._tails.compute_p_values(tables)))
            yield costs.estimate_work(overhead=50, rows=len(tables))

    def _record_p_values(self, tables: Ints, p_values: Floats) -> Task[None]:
        best = _argmax_by_entry(self._get_entries(tables), p_values := np.maximum(p_values, 0.0))
        tables, p_values, entries = tables[best], p_values[best], self._get_entries(tables[best])
        with np.errstate(divide="ignore"):
            log_lower = np.log(np.maximum(p_values - self._tails.allowance, 0.0))
        if self._rule.is_unbounded:
            for index in np.flatnonzero(p_values >= 1 - self._tails.allowance).tolist():
                if (yield from self._tails.is_certain(Table(*tables[index].tolist()))):
                    log_lower[index] = 0.0
        self._raise_lower(entries, log_lower, tables)
        for entry, p_value in zip(entries.tolist(), p_values.tolist(), strict=True):
            self._best[entry] = max(p_value, self._best.get(entry, 0.0))


def _argmax_by_entry(entries: Ints, values: Floats) -> Ints:
    """Return the index of a maximum of `values` for each distinct one of `entries`."""
    largest = np.full(entries.max() + 1, -np.inf)
    np.maximum.at(largest, entries, values)
    tops = np.flatnonzero(values == largest[entries])
    return tops[np.unique(entries[tops], return_index=True)[1]]
