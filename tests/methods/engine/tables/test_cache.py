"""A cache gives the right functions whatever it has stored, evicted or computed in between."""

from fractions import Fraction

import numpy as np
import pytest

from stratci_methods.engine.spt.hypotheses import Hypotheses
from stratci_methods.engine.tables.cache import FunctionCache
from stratci_methods.engine.work import interleave_tasks
from stratci_sdk import Alternative
from tests.methods.engine.exact import Case

CASE = Case([(2, 3, 1, 4), (1, 3, 3, 4), (2, 4, 1, 4)])
FREQUENCIES = np.array([0.1, 0.7, 2.0])


@pytest.mark.parametrize("max_tables", [15, 40, 10_000])
def test_interleaved_tasks_each_get_the_right_functions(max_tables):
    generator = np.random.default_rng(0)
    cache = FunctionCache(CASE.contrast, FREQUENCIES, max_values=max_tables * len(FREQUENCIES))

    def request_functions():
        for _ in range(12):
            tables = {k: generator.choice(CASE.tables[k], 5) for k in generator.permutation(3)[generator.integers(3) :]}
            requests = [
                (k, CASE.contrast.encode_distributions(stratum_tables, k)) for k, stratum_tables in tables.items()
            ]
            for (k, ids), cached in zip(requests, (yield from cache.get_functions(requests)), strict=True):
                exact = np.array(
                    [CASE.get_stratum_distribution(k, table).compute_mgf(1j * FREQUENCIES) for table in tables[k]]
                )
                assert np.abs(cached.values[cached.find_rows(ids)] - exact).max() < 1e-12

    assert list(interleave_tasks([request_functions(), request_functions(), request_functions()]))


def test_a_cache_is_reused_only_with_a_period_long_enough():
    hypotheses, caches = Hypotheses(CASE.contrast, Fraction(1, 20), Alternative.TWO_SIDED), []
    for variance in 30, 31, 25, 40, 60, 90, 200, 10, 30:
        needed = hypotheses.exact_test.build_window(hypotheses.get_acceptance(-4), variance, 1e-5)
        window, cache = hypotheses.get_function_cache(needed, 100)
        assert window.period >= needed.period
        assert cache.frequencies == pytest.approx(2 * np.pi / window.period * np.arange(1, len(cache.frequencies) + 1))
        caches.append(cache)
    assert 1 < len(set(caches)) < len(caches)
