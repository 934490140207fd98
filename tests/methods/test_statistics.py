"""spt with each statistic, against the literal definitions and the paper's table."""

from fractions import Fraction
from functools import cache, partial
from itertools import product

import numpy as np
import pytest

from stratci_methods.engine.distributions.contrast import Box
from stratci_methods.engine.exhaustive.randomization import ExhaustiveTest
from stratci_methods.engine.work import run_to_completion
from stratci_methods.statistics import Absolute, Blaker, EqualTailed, Sterne, Studentized
from stratci_sdk import Alternative, CountStatistic, InputError, Status, Trial
from tests.methods.checks import (
    compute_alpha,
    get_notice_codes,
    run_and_record_bounds,
    run_method,
    scale_to_subjects,
    select_effects,
)
from tests.reference import statistics as literal
from tests.reference.counts import Counts, compute_effect, enumerate_tables
from tests.reference.published import STATISTICS_TABLE

pytestmark = pytest.mark.slow

STATISTICS = {kind.name: kind() for kind in (Absolute, Blaker, EqualTailed, Sterne, Studentized)}
FORMS = [(name, "two-sided") for name in STATISTICS] + [*product(("studentized", "equal-tailed"), ("greater", "less"))]
SMALL = [
    ((3, 5, 1, 4),),
    ((4, 4, 0, 4),),
    ((0, 1, 3, 6),),
    ((2, 3, 0, 2), (1, 2, 1, 2)),
    ((2, 2, 0, 2), (0, 1, 2, 3)),
    ((1, 1, 0, 2), (1, 1, 0, 1), (0, 2, 1, 1)),
]
LARGE = Trial.from_counts([(60, 200, 30, 190), (45, 150, 40, 160)])


@cache
def compute_reference_curve(name, rows, alternative):
    strata = tuple(Counts(*row) for row in rows)
    return literal.compute_p_curve(strata, partial(literal.compute_p_value, name, strata, alternative=alternative))


def compute_interval(trial, **fields):
    result = run_method("spt", trial, **fields)
    assert result.settled
    return scale_to_subjects(result.interval, result.subjects)


@pytest.mark.parametrize(("name", "alternative"), FORMS)
@pytest.mark.parametrize("rows", SMALL)
def test_largest_p_values_are_bracketed_and_decided_exactly(name, alternative, rows):
    test = ExhaustiveTest(Trial.from_counts(rows).strata, Alternative(alternative), {"statistic": STATISTICS[name]})
    for total, p in compute_reference_curve(name, rows, alternative).items():
        lower, upper, tables = run_to_completion(test.bracket_max_p_value(total))
        assert lower <= p <= upper <= lower * (1 + 1e-7)
        assert (lower == 1) == (p == 1)
        assert sum(map(compute_effect, tables)) == total
        assert literal.compute_p_value(name, tuple(Counts(*row) for row in rows), tables, alternative) >= lower
        assert run_to_completion(test.decide_effect(total, p)).status == Status.DROPPED
        assert run_to_completion(test.decide_effect(total, p - Fraction(1, 10**20))).status == Status.KEPT


@pytest.mark.parametrize(("name", "alternative"), FORMS)
@pytest.mark.parametrize("confidence", [0.5, 0.9])
def test_the_confidence_set_is_the_definition(name, alternative, confidence):
    for rows in SMALL:
        trial, alpha = Trial.from_counts(rows), compute_alpha(confidence)
        result, steps = run_and_record_bounds(
            "spt", trial, confidence, alternative=alternative, options={"statistic": name}
        )
        kept = {total for total, p in compute_reference_curve(name, rows, alternative).items() if p > alpha}
        assert result.settled
        assert select_effects(Status.KEPT, steps[-1].confidence_set) == kept
        for tables in filter(None, (steps[-1].witnesses.lower, steps[-1].witnesses.upper)):
            assert literal.compute_p_value(name, tuple(Counts(*row) for row in rows), tables, alternative) > alpha


@pytest.mark.parametrize("name", STATISTICS)
def test_a_box_restricts_the_tables(name):
    strata, alpha = (Counts(2, 3, 0, 2), Counts(1, 2, 1, 2)), Fraction(3, 10)
    test = ExhaustiveTest(Trial.from_counts(strata).strata, Alternative.TWO_SIDED, {"statistic": STATISTICS[name]})
    kept = {
        sum(map(compute_effect, tables))
        for tables in product(*map(enumerate_tables, strata))
        if 3 <= sum(t[0] + t[1] for t in tables) <= 5 and 2 <= sum(t[0] + t[2] for t in tables) <= 4
        if literal.compute_p_value(name, strata, tables) > alpha
    }
    findings = {
        total: run_to_completion(test.decide_effect(total, alpha, Box((3, 5), (2, 4)))) for total in range(-9, 10)
    }
    assert {total for total, finding in findings.items() if finding.status == Status.KEPT} == kept


