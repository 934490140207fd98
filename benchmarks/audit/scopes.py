"""The audited populations. A family has a distribution for each stratum, and holds every choice of their tables."""

import random
from itertools import combinations_with_replacement
from math import prod

from benchmarks.audit.distribution import build_distribution, build_full_distribution

MAX_SUBJECTS = 12
SEED = 1


def list_both_arm_families(max_subjects=MAX_SUBJECTS):
    """Return every population in one or two strata, under every allocation that gives each stratum both arms."""
    distributions = _list_randomized_strata(max_subjects)
    pairs = [pair for pair in combinations_with_replacement(distributions, 2) if count_subjects(pair) <= max_subjects]
    return sorted([(distribution,) for distribution in distributions] + pairs, key=count_subjects)


def list_one_arm_families(max_subjects=MAX_SUBJECTS):
    """Return every population in two strata, under every allocation that gives both arms to exactly one."""
    unrandomized = [
        build_full_distribution(size, treated) for size in range(1, max_subjects - 1) for treated in (0, size)
    ]
    pairs = [(distribution, other) for distribution in _list_randomized_strata(max_subjects) for other in unrandomized]
    return sorted((pair for pair in pairs if count_subjects(pair) <= max_subjects), key=count_subjects)


def sample_larger_families(family_count=3):
    """Return `family_count` seeded populations each for 1 to 4 strata, of 16 to 60 subjects and 20 to 50 outcomes."""
    rng, families = random.Random(SEED), []
    while len(families) < 4 * family_count:
        strata = 1 + len(families) // family_count
        family = tuple(_draw_stratum(rng, rng.randint(16 // strata + 1, 60 // strata)) for _ in range(strata))
        if 20 <= count_outcomes(family) <= 50:
            families.append(family)
    return families


def count_subjects(family):
    return sum(distribution.subjects for distribution in family)


def count_outcomes(family):
    return prod(len(distribution.rows) for distribution in family)


def count_populations(family):
    return prod(len(distribution.tables) for distribution in family)


def _list_randomized_strata(max_subjects):
    return [build_full_distribution(size, treated) for size in range(2, max_subjects + 1) for treated in range(1, size)]


def _draw_stratum(rng, subjects):
    kinds = rng.choices(range(4), weights=[rng.random() ** 4 for _ in range(4)], k=subjects)
    return build_distribution([tuple(map(kinds.count, range(4)))], rng.randint(1, subjects - 1))


SCOPES = {"both-arms": list_both_arm_families, "one-arm": list_one_arm_families, "larger": sample_larger_families}
