"""The cost model: the time of a step, in microseconds of a typical core, from the sizes of its arrays.

A search never reads a clock, so that a request has one answer on a busy machine and an idle one. A step passes its
operation counts to `estimate_work`. The rates cover arithmetic on one core, to one or two significant figures. Memory
traffic and the interpreter nearly double that, which `work.microseconds_to_work` allows for. To calibrate a step, time
it with one BLAS thread at several sizes.

No proof depends on a cost. But costs order the steps and decide where an effort runs out, so changing one can change an
interval that has not settled.
"""

import math
from collections.abc import Iterable, Sequence

from stratci_methods.engine.numerics import Floats
from stratci_methods.engine.work import microseconds_to_work
from stratci_sdk import Work


def estimate_work(
    *, overhead: float = 0, rows: float = 0, lookups: float = 0, elements: float = 0, products: float = 0
) -> Work:
    """The `Work` of a step with these operation counts. Scale a count by the number of passes over the array.

    overhead  microseconds spent in the interpreter and in calls into NumPy, or estimated by a function below
    rows      rows that are sorted, or built from several columns
    lookups   elements that are gathered, searched for, or passed to a transcendental function
    elements  elements of elementwise arithmetic
    products  multiply-adds in a matrix product
    """
    return microseconds_to_work(overhead + 0.1 * rows + 0.02 * lookups + 0.002 * elements + 0.0001 * products)


# Steps whose operation counts depend on several sizes at once


def estimate_shells_work(harmonics: float, designs: float, edges: float) -> Work:
    return microseconds_to_work(450 + harmonics * (0.25 * designs + 0.04 * edges))


def estimate_tilted_sums_work(distances: float, nodes: float, cells: float, edges: float) -> Work:
    return microseconds_to_work(450 + distances * (0.06 * nodes + 0.012 * cells) + 0.01 * nodes * edges)


def estimate_block_work(block_time: float, products: float, roots: float, frequencies: float, tables: float) -> Work:
    return microseconds_to_work(block_time + products * 0.00015 * roots + frequencies * (0.3 + 0.003 * tables))


def estimate_hypergeometric_work(tables: float, counts: float, frequencies: float) -> Work:
    return microseconds_to_work(80 + 0.012 * tables * counts + frequencies * (0.1 + tables * (0.05 + 0.0003 * counts)))


def estimate_convolution_work(first: int, second: int, *, long_integers: bool) -> Work:
    return microseconds_to_work(30 + (0.3 if long_integers else 0.08) * first * second)


def estimate_bracket_work(strata: float, distinct: float, harmonics: float, designs: float) -> Work:
    return microseconds_to_work(220 + 2 * strata + 1.5 * distinct + harmonics * (0.15 + 0.01 * designs))


def estimate_largest_sums_work(prices: float, rows: float, effects: float, sums: float) -> Work:
    return microseconds_to_work(70 + 0.002 * prices * rows + effects * (3 + 0.0003 * prices * sums))


def estimate_lookup_work(picks: int, candidates: Iterable[int]) -> Work:
    return microseconds_to_work(0.004 * picks + sum(10 + 0.03 * count for count in candidates))


def estimate_hahn_work(values: float, degrees: float) -> Work:
    return microseconds_to_work(250 + values * 0.0002 * (1 + 3 / degrees))


# Times in microseconds, by which a search chooses between algorithms before it runs one


def estimate_one_function_time(frequencies: int, roots: int, subjects: int) -> float:
    return 45 + frequencies * (0.004 * roots + min(roots, 30) * (0.07 if subjects < 150 else 0.3))


def estimate_rectangles_time(rectangles: float, tables: float) -> float:
    return 20.0 * rectangles + 0.03 * tables


def estimate_powers_time(values: float, powers: float) -> float:
    return 40 + (0.8 + 0.001 * values) * powers + 0.05 * values


def estimate_block_time(overhead: float, concordant: float, discordant: float) -> float:
    return overhead + 15 + 0.001 * (concordant + discordant)


def estimate_convolution_time(strata: float, cells: float, sums: float) -> float:
    return 60 * strata + 0.5 * cells + 0.08 * sums


def estimate_direct_sum_times(cells: Floats) -> Floats:
    return 2 + 0.006 * cells


def estimate_small_effect_time(tables: Sequence[int], outcomes: Sequence[int]) -> float:
    """For every choice of tables at one effect. Each argument is by stratum, in the order of joining."""
    time = 0.005 * sum(count * cells for count, cells in zip(tables, outcomes, strict=True))
    time += 0.0015 * tables[0] * math.prod(outcomes[1:]) + 0.5 * math.prod(tables[1:]) * (len(tables) > 2)
    for k in range(1, len(tables)):
        time += math.prod(tables[: k + 1]) * math.prod(outcomes[k + 1 :]) * (0.001 + 3e-05 * outcomes[k]) / 4
    return time


def estimate_adaptive_time(values: float, shares: float, counts: float) -> float:
    return 60 + 2 * shares + values * (0.004 + 0.0008 * shares + 0.0006 * counts + 5e-05 * shares * counts)


def estimate_table_distribution_time(subjects: float) -> float:
    return 25 + 0.003 * (subjects / 4 + 1) ** 3


def estimate_outcome_time(strata: float) -> float:
    return 0.02 + 0.025 * strata


def estimate_stratum_walk_time(
    tables: float, table_time: float, totals: float, choices: float, join_time: float, splits: float
) -> float:
    return tables * table_time + totals * (choices * (join_time + 0.03) + 50 * splits)


def estimate_matrix_product_time(products: float) -> float:
    return 5e-05 * products


def estimate_join_distribution_time(sums: float, scored: float) -> float:
    return 0.003 * sums + 0.015 * scored


def estimate_bounded_simulation_time(tables: float, draws: float, choices: float) -> float:
    return 0.03 * tables * draws + 0.002 * draws * math.pow(choices, 0.6)


def estimate_screen_time(tables: int, rectangles: int, subjects: int, frequencies: int) -> float:
    per_root = 0.004 * math.sqrt(tables * rectangles) + 0.0003 * tables + 0.004 * subjects
    return float(70 * rectangles + frequencies * 2.5 * math.sqrt(subjects) * per_root)
