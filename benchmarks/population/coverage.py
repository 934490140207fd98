"""The sections on the coverage of `unconditional` and `chan-zhang`."""

from itertools import product

from benchmarks.population import enumeration, simulation, tables
from benchmarks.population.enumeration import Enumeration
from benchmarks.population.intervals import CHAN_ZHANG, UNCONDITIONAL, Analysis
from benchmarks.population.section import SectionContext, SectionReport


def enumerate_unconditional(context: SectionContext) -> SectionReport:
    return _enumerate_designs(context, UNCONDITIONAL, enumeration.DESIGNS)


def enumerate_chan_zhang(context: SectionContext) -> SectionReport:
    return _enumerate_designs(context, CHAN_ZHANG, enumeration.CHAN_ZHANG_DESIGNS)


def simulate_unconditional(context: SectionContext) -> SectionReport:
    trial_counts = context.scale_count(simulation.TRIALS), context.scale_count(simulation.UNCONDITIONAL_TRIALS)
    results = {
        (design.name, estimand, scheme): simulation.simulate_design(
            design, scheme, estimand, context.cache, *trial_counts
        )
        for design in simulation.DESIGNS
        for estimand, scheme in product(design.estimands, simulation.SCHEMES)
    }
    violations = [key for key, scores in results.items() if scores[UNCONDITIONAL].is_clearly_below_level]
    return SectionReport(tables.render_simulation(results), violations)


def _enumerate_designs(context: SectionContext, method: str, designs: list) -> SectionReport:
    cases, searches = list(enumeration.generate_cases(context.truncate_list(designs))), []
    for case in cases:
        results = context.cache.compute_results(
            Analysis(rows, method, case.estimand, case.weighting) for rows in enumeration.list_outcomes(case)
        )
        searches.append(Enumeration(case, [result.last for result in results]))
        searches.append(Enumeration(case, [result.first for result in results]))
    misses = list(context.map_function(Enumeration.find_worst_misses, searches))
    findings = dict(zip(cases, zip(misses[::2], misses[1::2], strict=True), strict=True))
    violations = [case for case, stages in findings.items() if any(stage.breaks_guarantee for stage in stages)]
    return SectionReport(tables.render_enumeration(findings), violations)
