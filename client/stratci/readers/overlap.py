"""Detects rows of counts that share subjects, from coincidences that are improbable for distinct strata.

A coincidence is either disjoint sets of rows with equal sums (a total, a subtotal, overlapping factors), or rows that
repeat their totals (several endpoints) or their control arm (several doses). Its *expected count* is its probability
under distinct strata times the number of comparisons of its kind. The probability is the peak of a normal
approximation. It omits whatever a design can fix, such as equal or round sizes and the allocation ratio.

Rows overlap if k coincidences each have an expected count of at most e, and the Poisson tail bound e^k / k! is at most
`MAX_PROBABILITY`. Labels can replace the probability: "Male" and "Female" cover everyone, "Death" is an
endpoint, and "10 mg" is a dose.

This module does not import NumPy, which would double the time to read a small counts file.
"""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, combinations, pairwise
from math import ceil, comb, gcd, inf, lgamma, log, log1p, pi
from typing import NamedTuple, TypeAlias, TypeVar

from stratci.readers.location import quote_text
from stratci_sdk.trial import Stratum

MAX_PROBABILITY = 0.005
#: A file is never refused for at most this many duplicated subjects.
MAX_CHANCE_SUBJECTS = 20
#: Limits the number of subsets, of ranges and of pairs of adjacent ranges that are enumerated.
_MAX_CANDIDATES = 8000
#: Each further subset compounds the error of the normal approximation.
_MAX_EQUAL_SUBSETS = 4
#: A factor may omit this fraction of the subjects, for whom its level is unknown.
_MAX_OMITTED_FRACTION = 0.2
_PLANNED_TREATED_FRACTIONS = (1 / 2, 1 / 3, 2 / 3, 1 / 4, 3 / 4, 1 / 5, 2 / 5, 3 / 5, 4 / 5)
#: The divisors of this number are the steps in which sizes are planned.
_ROUND_SIZE = 600
_CELL_BITS = 80

_WORD = re.compile(r"[^\W\d_]+")
_ENDPOINT_LABEL = re.compile(
    r"(all.cause |cardiovascular )?(deaths?|mortality)|.*\b(endpoint|(primary|secondary) outcome)\b.*"
)
_VISIT_LABEL = re.compile(r"visit ?[0-9]+|(day|week|month) ?(?!1$)[0-9]+")  # periods of enrolment start at 1
_DOSE_LABEL = re.compile(r"[0-9] ?(mg|mcg|[uµμ]g)\b|\bdose\b", re.IGNORECASE)
_COMPLEMENTARY_LABELS = re.compile(
    r"(?P<sex>(sex|gender)\W+|)(males?|men|boys)\n(?P=sex)(females?|women|girls)"
    r"|(?P<name>[^\n]+)\n(no|non|not)\W*(?P=name)"
    r"|(?P<age>aged?\W+?|)(<=?|≤|under|below) ?(?P<cutoff>[0-9]+)( years)?\n"
    r"(?P=age)((>=?|≥|over) ?(?P=cutoff)|(?P=cutoff) ?(\+|(or|and) (over|older|above)))( years)?"
)

_Indices: TypeAlias = Sequence[int]
_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")


class _Counts(NamedTuple):
    treated_events: int
    treated_total: int
    control_events: int
    control_total: int

    @property
    def totals(self) -> tuple[int, int]:
        return self.treated_total, self.control_total


@dataclass(frozen=True)
class _Coincidence:
    """`row_sets` are disjoint, and `relation` says how the first relates to the second."""

    row_sets: Sequence[_Indices]
    relation: str
    log_expected_count: float
    duplicated_subjects: int


@dataclass(frozen=True)
class Overlap:
    """`description` names the rows that share subjects, and `row_index` is the index of one of them."""

    row_index: int
    description: str


def find_overlap(strata: Sequence[Stratum]) -> Overlap | None:
    """Return the strongest evidence that `strata` share subjects, or None if chance explains every coincidence."""
    indices = [index for index, stratum in enumerate(strata) if stratum.subjects]
    if len(indices) < 2:
        return None
    rows = [strata[index] for index in indices]
    search = _CoincidenceSearch(rows)
    for coincidences in (search.find_equal_sums(), search.find_repeated_totals(), search.find_shared_controls()):
        if strongest := _select_significant(coincidences):
            first, second = (_format_labels([rows[k].label for k in row_set]) for row_set in strongest.row_sets[:2])
            return Overlap(indices[strongest.row_sets[1][0]], f"{first} {strongest.relation} {second}")
    return None


