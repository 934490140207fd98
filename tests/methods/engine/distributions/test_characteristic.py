"""Characteristic functions, to within their stated allowance."""

import numpy as np
import pytest

from stratci_methods.engine.distributions import characteristic
from stratci_methods.engine.distributions.characteristic import compute_characteristic_functions, get_rounding_allowance
from stratci_methods.engine.work import run_to_completion
from tests.methods.engine.cases import WEIGHTS, every_design
from tests.methods.engine.exact import Case


def check_functions(case, tables, frequencies):
    allocation, scores = case.contrast.allocations[0], case.contrast.scores[0]
    values = run_to_completion(compute_characteristic_functions(allocation, scores, np.array(tables), frequencies))
    exact = np.array([case.get_stratum_distribution(0, table).compute_mgf(1j * frequencies) for table in tables])
    assert np.abs(values - exact).max() <= get_rounding_allowance(allocation) < 1e-6, case


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize("weights", WEIGHTS, ids=str)
def test_every_small_table_at_once_and_a_scattered_few(weights):
    generator = np.random.default_rng(0)
    for case in every_design([2, 3, 4, 5, 6, 9], weights):
        frequencies = np.append(0, generator.uniform(0, 30, 12)) / case.contrast.spans[0]
        check_functions(case, case.tables[0], frequencies)
        check_functions(case, generator.choice(case.tables[0], 4), frequencies)


@pytest.mark.parametrize("weights", WEIGHTS, ids=str)
@pytest.mark.parametrize(
    ("treated", "tables"),
    [
        (40, [(25, 15, 10, 30), (26, 14, 9, 31), (80, 0, 0, 0)]),
        (75, [(60, 20, 15, 55)]),
        (3, [(200, 150, 100, 350)]),
        (797, [(200, 15, 10, 575)]),
        (1500, [(900, 2, 1, 2097), (5, 3, 0, 2992)]),
        (10_000, [(10_000, 0, 0, 10_000)]),
        (700, [(0, 6000, 0, 14_000), (3, 4, 2, 19_991)]),
    ],
)
def test_large_strata(treated, tables, weights):
    subjects = sum(tables[0])
    case = Case([(0, treated, 0, subjects - treated)], weights)
    # The function is far from zero only near the multiples of a full turn.
    angles = np.add.outer([0, 2 * np.pi, 20 * np.pi], np.array([0, 0.3, 1, 3, 8]) / np.sqrt(subjects)).ravel()
    check_functions(case, tables, angles / case.contrast.spans[0])
    if np.ptp(tables, axis=0).max() < 100:  # so many tables are computed in rectangles
        check_functions(case, tables * 7, angles / case.contrast.spans[0])


@pytest.mark.parametrize("copies", [1, 3])
def test_more_frequencies_than_are_held_at_once(copies):
    tables = [(0, 1, 2, 57), (55, 2, 1, 2), (30, 0, 0, 30)] * copies
    check_functions(Case([(0, 25, 0, 35)]), tables, np.linspace(0, 5, 700))


@pytest.mark.parametrize("weights", WEIGHTS, ids=str)
def test_many_tables_of_a_stratum_in_which_most_roots_are_left_out(weights):
    case = Case([(0, 60, 0, 70)], weights)
    tables = [(40 + i, j, 3, 87 - i - j) for i in (0, 1, 9) for j in (0, 2, 7)]
    check_functions(case, tables, np.linspace(0, 14, 90) / case.contrast.spans[0])


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize(("treated", "controls"), [(9, 6), (60, 70), (20, 280)])
def test_rough_values_are_within_their_tolerance(treated, controls, tolerance):
    case, subjects = Case([(0, treated, 0, controls)]), treated + controls
    tables = [(subjects // 3 + i, j, 4 - j, subjects - subjects // 3 - 4 - i) for i in (0, 1, 5) for j in (0, 2, 3)]
    frequencies = np.linspace(0, 14, 90) / case.contrast.spans[0]
    exact = np.array([case.get_stratum_distribution(0, table).compute_mgf(1j * frequencies) for table in tables])
    for count in 2, len(tables):
        arguments = case.contrast.allocations[0], case.contrast.scores[0], np.array(tables[:count]), frequencies
        values = run_to_completion(compute_characteristic_functions(*arguments, tolerance))
        assert np.abs(values - exact[:count]).max() <= tolerance


@pytest.mark.parametrize("weights", WEIGHTS, ids=str)
def test_tables_of_different_strata_together(weights):
    case = Case([(0, 1, 0, 1), (0, 5, 0, 7), (0, 90, 0, 150)], weights)
    tables, frequencies = np.array([(0, 1, 1, 0), (3, 4, 0, 5), (110, 3, 2, 125)]), np.linspace(0, 7, 50)
    values = run_to_completion(
        characteristic.compute_stratum_functions(case.contrast.allocations, case.contrast.scores, tables, frequencies)
    )
    exact = [
        case.get_stratum_distribution(k, tuple(table)).compute_mgf(1j * frequencies)
        for k, table in enumerate(tables.tolist())
    ]
    assert np.abs(values - exact).max() <= 2e-12
