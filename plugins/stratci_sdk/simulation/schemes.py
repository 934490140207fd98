"""Allocation schemes. Each takes the subjects in their order of arrival, and says which of them are treated.

None looks at an outcome. A `ratio` is (treated, controls), such as (2, 1).
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: The probability that minimization chooses the arm that it prefers, at 1:1.
COIN_BIAS = 0.8
_CHUNK_SIZE = 256  # Python's lists are quick to loop over, but large


def allocate_independently(
    subjects: int, generator: np.random.Generator, ratio: tuple[int, int] = (1, 1)
) -> NDArray[np.bool_]:
    """Return an independent Bernoulli draw for each subject."""
    return generator.random(subjects) < ratio[0] / sum(ratio)


def allocate_in_blocks(
    strata: ArrayLike, generator: np.random.Generator, ratio: tuple[int, int] = (1, 1), block_size: int = 4
) -> NDArray[np.bool_]:
    """Allocate by permuted blocks within each stratum. `strata` has each subject's stratum, numbered from 0."""
    treated_per_block, remainder = divmod(block_size * ratio[0], sum(ratio))
    if remainder:
        raise ValueError(f"a block of {block_size} cannot hold the ratio {ratio[0]}:{ratio[1]}")
    strata = np.asarray(strata)
    by_stratum, sizes = np.argsort(strata, kind="stable"), np.bincount(strata)
    index_in_block = (np.arange(len(strata)) - np.repeat(np.cumsum(sizes) - sizes, sizes)) % block_size
    block = np.cumsum(index_in_block == 0) - 1
    # A stratum's last block may be part full. Given how many of a block's subjects are treated, any may be.
    treated_in_block = generator.hypergeometric(treated_per_block, block_size - treated_per_block, np.bincount(block))
    shuffled = generator.permutation(len(strata))
    shuffled = shuffled[np.argsort(block[shuffled], kind="stable")]
    treated = np.empty(len(strata), dtype=np.bool_)
    treated[by_stratum[shuffled]] = index_in_block < treated_in_block[block]
    return treated


def allocate_by_minimization(
    levels: ArrayLike, generator: np.random.Generator, ratio: tuple[int, int] = (1, 1), coin_bias: float = COIN_BIAS
) -> NDArray[np.bool_]:
    """Allocate as Pocock and Simon (1975, Biometrics 31, 103-115), with ranges as imbalances and equal weights.

    `levels` has a row for each subject and a column for each factor, whose levels are numbered from 0. An arm's count
    is divided by its part of the ratio. The preferred arm is the one that would leave the smaller total imbalance at
    the subject's levels. The other has probability 2 (1 - `coin_bias`) times its share. In a tie, each
    arm's probability is its share.
    """
    levels = np.asarray(levels)
    levels = levels.reshape(len(levels), -1)
    counts = levels.max(axis=0).astype(int) + 1
    # For each level of each factor: the treated times the controls' part, less the controls times the treated's part.
    excess = [0] * int(counts.sum())
    if_treated, if_control = ratio[1], -ratio[0]
    share, penalty = ratio[0] / sum(ratio), 2 * (1 - coin_bias)
    preferred, not_preferred = 1 - penalty * (1 - share), penalty * share
    treated = []
    offsets = np.cumsum(counts) - counts
    chunks = (levels[start : start + _CHUNK_SIZE] + offsets for start in range(0, len(levels), _CHUNK_SIZE))
    rows = (row for chunk in chunks for row in chunk.tolist())
    for subject_levels, uniform in zip(rows, generator.random(len(levels)).tolist(), strict=True):
        extra_imbalance = 0
        for level in subject_levels:
            extra_imbalance += abs(excess[level] + if_treated) - abs(excess[level] + if_control)
        probability = not_preferred if extra_imbalance > 0 else preferred if extra_imbalance else share
        treated.append(is_treated := uniform < probability)
        for level in subject_levels:
            excess[level] += if_treated if is_treated else if_control
    return np.array(treated)