def _select_significant(coincidences: Iterable[_Coincidence]) -> _Coincidence | None:
    """Return the least probable coincidence, if it and those independent of it are jointly beyond chance."""
    ranked = sorted(coincidences, key=lambda coincidence: coincidence.log_expected_count)
    used_rows: set[int] = set()
    count = duplicated_subjects = 0
    for coincidence in ranked:
        # A row that repeats another adds evidence even if that other row was used. A sum does so only if none was.
        rows = [index for row_set in coincidence.row_sets for index in row_set]
        if used_rows.issuperset(rows) if len(rows) == 2 else not used_rows.isdisjoint(rows):
            continue
        used_rows.update(rows)
        count += 1
        duplicated_subjects += coincidence.duplicated_subjects
        log_bound = count * coincidence.log_expected_count - lgamma(count + 1)
        if log_bound <= log(MAX_PROBABILITY) and duplicated_subjects > MAX_CHANCE_SUBJECTS:
            return ranked[0]
    return None


class _CoincidenceSearch:
    """Enumerates the coincidences among `rows`, none of which is empty."""

    def __init__(self, rows: Sequence[Stratum]) -> None:
        self.rows, self.row_count = rows, len(rows)
        self.counts = [_Counts(r.treated_events, r.treated_total, r.control_events, r.control_total) for r in rows]
        self.packed = [_pack_cells(row) for row in rows]
        self.prefix_sums = [0, *accumulate(self.packed)]
        self.prefix_subjects = [0, *accumulate(row.subjects for row in rows)]
        self.log_pair_count = log(comb(self.row_count, 2))

    def find_equal_sums(self) -> Iterator[_Coincidence]:
        """Yield sets of rows with equal sums, or with sums that differ only by a few omitted subjects."""
        for row_sets, log_comparisons in chain(self._find_equal_ranges(), self._find_equal_subsets()):
            if coincidence := self._score_sums(row_sets, log_comparisons):
                yield coincidence
        for row_sets, log_comparisons, omitted in self._find_nested_sums():
            # The ways to omit at most this many subjects from four cells of either set, with a safety factor of 2.
            if coincidence := self._score_sums(row_sets, log_comparisons + log(4 * comb(omitted + 4, 4)), omitted):
                yield coincidence

    def _find_equal_ranges(self) -> Iterator[tuple[Sequence[_Indices], float]]:
        """Yield ranges of consecutive rows with equal sums, and the logarithm of the number of comparisons."""
        n, prefix_sums = self.row_count, self.prefix_sums
        index_of = {value: index for index, value in enumerate(prefix_sums)}
        for stop in range(1, n):  # each of several factors covers everyone
            factor_count, remainder = divmod(prefix_sums[n], prefix_sums[stop])
            if not remainder and all(k * prefix_sums[stop] in index_of for k in range(2, factor_count)):
                bounds = [index_of[k * prefix_sums[stop]] for k in range(factor_count + 1)]
                yield [range(*pair) for pair in pairwise(bounds)], _log_comb(n - 1, factor_count - 1)
        for index, value in enumerate(self.packed):  # a subtotal is next to its rows
            above = range(index_of.get(prefix_sums[index] - value, index), index)
            below = range(index + 1, index_of.get(prefix_sums[index + 1] + value, index))
            for summed in (above, below):
                if len(summed) > 1:
                    yield [summed, [index]], log(2 * (n - len(summed)) * (len(summed) - 1))
        if comb(n + 1, 2) <= _MAX_CANDIDATES:
            ranges = sorted((range(*pair) for pair in combinations(range(n + 1), 2)), key=lambda rows: rows.stop)
            for equal in _group_by_key((prefix_sums[r.stop] - prefix_sums[r.start], r) for r in ranges).values():
                if len(row_sets := _select_disjoint(equal)) > 1:
                    yield row_sets, _log_comb(n + len(row_sets), 2 * len(row_sets))

    def _find_equal_subsets(self) -> Iterator[tuple[Sequence[_Indices], float]]:
        """Find equal sums as `_find_equal_ranges` does, but for rows in any order."""
        subsets_by_sum = _group_by_key((sum(self.packed[k] for k in rows), rows) for rows in self._list_subsets())
        half, remainder = divmod(self.prefix_sums[-1], 2)
        for value, subsets in subsets_by_sum.items():
            if len(subsets) > 1 and len(row_sets := _select_disjoint(subsets)[:_MAX_EQUAL_SUBSETS]) > 1:
                yield row_sets, self._count_log_selections(row_sets)
            # Two enumerated subsets together reach factors with twice as many levels.
            if not remainder and 2 * value >= half and (other := subsets_by_sum.get(half - value) or value == half):
                rows = [*subsets[0], *([] if isinstance(other, bool) else other[-1])]
                if len(set(rows)) == len(rows):
                    row_sets = [sorted(rows), self._get_complement(rows)]
                    yield row_sets, self._count_log_selections(row_sets)

    def _find_nested_sums(self) -> Iterator[tuple[Sequence[_Indices], float, int]]:
        """Yield a set of rows, one with its counts but for some omitted subjects, the comparisons and that number."""
        n, prefix_sums, prefix_subjects = self.row_count, self.prefix_sums, self.prefix_subjects
        halfway = bisect_left(prefix_subjects, prefix_subjects[n] / 2)
        is_small = comb(n + 1, 3) <= _MAX_CANDIDATES
        bounds = combinations(range(n + 1), 3) if is_small else [(0, halfway - 1, n), (0, halfway, n)]
        for start, middle, stop in bounds:
            first, second = prefix_sums[middle] - prefix_sums[start], prefix_sums[stop] - prefix_sums[middle]
            if omitted := _count_omitted(first, second, prefix_subjects[stop] - prefix_subjects[start]):
                row_sets: list[_Indices] = [range(start, middle), range(middle, stop)]
                split_count = n - 3 if 1 < middle < n - 1 else n - 1
                comparisons = split_count if stop - start == n else comb(n + 1, 3)
                yield row_sets[:: 1 if first > second else -1], log(comparisons), omitted
        for rows in self._list_subsets():
            first = sum(self.packed[k] for k in rows)
            if omitted := _count_omitted(first, second := prefix_sums[n] - first, prefix_subjects[n]):
                row_sets = [rows, self._get_complement(rows)]
                yield row_sets[:: 1 if first > second else -1], self._count_log_selections(row_sets), omitted

    def _list_subsets(self) -> Iterator[_Indices]:
        """Yield every single row, then all subsets of each larger size while `_MAX_CANDIDATES` allows."""
        subset_count = 0
        for size in range(1, self.row_count):
            subset_count += comb(self.row_count, size)
            if size > 1 and subset_count > _MAX_CANDIDATES:
                return
            yield from combinations(range(self.row_count), size)

    def _get_complement(self, rows: _Indices) -> list[int]:
        return sorted(set(range(self.row_count)).difference(rows))

    def _count_log_selections(self, row_sets: Sequence[_Indices]) -> float:
        """Return the logarithm of the number of ways to select disjoint sets of these sizes."""
        sizes = [len(rows) for rows in row_sets]
        unused = self.row_count - sum(sizes)
        log_count = lgamma(self.row_count + 1) - sum(lgamma(k + 1) for k in (unused, *sizes, *Counter(sizes).values()))
        return log_count + (log(sum(sizes)) if unused else 0)  # sets of other sizes were compared too

    def _score_sums(
        self, row_sets: Sequence[_Indices], log_comparisons: float, omitted: int = 0
    ) -> _Coincidence | None:
        """Return the coincidence that `row_sets` have equal sums, or None if they only repeat identical rows."""
        first, *others = ([self.counts[k] for k in rows] for rows in row_sets)
        log_probability, distinct_sets, seen = 0.0, [row_sets[0]], {tuple(sorted(first))}
        for rows, other in zip(row_sets[1:], others, strict=True):
            if (key := tuple(sorted(other))) not in seen:
                seen.add(key)
                distinct_sets.append(rows)
                # A later set must only match a sum that is already known, which halves the variance in the limit.
                scale = len(distinct_sets) / (2 * len(distinct_sets) - 2)
                log_probability += _estimate_log_equal_sums(first, other, scale)
        if len(distinct_sets) < 2:
            return None
        if min(map(len, distinct_sets)) > 1 and self._has_exhaustive_factor(distinct_sets):
            log_probability = -inf
        relation = f"have, but for {omitted:,} subject{'s' * (omitted > 1)}," if omitted else "have"
        relation = relation.replace("have", "has") if len(row_sets[0]) == 1 else relation
        duplicated = sum(self.rows[k].subjects for rows in distinct_sets[1:] for k in rows)
        log_expected_count = log_probability + log_comparisons
        return _Coincidence(distinct_sets, f"{relation} the same counts as", log_expected_count, duplicated)

    def _has_exhaustive_factor(self, row_sets: Sequence[_Indices]) -> bool:
        """Return whether one set's labels cover everyone. "Smoker North" does not, if there is a "Smoker South"."""
        for rows in row_sets:
            if len(rows) == 2 and _are_complementary(labels := [self.rows[k].label for k in rows]):
                others = " ".join(self.rows[k].label for other in row_sets if other is not rows for k in other)
                if set(_WORD.findall(min(labels, key=len).casefold())).isdisjoint(_WORD.findall(others.casefold())):
                    return True
        return False

    def find_repeated_totals(self) -> Iterator[_Coincidence]:
        """Yield rows with the same two totals, which several endpoints of the same subjects have."""
        relation = "has the same totals as"
        log_same_totals = _estimate_log_same_totals(counts.totals for counts in self.counts)
        for first, second in self._pair_repeats([counts.totals for counts in self.counts], max_identical=2):
            counts = self.counts[first]
            if not _is_planned_allocation(*counts.totals):
                log_probability = log_same_totals[counts.totals]
                if counts == self.counts[second]:
                    log_probability += _estimate_log_equal_events([counts] * 2, 1)
                log_expected = log_probability + self.log_pair_count
                yield _Coincidence([[first], [second]], relation, log_expected, sum(counts.totals))
        for groups in self._group_by_other_factors():
            totals = [{self.counts[k].totals for k in rows} for rows in groups]
            if any(len(entry) > 1 for entry in totals):
                continue
            repeats = [self.counts[k].totals for rows in groups for k in rows[1:]]
            if _are_endpoints([self.rows[k].label for k in groups[0]]):
                log_probability = -inf
            elif len(set(repeats)) == 1 and _is_planned_allocation(*repeats[0]):
                continue  # a balanced design
            else:
                large = [entry for entry in repeats if sum(entry) > MAX_CHANCE_SUBJECTS]
                log_probability = sum(log_same_totals[entry] for entry in large)
            yield _Coincidence([groups[0][:1], groups[0][1:2]], relation, log_probability, sum(map(sum, repeats)))

    def find_shared_controls(self) -> Iterator[_Coincidence]:
        """Yield rows with the same control arm, which several doses have."""
        relation, controls = "has the same control counts as", [counts[2:] for counts in self.counts]
        for first, second in self._pair_repeats(controls, max_identical=1):
            log_expected = self._estimate_log_same_controls(first, second) + self.log_pair_count
            labels = [self.rows[k].label for k in (first, second)]
            if len(set(controls)) <= self.row_count / 2 and _are_different_doses(labels):
                log_expected = -inf
            yield _Coincidence([[first], [second]], relation, log_expected, self.counts[first].control_total)
        for groups in self._group_by_other_factors():
            pairs = [pair for rows in groups for pair in pairwise(rows)]
            if all(controls[first] == controls[second] for first, second in pairs):
                pairs = [(first, second) for first, second in pairs if self.counts[first] != self.counts[second]]
                log_probability = sum(self._estimate_log_same_controls(*pair) for pair in pairs)
                duplicated = sum(self.counts[first].control_total for first, _ in pairs)
                yield _Coincidence([groups[0][:1], groups[0][1:2]], relation, log_probability, duplicated)

    def _estimate_log_same_controls(self, first: int, second: int) -> float:
        """Return the log probability that distinct strata have the same controls.

        Equal control totals are evidence only as far as the treated totals differ, since a design can fix both.
        """
        events, total = self.counts[first][2:]
        treated = [self.counts[k].treated_total for k in (first, second)]
        size_variance = min((treated[0] - treated[1]) ** 2, 2 * total) / max(gcd(total, *treated), 1) ** 2
        return _log_peak(2 * _estimate_binomial_variance(events, total)) + _log_peak(size_variance)

    def _pair_repeats(self, keys: Sequence[Hashable], max_identical: int) -> Iterator[tuple[int, int]]:
        """Yield pairs of rows with equal keys, using at most `max_identical` rows with identical counts."""
        identical = _group_by_key((counts, index) for index, counts in enumerate(self.counts))
        indices = sorted(index for rows in identical.values() for index in rows[:max_identical])
        for rows in _group_by_key((keys[index], index) for index in indices).values():
            yield from pairwise(rows)

    def _group_by_other_factors(self) -> Iterator[list[list[int]]]:
        """For each factor of labels such as "North / Death", yield the groups of rows that differ only in it."""
        levels = [row.label.split(" / ") for row in self.rows]
        for k in range(len(levels[0])) if len(set(map(len, levels))) == 1 else ():
            keys = [(*row_levels[:k], *row_levels[k + 1 :]) for row_levels in levels]
            groups = list(_group_by_key((key, index) for index, key in enumerate(keys)).values())
            if min(map(len, groups)) > 1 and not _are_complementary(
                list({levels_of_row[k] for levels_of_row in levels})
            ):
                yield groups


