"""The paper's simulated figures, each with ours."""

from dataclasses import dataclass

from benchmarks.reproduce import plan
from benchmarks.reproduce.agreement import coverage_differs, width_differs
from tests.reference.published import SCENARIOS


@dataclass(frozen=True)
class PaperComparison:
    scenario: str
    #: A method or a combiner.
    column: str
    text: str
    differs: bool

    @property
    def cell(self):
        return mark_difference(self.text, self.differs)


def mark_difference(text, differs):
    return f"**{text}**" if differs else text


def compare_widths(store):
    return [
        _compare_width(store, name, method, plan.build_simulated(name, method), reported["mean_width"])
        for name, method, reported in _list_reported()
    ]


def compare_combiner_widths(store):
    return [
        _compare_width(store, name, combiner, plan.build_simulated(name, combiner), printed)
        for name, scenario in SCENARIOS.items()
        for combiner, printed in scenario.cpt_width_by_combiner.items()
    ]


def compare_coverages(store):
    return [_compare_coverage(store, name, method, reported["coverage"]) for name, method, reported in _list_reported()]


def recompute_as_in_paper(store, comparison):
    """Return `comparison` with its width computed by the paper's procedure, or unchanged if that is also ours."""
    name, column = comparison.scenario, comparison.column
    if (experiment := plan.build_as_in_paper(name, column)) is None:
        return comparison
    printed = SCENARIOS[name].cpt_width_by_combiner.get(column) or SCENARIOS[name].reported[column]["mean_width"]
    return _compare_width(store, name, column, experiment, printed)


def _list_reported():
    return [
        (name, method, reported)
        for name, scenario in SCENARIOS.items()
        for method, reported in scenario.reported.items()
    ]


def _compare_width(store, name, column, experiment, printed):
    numbers = store.get_numbers(experiment)
    differs = width_differs(numbers["width"], numbers["width_error"], experiment.replications, printed)
    return PaperComparison(name, column, f"{numbers['width']:.3f} ({printed:.2f})", differs)


def _compare_coverage(store, name, method, printed):
    experiment = plan.build_simulated(name, method)
    coverage = store.get_numbers(experiment)["coverage"]
    differs = coverage_differs(coverage, experiment.replications, printed)
    return PaperComparison(name, method, f"{100 * coverage:.0f} ({100 * printed:.0f})", differs)
