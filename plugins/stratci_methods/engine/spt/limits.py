"""The size limits and thresholds of the search for one effect's witness."""

from dataclasses import dataclass

from stratci_methods.engine.distributions import convolution, exact_test
from stratci_methods.engine.tables import cache, candidates


@dataclass(frozen=True)
class SptLimits:
    """The thresholds by which the search chooses its algorithms. They affect only width and speed.

    Each `left_out` is the largest error, as a fraction of the level, that a bound accepts in order to skip frequencies.
    """

    # `SptSearch` and `Hypotheses`
    max_cached_effects: int = 16
    function_tolerance: float = 2e-5  # of alpha: the error of a choice's characteristic function when first compared

    # `ExactTest`
    exact_test_degrees: tuple[int, ...] = exact_test.DEFAULT_DEGREES
    max_convolution_cells: int = convolution.MAX_CELLS

    # `FunctionCache` and `list_candidates`
    max_cached_values: int = cache.MAX_CACHED_VALUES
    max_arm_totals: int = candidates.MAX_ARM_TOTALS

    # `UndecidedEffect`
    max_tables: int = 400_000
    max_rows: int = 400_000
    max_choices: float = 1e13  # more than an effort of 1,000 gets through
    quick_rows: int = 60_000
    quick_pairs: int = 3_000_000
    few_tables: int = 4000
    paired_left_out: float = 3e-4
    max_searched_values: int = 2_500_000  # of characteristic functions, in a local search
    local_search_starts: int = 10
    max_branched_tables: int = 600_000

    # `certify_candidates`
    rows_per_batch: int = 1024
    min_modulus: float = 1e-4  # below this, the log and phase of a modulus are not relied on

    # `PairBound` and `PairEnumeration`
    block_shape: tuple[int, int] = 256, 2048  # rows of the two halves that meet in one matrix product
    batch_size: int = 3000  # uncleared choices that meet a higher degree together
    max_tested_singly: int = 8
    harmonics_per_batch: int = 300
    enumeration_left_out: float = 3e-3

    # `BranchAndBound`
    max_logs: tuple[int, ...] = 7_000_000, 3_000_000, 2_000_000, 1_000_000, 1_000_000  # by stage; all may be stored
    few_choices: float = 1e6  # a branch with no more is enumerated
    max_uncleared: int = 4
    max_unpacked_tables: int = 500_000  # in the pending branches


DEFAULT_LIMITS = SptLimits()
