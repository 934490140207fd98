"""A stratum's tables, variances and distributions, against counts of allocations."""

import numpy as np
import pytest

from stratci_methods.engine.spt_matrix.distributions import StratumDistributions, count_tables
from stratci_methods.engine.work import run_to_completion
from stratci_sdk import Stratum
from tests.methods.engine.exact import Case, get_stratum_distribution


def check_probabilities(distributions, rows, scale):
    for row, probabilities in zip(
        rows, run_to_completion(distributions.get_probabilities(np.array(rows))), strict=True
    ):
        table = tuple(distributions.tables[row].tolist())
        exact = get_stratum_distribution(table, distributions.stratum.treated_total, (1, 1), scale)
        values, indices = np.unique(distributions.values - scale * (table[1] - table[2]), return_inverse=True)
        errors = np.bincount(indices, probabilities)
        assert np.isin(exact.values, values).all()
        errors[values.searchsorted(exact.values)] -= exact.probabilities
        assert np.abs(errors).sum() < distributions.allowance / 10
        assert distributions.variances[row] == pytest.approx(exact.compute_moment(2), abs=1e-10)


@pytest.mark.parametrize("row", [(0, 1, 1, 1), (2, 4, 1, 4), (3, 5, 1, 2), (1, 3, 4, 7), (2, 6, 0, 3), (0, 1, 3, 9)])
def test_every_table_of_a_stratum(row):
    case = Case([row])
    distributions = StratumDistributions(Stratum(*row), case.scale)
    assert sorted(map(tuple, distributions.tables.tolist())) == case.tables[0]
    assert len(distributions.tables) == count_tables(distributions.stratum)
    assert (
        distributions.offsets
        == distributions.tables[:, 1] - distributions.tables[:, 2] - distributions.stratum.effect_range[0]
    ).all()
    assert (np.diff(distributions.offsets) >= 0).all()
    check_probabilities(distributions, range(len(distributions.tables)), case.scale)


@pytest.mark.parametrize("row", [(9, 80, 3, 80), (30, 79, 5, 81), (2, 5, 70, 150)])
def test_the_allowance_holds_in_the_largest_strata(row):
    scale = Case([row]).scale
    distributions = StratumDistributions(Stratum(*row), scale)
    check_probabilities(
        distributions, np.random.default_rng(0).choice(len(distributions.tables), 5, replace=False), scale
    )


def test_probabilities_are_correct_after_cache_evictions():
    distributions = StratumDistributions(Stratum(2, 5, 1, 3), 15, max_cached_cells=7 * 24)
    generator = np.random.default_rng(0)
    for _ in range(20):
        check_probabilities(distributions, generator.choice(12, 4, replace=False), 15)