def _estimate_log_equal_sums(first: Sequence[_Counts], second: Sequence[_Counts], variance_scale: float) -> float:
    """Return the log probability that distinct strata have equal sums. What both sets contain is no evidence."""
    log_probability = _estimate_log_equal_events(_remove_common(first, second), variance_scale)
    totals = _remove_common([row.totals for row in first], [row.totals for row in second])
    if not totals:
        return log_probability
    treated, control = zip(*totals, strict=True)
    # A design may plan the arms' totals, or only the number of subjects.
    pairs = (treated, control), ([sum(entry) for entry in totals], treated)
    return log_probability + max(_estimate_log_equal_sizes(xs, ys, variance_scale) for xs, ys in pairs)


def _estimate_log_equal_sizes(first: Sequence[int], second: Sequence[int], variance_scale: float) -> float:
    """Return the log probability that signed sums of `first` and of `second` are both 0, allowing for correlation."""
    xs, ys = _center_in_steps(first), _center_in_steps(second)
    variance, covariance = sum(x * x for x in xs), sum(x * y for x, y in zip(xs, ys, strict=True))
    residual_variance = max(0.0, sum(y * y for y in ys) - (covariance**2 / variance if variance else 0))
    return _log_peak(variance_scale * variance) + _log_peak(variance_scale * residual_variance)


