"""Simulates tables of counts with distinct strata, and tables whose rows share subjects.

`python -m tests.client.readers.simulated_counts` prints how often each kind is refused.
"""

import random
from collections import Counter
from itertools import product

from stratci.readers.overlap import find_overlap
from stratci_sdk.trial import Stratum

SIZE_MODELS = ("equal", "round", "uniform", "skewed")
ALLOCATIONS = ("1:1", "2:1", "coin", "blocks")
RISKS = (0.0, 0.02, 0.2, 0.5)
OVERLAP_KINDS = (
    *("total", "subtotals", "two factors", "two factors, shuffled", "three factors, shuffled"),
    *("two factors, 3% unknown", "three factors, 3% unknown", "endpoints", "endpoints by site", "doses"),
)


def draw_binomial(generator, size, probability):
    return sum(generator.random() < probability for _ in range(size))


def simulate_distinct_strata(generator, stratum_count, mean_size):
    """Return the strata of a trial whose size model, allocation, risk, withdrawals and row order are random."""
    size_model, allocation, risk = map(generator.choice, (SIZE_MODELS, ALLOCATIONS, RISKS))
    withdrawal_rate, strata = generator.choice((0, 0, 0.04)), []
    for index in range(stratum_count):
        size = {
            "equal": mean_size,
            "round": mean_size * generator.randint(1, 3),
            "uniform": generator.randint(2, 2 * mean_size - 2),
            "skewed": max(2, round(mean_size * generator.lognormvariate(-0.5, 1))),
        }[size_model]
        treated = {
            "1:1": size // 2,
            "2:1": 2 * size // 3,
            "coin": draw_binomial(generator, size, 0.5),
            "blocks": size // 6 * 3 + sum(generator.sample([0, 1] * 3, size % 6)),
        }[allocation]
        totals = [total - draw_binomial(generator, total, withdrawal_rate) for total in (treated, size - treated)]
        events = [draw_binomial(generator, total, risk) for total in totals]
        strata.append(Stratum(events[0], totals[0], events[1], totals[1], label=f"s{index}"))
    if generator.random() < 0.25:
        strata.sort(key=lambda stratum: (stratum.subjects, stratum.treated_events))
    return strata


def simulate_overlapping_rows(generator, kind, subject_count):
    """Return rows that count some of `subject_count` subjects more than once. The labels give no hint."""
    subjects = [(generator.random() < 0.5, generator.random() < 0.3) for _ in range(subject_count)]

    def count_row(members, label=""):
        cells = Counter(members)
        totals = [cells[arm, True] + cells[arm, False] for arm in (True, False)]
        return Stratum(cells[True, True], totals[0], cells[False, True], totals[1], label=label)

    def split_by_factor(members, unknown_fraction=0.0):
        weights = [generator.uniform(1, 3) for _ in range(generator.randint(2, 3))]
        levels = [[] for _ in weights]
        for member in members:
            if generator.random() >= unknown_fraction:
                generator.choices(levels, weights)[0].append(member)
        return levels

    def redraw_outcomes(members):
        return [(arm, generator.random() < 0.3) for arm, _ in members]

    if kind == "endpoints by site":
        sites = split_by_factor(subjects)
        return [count_row(redraw_outcomes(sites[k]), f"s{k} / e{j}") for k, j in product(range(len(sites)), range(2))]
    if kind == "total":
        groups = [*split_by_factor(subjects), subjects]
    elif kind == "subtotals":
        groups = [group for region in split_by_factor(subjects) for group in (*split_by_factor(region), region)]
    elif kind == "endpoints":
        groups = [redraw_outcomes(subjects) for _ in range(3)]
    elif kind == "doses":
        controls = [subject for subject in subjects if not subject[0]]
        sizes = [draw_binomial(generator, subject_count, 0.5) for _ in range(3)]
        groups = [controls + redraw_outcomes([(True, False)] * size) for size in sizes]
    else:
        groups = [group for _ in range(1 + kind.startswith("three")) for group in split_by_factor(subjects)]
        groups += split_by_factor(subjects, 0.03 if "unknown" in kind else 0.0)
    if "shuffled" in kind:
        generator.shuffle(groups)
    return [count_row(group, f"r{index}") for index, group in enumerate(groups)]


def measure_false_refusals(stratum_count, mean_size, trial_count):
    generator = random.Random(f"{stratum_count} {mean_size}")
    trials = (simulate_distinct_strata(generator, stratum_count, mean_size) for _ in range(trial_count))
    return sum(find_overlap(strata) is not None for strata in trials) / trial_count


def measure_detections(kind, subject_count, trial_count):
    generator = random.Random(f"{kind} {subject_count}")
    tables = (simulate_overlapping_rows(generator, kind, subject_count) for _ in range(trial_count))
    return sum(find_overlap(rows) is not None for rows in tables) / trial_count


def print_refusal_rates():
    mean_sizes, subject_counts = (2, 4, 10, 24, 50, 200), (31, 62, 103, 314, 1047)
    print("Distinct strata: % refused, by mean size", mean_sizes)
    for stratum_count, trial_count in (
        *((2, 2000), (3, 2000), (4, 2000), (6, 1000), (10, 300), (20, 100), (100, 30), (1000, 10), (10_000, 1)),
    ):
        rates = [measure_false_refusals(stratum_count, size, trial_count) for size in mean_sizes]
        print(f"{stratum_count:6} strata, {trial_count:5} trials", *(f"{100 * rate:6.2f}" for rate in rates))
    print("Overlapping rows: % refused, by subjects", subject_counts)
    for kind in OVERLAP_KINDS:
        print(f"{kind:28}", *(f"{100 * measure_detections(kind, count, 100):6.1f}" for count in subject_counts))


if __name__ == "__main__":
    print_refusal_rates()
