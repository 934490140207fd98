"""Seeded trials that draw new subjects, each scored against its Mantel-Haenszel estimand."""

from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from benchmarks.population.intervals import ALPHA, DIFFERENCE, RATIO, UNCONDITIONAL, compute_weights
from benchmarks.population.santner_snell import compute_santner_snell
from stratci_sdk.simulation.schemes import allocate_by_minimization, allocate_in_blocks

SCHEMES = ("permuted blocks", "minimization")
SANTNER_SNELL = "Santner-Snell"
#: `unconditional` is the slowest by far, so it gets only the first of the trials.
TRIALS, UNCONDITIONAL_TRIALS = 400, 60


class SimulatedDesign(NamedTuple):
    """Risks have a row for each level of one factor, and a column for each of the other. Strata are equally likely."""

    name: str
    subjects: int
    treated_risks: np.ndarray
    control_risks: np.ndarray
    estimands: tuple


_SPARSE_CONTROLS = np.linspace(0.1, 0.35, 6)[:, None] + [0, 0.25]
_RARE_CONTROLS = np.array([[0.05, 0.1], [0.1, 0.15]])
DESIGNS = [
    SimulatedDesign("Sparse", 60, np.add(_SPARSE_CONTROLS, [0.4, 0.25]), _SPARSE_CONTROLS, (DIFFERENCE,)),
    SimulatedDesign("Rare events", 240, _RARE_CONTROLS * [0.15, 0.3], _RARE_CONTROLS, (DIFFERENCE, RATIO)),
]


class MethodScores(NamedTuple):
    """One method's results, by trial. A ratio's width is on the log scale."""

    covers: np.ndarray
    widths: np.ndarray
    rejects: np.ndarray

    @property
    def is_clearly_below_level(self):
        return binom.cdf(self.covers.sum(), len(self.covers), 1 - ALPHA) < 0.001


def draw_rows(design, scheme, trial_index):
    """Return the rows of the nonempty strata, and the trial's weighted risks under treatment and control."""
    generator = np.random.default_rng([design.subjects, SCHEMES.index(scheme), trial_index])
    risks = np.array([design.treated_risks.ravel(), design.control_risks.ravel()])
    strata = generator.integers(risks.shape[1], size=design.subjects)
    if scheme == "minimization":
        treated = allocate_by_minimization(
            np.column_stack(np.unravel_index(strata, design.control_risks.shape)), generator
        )
    else:
        treated = allocate_in_blocks(strata, generator)
    events = generator.random(design.subjects) < np.where(treated, *risks[:, strata])
    present = np.unique(strata)
    masks = treated & events, treated, ~treated & events, ~treated
    rows = [tuple(int(flags[strata == stratum].sum()) for flags in masks) for stratum in present]
    return rows, risks[:, present] @ np.array(compute_weights([row[1::2] for row in rows]), dtype=float)


def simulate_design(design, scheme, estimand, cache, trials=TRIALS, unconditional_trials=UNCONDITIONAL_TRIALS):
    """Return the scores by method for `design` under the allocation `scheme`."""
    tables, risks = zip(*(draw_rows(design, scheme, trial_index) for trial_index in range(trials)), strict=True)
    intervals = {UNCONDITIONAL: cache.compute_intervals(tables[:unconditional_trials], UNCONDITIONAL, estimand)}
    for method in "cmh", "mn":
        intervals[method] = cache.compute_intervals(tables, method, estimand)
    if estimand == DIFFERENCE:
        intervals[SANTNER_SNELL] = [
            compute_santner_snell(tuple(np.sum(rows, axis=0).tolist()), ALPHA) for rows in tables
        ]
    return {method: score_intervals(ends, risks[: len(ends)], estimand) for method, ends in intervals.items()}


def score_intervals(intervals, risks, estimand):
    with np.errstate(divide="ignore"):
        lower, upper, r1, r0 = (np.log if estimand == RATIO else np.asarray)(np.hstack([intervals, risks]).T)
    return MethodScores((lower <= r1 - r0) & (r1 - r0 <= upper), upper - lower, (lower > 0) | (upper < 0))