def _estimate_log_equal_events(rows: Sequence[_Counts], variance_scale: float) -> float:
    variances = (sum(_estimate_binomial_variance(*row[k : k + 2]) for row in rows) for k in (0, 2))
    return sum(_log_peak(variance_scale * variance) for variance in variances)


def _estimate_log_same_totals(totals: Iterable[tuple[int, int]]) -> dict[tuple[int, int], float]:
    """Return, for each pair of (treated, control) `totals`, the log probability that a second stratum has it too.

    Sizes are taken to be Poisson and allocation a fair coin, unless the totals suggest less variation.
    """
    ordered, log_probabilities = sorted(set(totals), key=sum), {}
    for index, (treated, control) in enumerate(ordered):
        subjects = treated + control
        log_probability = _log_peak(2 * subjects / gcd(subjects, _ROUND_SIZE) ** 2)
        if not _is_planned_allocation(treated, control):
            is_within_a_block = abs(treated - control) <= 2
            log_probability += log(0.5) if is_within_a_block else _log_peak(subjects / 2)
        # Totals near another row's, or just below a round number, may be a planned size less a few withdrawals.
        planned = ceil(max(treated, control) / 10) * 10
        neighbors = [*ordered[max(index - 2, 0) : index], *ordered[index + 1 : index + 3], (planned, planned)]
        distance = min(abs(treated - other[0]) + abs(control - other[1]) for other in neighbors)
        log_probabilities[treated, control] = max(log_probability, 2 * _log_peak(distance**2 / 2))
    return log_probabilities


