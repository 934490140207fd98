"""Checks the evidence for an end of the inner interval: tables for the subjects, or risks for a population."""

from collections.abc import Sequence

from stratci.features.verify.check import Check, Outcome, Tolerance, format_pair, format_value
from stratci.rendering.plain import format_count
from stratci_sdk.plan import Plan
from stratci_sdk.tables import Table
from stratci_sdk.update import Risks, Target, Update
from stratci_sdk.witness import (
    ALTERNATIVE_WITH_OPEN_END,
    are_risks_kept,
    are_tables_kept,
    compute_risk_effect,
    compute_table_effect,
    find_problem_for_end,
)


def has_witness(update: Update, end: str) -> bool:
    return any(_get_witness(update, end))


def check_witness(update: Update, plan: Plan, end: str) -> Check:
    """Check the witness that `update` has for `end`, which is "lower" or "upper"."""
    outcome, finding = _examine_witness(update, plan, end)
    return Check(f"{end}-witness", outcome, f"The {end} witness {finding}.")


def _get_witness(update: Update, end: str) -> tuple[Sequence[Table], Sequence[Risks]]:
    return getattr(update.witnesses, end), getattr(update.witnesses, f"{end}_risks")


def _examine_witness(update: Update, plan: Plan, end: str) -> tuple[Outcome, str]:
    """Return whether the witness is well formed, has the inner `end` as its effect, and passes the method's test."""
    (tables, risks), trial = _get_witness(update, end), update.request.trial
    if error := _find_shape_error(update, plan, end):
        return Outcome.FAILED, error
    if (problem := find_problem_for_end(plan, end)) is None:
        return Outcome.NOT_CHECKED, f"could not be checked: the policy {plan.first.missing} rests on no single analysis"
    counts = f"the counts under the policy {plan.first.missing}" if trial.missing else "the counts"
    for k, table in enumerate(tables):
        if not table.is_compatible(problem.trial.strata[k]):
            return Outcome.FAILED, f"is not compatible with {counts}: stratum {trial.name_of(k)} cannot be {(*table,)}"
    for k, pair in enumerate(risks):
        if not all(0 <= risk <= 1 for risk in pair):
            return Outcome.FAILED, f"has a risk outside 0 to 1: stratum {trial.name_of(k)} has {(*pair,)}"

    effect = compute_table_effect(plan, tables) if tables else compute_risk_effect(plan, risks)
    stated = update.inner and getattr(update.inner, end)
    if stated is None or not Tolerance.from_update(update).is_close(effect, stated):
        effect_text, stated_text = format_pair(effect, stated)
        return Outcome.FAILED, f"has the effect {effect_text}, but the inner end is {stated_text}"

    facts = f"is compatible with {counts}" if tables else "has risks within 0 to 1"
    facts += f" and has the effect {format_value(effect)}"
    is_kept = are_tables_kept(plan, problem, tables, end) if tables else are_risks_kept(plan, problem, risks, end)
    match is_kept:
        case True:
            return Outcome.PASSED, f"{facts}, and its P-value is above alpha"
        case False:
            return Outcome.FAILED, f"{facts}, but {update.method} does not keep it"
        case _:
            return Outcome.NOT_CHECKED, f"{facts}, but {update.method} cannot tell whether its P-value is above alpha"


def _find_shape_error(update: Update, plan: Plan, end: str) -> str | None:
    """Return an error unless `end` is closed and its witness has one entry per stratum, of the target's type."""
    (tables, risks), stratum_count = _get_witness(update, end), len(update.request.trial.strata)
    if update.alternative == ALTERNATIVE_WITH_OPEN_END[end]:
        return "stands for an end that this one-sided request leaves open"
    is_population = plan.first.target == Target.POPULATION
    if tables if is_population else risks:
        return f"has {'tables' if is_population else 'risks'}, but {update.method} is about the {plan.first.target}"
    if (entry_count := len(tables or risks)) != stratum_count:
        nouns = ("table", "tables") if tables else ("pair of risks", "pairs of risks")
        return f"has {format_count(entry_count, *nouns)} for {format_count(stratum_count, 'stratum', 'strata')}"
    return None
