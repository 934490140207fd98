"""`chan-zhang` with one stratum against R's exact2x2. `ScoreTest` arbitrates each disagreement."""

import hashlib
import math
import subprocess
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import stratci
from benchmarks.exact2x2 import find_rscript
from benchmarks.performance.cells import format_table
from benchmarks.population.intervals import ALPHA, CHAN_ZHANG, DIFFERENCE, RATIO, Row, swap_arms
from benchmarks.population.score_test import ScoreTest
from benchmarks.population.section import SectionContext, SectionReport

TABLE_COUNT, MAX_ARM_SIZE = 200, 20
#: For an end, on the log scale if it is a ratio's. For a P-value, relative.
END_TOLERANCE, P_VALUE_TOLERANCE = 2e-4, 2e-3
R_PROGRAM = Path(__file__).with_name("exact2x2.R")
PEER_GRID_SIZE, _CHUNK_SIZE = 100, 20

AGREES, UNEXPLAINED = "agrees", "unexplained"
GRID, TIE, NO_EVENTS = "grid", "tie", "outcome without events"
PEER_REJECTED, PEER_ERROR, COMPOSITE = "outside ours", "error", "composite null"


class Verdict(NamedTuple):
    """The result of comparing one quantity. `distance` is in the units of its tolerance, and `evidence` is text."""

    cause: str
    distance: float
    evidence: str = ""
    witness: Sequence[float] = ()


def draw_tables(count: int) -> list[Row]:
    generator, tables = np.random.default_rng(0), {}
    while len(tables) < count:
        treated, controls = generator.integers(2, MAX_ARM_SIZE + 1, 2).tolist()
        tables[int(generator.integers(treated + 1)), treated, int(generator.integers(controls + 1)), controls] = None
    return list(tables)


def run_peer(cases: Sequence[tuple[Row, str]]) -> list[list[float]]:
    """Return exact2x2's lower end, upper end and P-value for each row and estimand in `cases`."""
    lines = "".join("{} {} {} {} {}\n".format(*row, estimand.removeprefix("risk-")) for row, estimand in cases)
    output = subprocess.check_output([find_rscript(), R_PROGRAM], input=lines, text=True)
    return [list(map(float, line.split())) for line in output.splitlines()]


def _load_peer_results(context: SectionContext, cases: Sequence[tuple[Row, str]]) -> np.ndarray:
    """Return `run_peer(cases)`. A file caches the results, since a longer list of `cases` extends a shorter one."""
    digest = hashlib.sha256(repr(cases[:2]).encode() + R_PROGRAM.read_bytes()).hexdigest()[:12]
    path = context.output_directory / f"exact2x2-{digest}.txt"
    results = np.loadtxt(path).tolist() if path.exists() else []
    chunks = [cases[start : start + _CHUNK_SIZE] for start in range(len(results), len(cases), _CHUNK_SIZE)]
    for chunk_results in context.map_function(run_peer, chunks):
        results += chunk_results
        np.savetxt(path, results)
    return np.array(results[: len(cases)])


def _list_peer_tails(test: ScoreTest, *, is_ratio: bool) -> dict[str, np.ndarray]:
    """Return the tail without the outcomes that exact2x2 can omit, cumulatively, by the cause of the omission."""
    informative = test.tail.copy()
    informative[0, 0] &= not is_ratio
    return {GRID: test.tail, NO_EVENTS: informative, TIE: informative & ~test.ties}


def judge_lower_end(row: Row, outer: float, witness: Sequence[float] | None, peer: float, *, is_ratio: bool) -> Verdict:
    """Compare our lower end `outer`, whose `witness` is a treated and a control risk, with the end `peer`."""
    if math.isnan(peer):
        return Verdict(PEER_ERROR, 0)
    with np.errstate(divide="ignore"):
        distance = 0 if peer == outer else float(np.log(peer) - np.log(outer)) if is_ratio else peer - outer
    if abs(distance) <= END_TOLERANCE:
        return Verdict(AGREES, abs(distance))
    if distance < 0:
        effects = np.linspace(peer, outer, 52)[1:-1]
        tests = (ScoreTest(row, effect, is_ratio=is_ratio) for effect in effects)
        p_value = max(test.maximize_probability(test.tail) for test in tests)
        return Verdict(PEER_REJECTED if p_value <= ALPHA / 2 else UNEXPLAINED, -distance, f"at most {p_value:.6f}")
    if not witness:
        return Verdict(UNEXPLAINED, distance)
    effect, test, p_value = _evaluate_witness(row, witness, is_ratio=is_ratio)
    if p_value <= ALPHA / 2 or effect >= peer:
        return Verdict(UNEXPLAINED, distance)
    tails = _list_peer_tails(test, is_ratio=is_ratio)
    cause = NO_EVENTS if test.compute_probabilities(tails[NO_EVENTS], witness[1])[0] <= ALPHA / 2 else GRID
    return Verdict(cause, distance, f"{p_value:.9f}", witness)


def _evaluate_witness(row: Row, witness: Sequence[float], *, is_ratio: bool) -> tuple[float, ScoreTest, float]:
    """Return the effect of the risks `witness`, the test of that effect, and the one-sided P-value of those risks."""
    effect = witness[0] / witness[1] if is_ratio else witness[0] - witness[1]
    test = ScoreTest(row, effect, is_ratio=is_ratio)
    return effect, test, test.compute_probabilities(test.tail, witness[1])[0]