def _is_planned_allocation(treated: int, control: int) -> bool:
    """Return whether a design could fix these totals: round numbers, or a usual ratio up to rounding."""
    subjects = treated + control
    if subjects <= MAX_CHANCE_SUBJECTS or gcd(treated, control) >= 5 or min(treated, control) <= 2:
        return True
    tolerance = 0.9 if subjects <= 100 or subjects % 5 == 0 else 0.01
    return any(abs(treated - fraction * subjects) < tolerance for fraction in _PLANNED_TREATED_FRACTIONS)


def _estimate_binomial_variance(events: int, total: int) -> float:
    return events * (total - events) / total if total else 0.0


def _log_peak(variance: float) -> float:
    """Return the log of the largest point probability of an integer variable, from 0 to the normal density's peak."""
    return -log1p(2 * pi * variance) / 2


def _log_comb(n: int, k: int) -> float:
    return lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)


def _center_in_steps(sizes: Sequence[int]) -> list[float]:
    """Return `sizes` minus their mean, in units of their greatest common divisor."""
    step, mean = gcd(*sizes) or 1, sum(sizes) / len(sizes)
    return [(size - mean) / step for size in sizes]


def _pack_cells(row: Stratum) -> int:
    """Return each arm's events, non-events and missing outcomes as one integer, so that rows add as integers."""
    cells = (
        *(row.treated_events, row.treated_total - row.treated_events - row.treated_missing, row.treated_missing),
        *(row.control_events, row.control_total - row.control_events - row.control_missing, row.control_missing),
    )
    return sum(cell << _CELL_BITS * k for k, cell in enumerate(cells))