@pytest.mark.parametrize("name", ["blaker", "equal-tailed", "sterne", "studentized"])
@pytest.mark.parametrize(
    ("tables", "treated"), [([(3, 2, 0, 4)], [4]), ([(2, 0, 0, 2), (1, 2, 1, 1)], [2, 2]), ([(2, 1, 0, 3)], [1])]
)
def test_coverage_over_all_allocations(name, tables, treated):
    covered = 0
    for seen, probability in literal.enumerate_outcomes(tables, treated).items():
        lower, upper = compute_interval(Trial.from_counts(seen), confidence=0.7, options={"statistic": name})
        covered += probability * (lower <= sum(map(compute_effect, tables)) <= upper)
    assert covered >= Fraction(7, 10)


def test_equal_tailed_joins_the_two_one_sided_bounds_at_real_size():
    result = run_method("spt", LARGE, effort=0.2, options={"statistic": "equal-tailed"})
    outer, inner = (scale_to_subjects(ends, result.subjects) for ends in (result.interval, result.inner))
    assert max(inner.lower - outer.lower, outer.upper - inner.upper) <= 6
    greater, less = (run_method("spt", LARGE, 0.975, alternative=side, effort=0.1) for side in ("greater", "less"))
    assert result.interval.lower <= greater.inner.lower
    assert greater.interval.lower <= result.inner.lower
    assert less.inner.upper <= result.interval.upper
    assert result.inner.upper <= less.interval.upper


def test_without_a_tail_bound_a_large_trial_gets_the_algebraic_range_and_advice():
    result = run_method("spt", LARGE, options={"statistic": "sterne"})
    assert scale_to_subjects(result.interval, result.subjects) == (-315, 385)
    assert "too-large-to-exhaust" in get_notice_codes(result)
    assert not result.settled


def test_a_one_sided_request_needs_a_one_sided_form():
    with pytest.raises(InputError, match="no one-sided form; use statistic=equal-tailed"):
        run_method("spt", LARGE, alternative="less", options={"statistic": "sterne"})


def test_missing_outcomes_need_no_one_sided_form():
    result = run_method("spt", Trial.from_counts([(3, 6, 1, 5, 1, 1)]), 0.8, options={"statistic": "sterne"})
    worst, best = (Trial.from_counts([row]) for row in ((3, 6, 2, 5), (4, 6, 1, 5)))
    lower, upper = (compute_interval(fill, confidence=0.9, options={"statistic": "sterne"}) for fill in (worst, best))
    assert scale_to_subjects(result.interval, result.subjects) == (lower.lower, upper.upper)


def test_a_nan_drops_nothing():
    class NanStatistic(CountStatistic):
        def of_counts(self, outcomes, effect):
            return np.where(outcomes.estimate > 0, np.nan, 1.0)

    test = ExhaustiveTest(Trial.from_counts(SMALL[0]).strata, Alternative.TWO_SIDED, {"statistic": NanStatistic()})
    with pytest.raises(ValueError, match="NaN"):
        run_to_completion(test.decide_effect(0, Fraction(1, 20)))


@pytest.mark.parametrize("name", ["absolute", "studentized", "sterne"])
@pytest.mark.parametrize("row", STATISTICS_TABLE.values(), ids=STATISTICS_TABLE)
def test_the_papers_table_differs_only_where_a_witness_or_the_counts_say_so(row, name):
    counts, printed, exact = Counts.of(row.trial.strata[0]), row.printed[name], row.exact[name]
    largest = max(map(compute_effect, enumerate_tables(counts)))
    result, steps = run_and_record_bounds("spt", row.trial, options={"statistic": name})
    assert result.settled
    assert steps[-1].outer == exact
    for end, tables in zip(exact, (steps[-1].witnesses.lower, steps[-1].witnesses.upper), strict=True):
        assert tables[0] in enumerate_tables(counts)
        assert compute_effect(tables[0]) == end
        assert literal.compute_p_value(name, (counts,), tables) > Fraction(1, 20)
    if name == "sterne":
        assert exact[0] <= printed[0]
        assert exact[1] >= min(printed[1], largest)
    else:
        assert (exact[0], min(exact[1], largest - 1)) == printed
