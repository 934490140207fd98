"""Sums over the significant terms lie just above the sums over the exact distributions."""

import numpy as np
import pytest

from stratci_methods.engine.cpt import fourier_terms
from stratci_methods.engine.distributions.characteristic import get_rounding_allowance
from stratci_methods.engine.work import run_to_completion
from tests.methods.engine.exact import Case


@pytest.mark.parametrize("tolerance", [0.03, 1e-4, 1e-13])
@pytest.mark.parametrize("spread", [0.5, 200], ids=["scattered", "alike"])
@pytest.mark.parametrize(("treated", "subjects"), [(1, 3), (4, 9), (20, 40), (3, 60), (55, 70)])
def test_sums_are_bounded_from_above_and_closely(treated, subjects, spread, tolerance):
    limits = fourier_terms.TermLimits(max_powers=500, max_moduli=5000, max_log_growth=500 if tolerance == 1e-13 else 40)
    generator, case = np.random.default_rng(0), Case([(0, treated, 0, subjects - treated)])
    tables = np.unique([generator.multinomial(subjects, p) for p in generator.dirichlet([spread] * 4, 25)], axis=0)
    allocation, scores = case.contrast.allocations[0], case.contrast.scores[0]
    frequencies = np.array([0.2, 1, 2, np.pi, 4, 2 * np.pi, 11]) / case.contrast.spans[0]
    exact = np.array([case.get_stratum_distribution(0, table).compute_mgf(1j * frequencies) for table in tables])
    effects, effect_of = np.unique(tables[:, 1] - tables[:, 2], return_inverse=True)
    turns = np.exp(2j * np.pi * generator.random((len(effects), len(frequencies))))
    for weights in turns, *(turns * alone for alone in np.eye(len(frequencies))[1::2]):
        sums = run_to_completion(
            fourier_terms.bound_weighted_sums(
                allocation, scores, tables, frequencies, effects, weights, tolerance, tolerance, limits
            )
        )
        excess = sums - (weights[effect_of] * exact).real.sum(axis=1)
        error = (tolerance + get_rounding_allowance(allocation)) * np.abs(weights[effect_of]).sum(axis=1)
        assert ((-error <= excess) & (excess <= error + 2 * tolerance)).all()