def _count_omitted(first: int, second: int, subjects: int) -> int:
    """Return how many subjects one packed sum lacks of the other, or 0 if it is not contained in it or lacks too many.

    `subjects` is the number in both. A negative difference in a cell borrows from the next cell, and so is too large.
    """
    omitted = 0
    for k in range(6):
        omitted += (abs(first - second) >> _CELL_BITS * k) % (1 << _CELL_BITS)
        if omitted > _MAX_OMITTED_FRACTION * (subjects + omitted) / 2:
            return 0
    return omitted


def _remove_common(first: Iterable[_Key], second: Iterable[_Key]) -> list[_Key]:
    """Return the symmetric difference of two multisets."""
    difference = Counter(first)
    difference.subtract(second)
    return [item for item, count in difference.items() for _ in range(abs(count))]


def _select_disjoint(row_sets: Iterable[_Indices]) -> list[_Indices]:
    selected: list[_Indices] = []
    used_rows: set[int] = set()
    for rows in row_sets:
        if used_rows.isdisjoint(rows):
            selected.append(rows)
            used_rows.update(rows)
    return selected


def _group_by_key(items: Iterable[tuple[_Key, _Value]]) -> dict[_Key, list[_Value]]:
    groups: defaultdict[_Key, list[_Value]] = defaultdict(list)
    for key, value in items:
        groups[key].append(value)
    return groups


def _are_complementary(labels: Sequence[str]) -> bool:
    """Return whether `labels` are two that cover everyone, as "Smoker" and "Non-smoker" do."""
    texts = ("\n".join(ordered).casefold() for ordered in (labels, labels[::-1]))
    return len(labels) == 2 and any(map(_COMPLEMENTARY_LABELS.fullmatch, texts))


def _are_endpoints(labels: Sequence[str]) -> bool:
    """Return whether the levels in which `labels` differ name endpoints or visits."""
    levels = [set(label.casefold().split(" / ")) for label in labels]
    differing = set.union(*levels) - set.intersection(*levels)
    are_visits = bool(differing) and all(map(_VISIT_LABEL.fullmatch, differing))
    return any(map(_ENDPOINT_LABEL.fullmatch, differing)) or are_visits


def _are_different_doses(labels: Sequence[str]) -> bool:
    """Return whether the two `labels` name doses, and differ in nothing else."""
    differing = set(labels[0].split(" / ")).symmetric_difference(labels[1].split(" / "))
    return len(differing) == 2 and all(map(_DOSE_LABEL.search, differing))


def _format_labels(labels: Sequence[str]) -> str:
    listed = [quote_text(label) for label in labels]
    return " + ".join(listed if len(listed) <= 4 else [*listed[:2], "...", listed[-1]])
