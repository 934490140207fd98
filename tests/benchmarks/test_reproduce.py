"""A slice of `make reproduce`, its rule for a difference, and its saved results."""

from collections import Counter
from functools import partial
from itertools import permutations, product

import numpy as np
import pytest
from scipy.stats import combine_pvalues

from benchmarks.performance.trials import draw_trial
from benchmarks.reproduce import any_split, comparisons, monte_carlo, plan
from benchmarks.reproduce.agreement import coverage_differs, width_differs
from benchmarks.reproduce.experiments import BalancedExperiment, MethodSetting, ObservedExperiment, draw_table
from benchmarks.reproduce.store import ExperimentStore
from stratci_sdk import Trial
from stratci_sdk.executor import InProcessExecutor
from tests.reference import statistics as literal
from tests.reference.counts import Counts
from tests.reference.published import EXACT_CASES, SCENARIOS


class CountingExecutor(InProcessExecutor):
    runs = 0

    def run(self, requests):
        self.runs += 1
        return super().run(requests)


@pytest.fixture
def store(tmp_path):
    return ExperimentStore(tmp_path, InProcessExecutor())


@pytest.mark.parametrize(
    ("width", "error", "replications", "differs"),
    [
        (0.504, 0, 100, False),
        (0.506, 0, 100, True),
        (0.453, 0.01, 100, False),  # 0.005 + 3 sqrt(2) 0.01 is 0.0474
        (0.452, 0.01, 100, True),
        (0.538, 0.01, 25, False),  # the paper's error is then half of ours, which makes 0.0385
        (0.539, 0.01, 25, True),
    ],
)
def test_a_width_differs_beyond_both_errors_and_the_rounding(width, error, replications, differs):
    assert width_differs(width, error, replications, printed=0.5) == differs


@pytest.mark.parametrize(
    ("ours", "printed", "differs"),
    [(1, 1, False), (0.95, 1, False), (0.9, 1, True), (0.5, 0.65, False), (0.9, 0.65, True)],
)
def test_a_coverage_differs_by_an_exact_test(ours, printed, differs):
    assert coverage_differs(ours, 100, printed) == differs


def test_a_width_is_flagged_and_then_explained(store, monkeypatch):
    monkeypatch.setattr(comparisons, "SCENARIOS", {"s05": SCENARIOS["s05"]})
    widths = {width.column: width for width in comparisons.compare_widths(store)}
    assert (widths["esi"].cell, widths["ws"].cell) == ("0.480 (0.48)", "**0.480 (0.51)**")
    assert comparisons.recompute_as_in_paper(store, widths["ws"]).cell == "0.511 (0.51)"
    assert not any(coverage.differs for coverage in comparisons.compare_coverages(store))


def test_fishers_combiner_is_computed_once():
    assert (
        plan.build_simulated("s01", "fisher")
        == plan.build_simulated("s01", "cpt")
        != plan.build_simulated("s01", "tippett")
    )


def test_a_saved_result_serves_only_the_same_code_and_settings(tmp_path):
    executor, plugins = CountingExecutor(), tmp_path / "plugins"
    plugins.mkdir()

    def compute_ends(code, method):
        (plugins / "method.py").write_text(code)
        experiment = ObservedExperiment(EXACT_CASES["pouchitis"].trial, MethodSetting(method))
        return ExperimentStore(tmp_path, executor, plugins).get_numbers(experiment)["ends"], executor.runs

    assert compute_ends("old", "esi") == compute_ends("old", "esi") == ([-1, 41], 1)
    assert compute_ends("old", "ws") == ([4, 39], 2)
    assert compute_ends("new", "ws") == ([4, 39], 3)


@pytest.mark.parametrize("name", ["s03", "s12"])
def test_the_wider_ws_is_the_products_once_its_splits_must_agree_with_the_counts(name, store):
    for seed in range(5):
        trial = draw_trial(SCENARIOS[name], seed)
        compute_ends = store.get_numbers(ObservedExperiment(trial, MethodSetting("ws")))["ends"]
        assert list(any_split.compute_interval(trial, lambda sample: sample.possible_totals)) == compute_ends


def test_a_random_table_follows_the_papers_recipe():
    recipe = Counter(
        tuple(Counter([(1, 0), *zip(coins, shuffled, strict=True)])[pair] for pair in product((1, 0), repeat=2))
        for coins in product((0, 1), repeat=3)
        for shuffled in permutations(coins)
    )
    generator = np.random.default_rng(0)
    drawn = Counter(draw_table(4, 1, generator) for _ in range(4000))
    shares = {table: count / recipe.total() for table, count in recipe.items()}
    assert {table: count / drawn.total() for table, count in drawn.items()} == pytest.approx(shares, abs=0.025)


def test_balanced_trials_narrow_as_they_grow(store):
    small, large = (
        store.get_numbers(BalancedExperiment(n, (0.2, 0.6), MethodSetting("wald"), 20))["width"] for n in (20, 80)
    )
    assert small / large == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("combiner", plan.COMBINERS)
def test_the_plain_share_is_combined_as_scipy_combines(combiner):
    curves = np.random.default_rng(0).uniform(0.01, 0.2, (3, 4)) * [[0.1, 1, 4, 0.1]]
    method = {"george": "mudholkar_george"}.get(combiner, combiner)
    splits = np.array(list(product(range(4), repeat=3)))
    is_kept = combine_pvalues(curves[range(3), splits], method, axis=1).pvalue > 0.05
    assert set(monte_carlo.find_kept_totals(curves, combiner)) == set(splits[is_kept].sum(axis=1)) != set(range(10))


def test_with_many_draws_the_largest_shares_are_the_largest_p_values(monkeypatch):
    monkeypatch.setattr(monte_carlo, "DRAWS", 20_000)
    strata = (Counts(3, 5, 1, 4),)
    exact = literal.compute_p_curve(strata, partial(literal.compute_p_value, "absolute", strata))
    shares = monte_carlo.compute_max_shares.__wrapped__(Trial.from_counts(strata).strata[0], 0)
    assert shares == pytest.approx([float(exact[effect]) for effect in sorted(exact)], abs=0.015)
