"""The audit's findings as the marked parts of the coverage page."""

import math

from benchmarks.audit.coverage import list_trials
from benchmarks.audit.scopes import count_populations
from benchmarks.performance import cells


def render_parts(runs, scopes, code_hash):
    findings = [finding for run in runs for finding in run.findings]
    return {"summary": f"{_render_summary(findings)}\n\n{_describe_cost(runs, code_hash)}"} | {
        scope: f"{_describe_size(families())}\n\n{_render_scope(findings, scope)}" for scope, families in scopes.items()
    }


def _render_scope(findings, scope):
    return cells.format_table([_build_row(finding) for finding in findings if finding.scope == scope])


def _render_summary(findings):
    rows = {}
    for method, level in dict.fromkeys((finding.method, finding.confidence) for finding in findings):
        matching = [finding for finding in findings if (finding.method, finding.confidence) == (method, level)]
        guaranteed = matching[0].first is not None
        row = rows.setdefault(method, {"Method": f"`{method}`", "Guarantee": "yes" if guaranteed else "no"})
        row[f"Worst at {level:.0%}"] = _format_percent(min(finding.last.coverage for finding in matching))
        row[f"First bound at {level:.0%}"] = (
            _format_percent(min(f.first.coverage for f in matching)) if guaranteed else ""
        )
    return cells.format_table(list(rows.values()))


def _describe_cost(runs, code_hash):
    return (
        f"The audit analysed {sum(run.analyses for run in runs):,} combinations of trial, method and level in "
        f"{sum(run.seconds for run in runs) / 60:.0f} minutes of CPU time, and {sum(run.unsettled for run in runs):,} "
        f"ended unsettled. The hash of `plugins/` was `{code_hash}`."
    )


def _describe_size(families):
    trials = {tuple(sorted(trial)) for family in families for trial in list_trials(family)}
    populations = sum(map(count_populations, families))
    return f"{populations:,} pairs of a population and its arm sizes, which can show {len(trials):,} distinct trials."


def _build_row(finding):
    last, first = finding.last, finding.first
    return {
        "Method": f"`{finding.method}`",
        "Level": f"{finding.confidence:.0%}",
        "Worst": _format_percent(last.coverage),
        "Where": _describe_case(last),
        "First bound": _format_percent(first.coverage) if first else "",
        "Where, for the first bound": _describe_case(first) if first else "",
    }


def _format_percent(coverage):
    """Return `coverage` as a percentage, rounded down so that undercoverage is never rounded away."""
    return f"{math.floor(coverage * 10_000) / 100:.2f}%"


def _describe_case(case):
    if case.coverage == 1:
        return "never misses"
    strata = " + ".join(f"{table} treat {treated}" for table, treated in zip(case.tables, case.treated, strict=True))
    return f"{strata}: {case.covered:,} of {case.allocations:,}"