def judge_p_value(row: Row, ours: float, peer: float, *, is_ratio: bool) -> Verdict:
    """Compare two-sided P-values for no effect. Both are checked against the maximum at no effect, on a fine grid."""
    rows = row, *swap_arms([row])
    tests = [ScoreTest(counts, float(is_ratio), is_ratio=is_ratio) for counts in rows]
    one_sided = [test.maximize_probability(test.tail) for test in tests]
    expected = min(1, 2 * min(one_sided))
    distance, cause = (
        0 if math.isnan(peer) else abs(peer / ours - 1),
        _explain_peer_p_value(tests, expected, peer, is_ratio=is_ratio),
    )
    if cause == UNEXPLAINED or ours < expected * (1 - 1e-9):
        return Verdict(UNEXPLAINED, distance, f"{expected:.5g}")
    if ours <= expected * (1 + P_VALUE_TOLERANCE):
        return Verdict(cause, distance, f"{expected:.5g}")
    level = ours / 2 * (1 - P_VALUE_TOLERANCE)
    witnessed = [
        _find_composite_witness(counts, level, is_ratio=is_ratio)
        for counts, p_value in zip(rows, one_sided, strict=True)
        if p_value <= level
    ]
    p_value, (treated_risk, control_risk) = min(witnessed, default=(expected / 2, (0, 0)))
    witness = (treated_risk, control_risk) if one_sided[0] <= level else (control_risk, treated_risk)
    return Verdict(COMPOSITE if p_value > level else UNEXPLAINED, distance, f"{2 * p_value:.5g}", witness)


def _explain_peer_p_value(tests: Sequence[ScoreTest], expected: float, peer: float, *, is_ratio: bool) -> str:
    if math.isnan(peer):
        return PEER_ERROR
    if abs(peer / expected - 1) <= P_VALUE_TOLERANCE:
        return AGREES
    for cause in GRID, NO_EVENTS, TIE:
        maxima = [
            test.maximize_probability(_list_peer_tails(test, is_ratio=is_ratio)[cause], PEER_GRID_SIZE)
            for test in tests
        ]
        if 2 * min(maxima) * (1 - 1e-6) <= peer < expected:
            return cause
    return UNEXPLAINED


def _find_composite_witness(row: Row, level: float, *, is_ratio: bool) -> tuple[float, tuple[float, float]]:
    """Return the independent P-value and the risks of the lower end's witness at `level`.

    The P-value is 0 unless the witness has a treated risk of at most its control risk.
    """
    trial, estimand = stratci.Trial.from_counts([row]), RATIO if is_ratio else DIFFERENCE
    update = stratci.interval(trial, method=CHAN_ZHANG, estimand=estimand, alternative="greater", confidence=1 - level)
    if not update.witnesses.lower_risks:
        return 0, (0, 0)
    witness = tuple(update.witnesses.lower_risks[0])
    return _evaluate_witness(row, witness, is_ratio=is_ratio)[2] * (witness[0] <= witness[1]), witness


def compare_table(case: tuple[Row, str], peer: Sequence[float]) -> list[tuple[str, Verdict, dict[str, str]]]:
    """Return the quantity, the verdict and the cells that describe it, for both ends and the P-value of `case`."""
    (row, estimand), (peer_lower, peer_upper, peer_p_value) = case, peer
    update = stratci.interval(stratci.Trial.from_counts([row]), method=CHAN_ZHANG, estimand=estimand, p_value=True)
    is_ratio, (lower, upper), p_value = estimand == RATIO, update.interval, update.p_no_effect.upper
    lower_witness, upper_witness = (
        risks and tuple(risks[0]) for risks in (update.witnesses.lower_risks, update.witnesses.upper_risks)
    )
    with np.errstate(divide="ignore"):
        swapped_outer, swapped_peer = (np.reciprocal if is_ratio else np.negative)([upper, peer_upper])
    lower_verdict = judge_lower_end(row, lower, lower_witness, peer_lower, is_ratio=is_ratio)
    upper_verdict = judge_lower_end(
        *swap_arms([row]), swapped_outer, upper_witness[::-1], swapped_peer, is_ratio=is_ratio
    )
    comparisons = [
        ("end", lower_verdict, lower, peer_lower),
        ("end", upper_verdict._replace(witness=upper_verdict.witness[::-1]), upper, peer_upper),
        ("P-value", judge_p_value(row, p_value, peer_p_value, is_ratio=is_ratio), p_value, peer_p_value),
    ]
    return [
        (
            f"{estimand.removeprefix('risk-')}, {quantity}",
            verdict,
            {
                "Counts": "{}/{} v {}/{}".format(*row),
                "stratci": f"{ours:.5g}",
                "exact2x2": f"{theirs:.5g}".replace("nan", ""),
                "Witness": ", ".join(f"{risk:.6f}" for risk in verdict.witness),
                "Independent P-value": verdict.evidence,
            },
        )
        for quantity, verdict, ours, theirs in comparisons
    ]


def run_section(context: SectionContext) -> SectionReport:
    cases = list(product(draw_tables(context.scale_count(TABLE_COUNT)), (DIFFERENCE, RATIO)))
    groups = defaultdict(list)
    for comparisons in context.map_function(compare_table, cases, _load_peer_results(context, cases)):
        for quantity, verdict, cells in comparisons:
            groups[quantity, verdict.cause].append((verdict.distance, cells))
    rows = [
        {"Quantity": quantity, "Verdict": cause, "Cases": len(members)} | max(members, key=lambda member: member[0])[1]
        for (quantity, cause), members in sorted(groups.items())
    ]
    violations = [(key, cells) for key, members in groups.items() if key[1] == UNEXPLAINED for _, cells in members]
    caption = f"Comparisons on {len(cases) // 2} tables, of which {len(violations)} are unexplained:"
    return SectionReport(f"{caption}\n\n{format_table(rows)}", violations)
