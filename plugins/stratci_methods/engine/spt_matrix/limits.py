"""The block sizes and thresholds of the search by matrix products."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MatrixLimits:
    """The thresholds by which the search chooses its algorithms. Settled results do not depend on them."""

    # `MatrixSearch`
    guess_variance_ratio: float = 0.97  # a guess's minimum variance, as a fraction of the largest

    # `MatrixTest`
    screen_microseconds: tuple[int, int] = 1500, 8000  # the minimum exact work for which each screen is used
    tables_tried_first: int = 16  # of each stratum, after a screen
    max_block_cells: int = 40_000

    # `WindowScreen`
    choices_per_block: int = 30_000


DEFAULT_LIMITS = MatrixLimits()
