"""Trials that are awkward to report, each as the arguments of `render_report`."""

import hashlib
from dataclasses import replace
from functools import cache

import stratci
from stratci.features.tipping.grid import build_empty_map, evaluate_cells
from stratci.features.tipping.page import render_tipping_page
from stratci.readers.counted import CountedTrial, RowCounts
from stratci.readers.selection import Condition, Selection
from stratci.rendering.report import render_report
from stratci_sdk.analysis import run_analysis
from stratci_sdk.update import Notice, StopReason
from tests.client.processes import EXAMPLES

LABELS = [
    "<script>alert(1)</script>",
    '"><img src="picture.png">',
    r"$\frac{1}{$ & {{ 7 * 7 }}",
    "北京协和医院 / 65岁以上",
    "مستشفى القاهرة 12",
    "W" * 300,
    "Royal Infirmary / female / 65 or older",
    "=1+1",
]


def read_example(name):
    content = (EXAMPLES / name).read_bytes()
    rows = [line.split(",") for line in content.decode().splitlines()[1:]]
    trial = stratci.Trial.from_counts([map(int, row[1:]) for row in rows], [row[0] for row in rows])
    return CountedTrial(trial, name, hashlib.sha256(content).hexdigest())


def simulate_trial(rows, labels=None):
    return CountedTrial(stratci.Trial.from_counts(rows, labels), "simulated", None)


def analyse_trial(counted, *methods, effort=0.02, **settings):
    return [stratci.interval(counted.trial, method=method, effort=effort, **settings) for method in methods], counted


def build_label_case():
    counted = replace(
        simulate_trial([(k, 9, 2, 8) for k in range(7)] + [(1, 2, 0, 0)], LABELS),
        name=LABELS[1],
        notices=(Notice("filtered", f"A filter on {LABELS[0]} left subjects out."),),
        rows=RowCounts(read=1221, filtered_out=1000, other_arms=100, missing=0, analysed=121),
        meanings=(("Treated", f"{LABELS[0]} is {' or '.join(LABELS[1:4])}"), ("No event", "y is blank")),
        selection=Selection(
            arm=LABELS[0],
            treated=tuple(LABELS[1:4]),
            outcome="y",
            event=("1",),
            non_event=("",),
            where=(Condition("a b", "=", LABELS[5]),),
        ),
    )
    return analyse_trial(counted, "spt", "wald")


def build_many_strata_case(strata):
    return analyse_trial(simulate_trial([(k % 3, 3 + k % 7, k % 2, 2 + k % 5) for k in range(strata)]), "wald")


def cut_short():
    counted = read_example("indomethacin.csv")
    return [replace(next(stratci.stream(counted.trial)), stop_reason=StopReason.TIMEOUT)], counted


def render_tipping_report():
    results, counted = analyse_trial(read_example("periodontal.csv"), "wald", alternative="less", margin=0.04)
    *_, filled = evaluate_cells(build_empty_map(results[0].request, 11), lambda request, _: run_analysis(request))
    return results, counted, filled


CASES = {
    "methods": lambda: analyse_trial(read_example("pouchitis.csv"), "spt", "cpt", "ws", "esi", "wald", effort=1),
    "margin": lambda: analyse_trial(read_example("periodontal.csv"), "spt", "wald", alternative="less", margin=0.06),
    "rare": lambda: analyse_trial(read_example("ist_pulmonary_embolism.csv"), "spt"),
    "ratio": lambda: analyse_trial(read_example("cdisc_pilot.csv"), "spt", "mn", estimand="risk-ratio"),
    "infinite ratio": lambda: analyse_trial(simulate_trial([(4, 9, 0, 9), (0, 5, 0, 5)]), "spt", estimand="risk-ratio"),
    "huge ratio": lambda: analyse_trial(
        simulate_trial([(9999, 10**4, 1, 10**5), (1, 10**5, 9, 9)]), "mn", estimand="risk-ratio"
    ),
    "no events": lambda: analyse_trial(simulate_trial([(0, 9, 0, 9)]), "spt", estimand="risk-ratio"),
    "no outcomes": lambda: analyse_trial(simulate_trial([(0, 3, 1, 4, 3, 0), (0, 2, 0, 2, 2, 2), (0, 0, 0, 0)]), "spt"),
    "excluded": lambda: analyse_trial(read_example("periodontal.csv"), "cmh", missing="exclude", alternative="greater"),
    "labels": build_label_case,
    "197 strata": lambda: build_many_strata_case(197),
    "cut short": cut_short,
    "map": render_tipping_report,
}


@cache
def build_report_arguments(case):
    return CASES[case]()


@cache
def render_case(case):
    return (render_tipping_page if case == "map" else render_report)(*build_report_arguments(case))
