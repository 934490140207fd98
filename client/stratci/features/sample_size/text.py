"""Formats a plan as text: the size, its power, the textbook size, and a paragraph for the protocol."""

import math
from collections.abc import Iterator

from stratci.features.sample_size.design import TrialDesign
from stratci.features.sample_size.plan import PowerPoint, StudyPlan
from stratci.features.sample_size.textbook import get_textbook_name
from stratci.rendering import wording
from stratci.rendering.guarantee import describe_assumptions
from stratci.rendering.numbers import format_level, format_percentage, round_significant
from stratci.rendering.plain import align_columns, escape_unprintable, format_count, wrap_paragraphs
from stratci_sdk.request import Alternative
from stratci_sdk.update import Guarantee

_MIN_PRINTED_PROBABILITY = 0.0005  # a probability below this would print as 0.0%
_MAX_LISTED_STRATA = 6
_TWO_PHASE_SENTENCE = (
    "A score test predicted every trial's decision, and the random sample that was analysed corrected its bias."
)
_POLICY_DESCRIPTIONS = {
    "bounds": "the interval allows for every value that they could have",
    "non-responder": "they count as no event",
    "exclude": "their subjects are left out",
}


def describe_sample_size(plan: StudyPlan) -> list[str]:
    lines = [f"{wording.format_title(plan.design.request)}: {format_heading(plan)}"]
    lines += wrap_paragraphs(*(f"{name}: {fact}" for name, fact in describe_answer(plan).items()), indent="  ")
    lines += ["", *align_columns(build_strata_rows(plan), right_aligned=range(1, 6)), ""]
    lines += wrap_paragraphs(*list_explanations(plan), indent="  ")
    if plan.finished:
        lines += ["", "For the protocol:", *wrap_paragraphs(format_protocol_paragraph(plan))]
    return lines


def format_heading(plan: StudyPlan) -> str:
    if plan.target is None:
        return f"power with {format_count(plan.subjects, 'subject')}"
    return f"sample size for {format_level(plan.target)} power"


def describe_answer(plan: StudyPlan) -> dict[str, str]:
    """Return the size, power, textbook comparison and method of `plan`, by label."""
    stopped = {} if plan.finished else {"Stopped early": "this is only the best size so far, and not one to plan on"}
    method = wording.describe_method(plan.design.request, len(plan.design.strata))
    return stopped | {
        "Subjects": f"{plan.subjects:,} ({plan.treated:,} treated, {plan.control:,} control)",
        "Power": f"{format_power(plan.power)}, {_describe_basis(plan)}",
        **_describe_textbook(plan),
        "Method": f"{method}; guarantee: {plan.guarantee}",
    }


def build_strata_rows(plan: StudyPlan) -> list[list[str]]:
    """Return a heading, a row for each stratum, and a total if there are several."""
    rows = [["Stratum", "Subjects", "Treated", "Control", "Treated risk", "Control risk"]]
    for stratum, arms in zip(plan.design.strata, plan.arms, strict=True):
        sizes = (f"{count:,}" for count in (sum(arms), *arms))
        risks = map(_format_share, (stratum.treated_rate, stratum.control_rate))
        rows.append([escape_unprintable(stratum.label), *sizes, *risks])
    if len(plan.arms) > 1:
        sizes = (f"{count:,}" for count in (plan.subjects, plan.treated, plan.control))
        rows.append(["All strata", *sizes, *map(_format_share, _compute_mean_risks(plan.design))])
    return rows


def list_explanations(plan: StudyPlan) -> Iterator[str]:
    design, point = plan.design, plan.point
    claim = f"the {design.test.scale.noun} is {_describe_claim(design)}"
    yield f"Power is the chance that the {_describe_test(design)} shows that {claim}."
    if plan.rule:
        yield f"Rule: {plan.rule}"
    if design.missing_share:
        share = _format_share(design.missing_share)
        sentence = f"Missing outcomes: {share} are expected, and {_describe_policy(design)}."
        if design.fills_missing:
            sentence += f" That moves the {design.test.scale.noun} from {_format_effect(design, design.effect)}"
            sentence += f" to {_format_effect(design, design.analysed_effect)}, for the textbook formula too."
        yield sentence
    if point.undecided >= _MIN_PRINTED_PROBABILITY:
        yield (
            f"Undecided: {format_percentage(point.undecided)} of trials end so, and count as not showing the claim. "
            "More --effort might show it in some."
        )
    if point.refused >= _MIN_PRINTED_PROBABILITY:
        refused = format_percentage(point.refused)
        yield f"Refused: the method gives no interval in {refused} of trials, which count against the power."
    if plan.guarantee != Guarantee.FINITE_SAMPLE:
        yield "This analysis has no finite-sample guarantee, so its type I error can be above the stated level."


def format_protocol_paragraph(plan: StudyPlan) -> str:
    """Return a self-contained paragraph with the size, claim, analysis, assumptions and computation of `plan`."""
    design, request = plan.design, plan.design.request
    strata = f" within each of {len(design.strata):,} strata" * (len(design.strata) > 1)
    options = "".join(f", {name}={value}" for name, value in request.options.items())
    full_name = wording.get_full_method_name(request.method, len(design.strata))
    method = f"{'the ' + full_name if full_name else 'a plugin'} (stratci method {request.method}"
    sentences = [
        f"With {format_count(plan.subjects, 'subject')} randomized {_format_ratio(design)}{strata} ({plan.treated:,} "
        f"to treatment and {plan.control:,} to control), the trial has {format_power(plan.power)} power to show that "
        f"the {wording.describe_comparison(request)}, is {_describe_claim(design)}.",
        f"This will be judged by a {_describe_interval(design)} from {method}{options}, effort {request.effort:g}).",
        *describe_assumptions(plan.assumptions),
        f"The calculation assumes {_describe_risks(design)}.",
    ]
    if design.missing_share:
        sentences.append(
            f"It also assumes that {_format_share(design.missing_share)} of outcomes are missing completely at random; "
            f"in the analysis, {_describe_policy(design)}."
        )
    sentences.append(f"The power is that of the {_describe_test(design)}, computed {_describe_basis(plan)}.")
    if not plan.point.exact and plan.point.analysed < plan.point.trials:
        sentences.append(_TWO_PHASE_SENTENCE)
    return " ".join(filter(None, [*sentences, plan.rule if plan.finished else "The search for a size did not finish."]))


def format_power(power: float) -> str:
    """Return `power` rounded down, so that a power below the target never appears to meet it."""
    return "over 99.9%" if power > 0.9999 else f"{math.floor(1000 * power + 1e-9) / 10:.1f}%"


def format_standard_error(point: PowerPoint) -> str:
    return f"{100 * point.error:.2g}"


def _describe_basis(plan: StudyPlan) -> str:
    point = plan.point
    if point.exact:
        basis = f"by enumeration of {format_count(point.trials, 'outcome')}"
        omitted = f" (those left out could add {100 * point.left_out:.2g} points)"
        return basis + omitted if point.left_out >= _MIN_PRINTED_PROBABILITY else basis
    trials = format_count(point.trials, "simulated trial")
    analysed = f", {point.analysed:,} of them analysed" * (point.analysed < point.trials)
    return f"from {trials}{analysed} (seed {plan.seed}; standard error {format_standard_error(point)} points)"


def _describe_textbook(plan: StudyPlan) -> dict[str, str]:
    name = f"by the {get_textbook_name(plan.design)} formula, for a test with no guarantee"
    if size := plan.textbook_subjects:
        extra = plan.subjects - size
        change = format_percentage(abs(extra) / size)
        gap = f"{abs(extra):,} {'more' if extra > 0 else 'fewer'} ({change})" if extra else "as many"
        return {"Textbook size": f"{size:,}, {name}; this plan has {gap}"}
    return {} if plan.textbook_power is None else {"Textbook power": f"{format_power(plan.textbook_power)}, {name}"}


def _describe_risks(design: TrialDesign) -> str:
    overall = "{} with treatment and {} with control".format(*map(_format_share, _compute_mean_risks(design)))
    if len(design.strata) == 1:
        return f"true risks of {overall}"
    if len(design.strata) > _MAX_LISTED_STRATA:
        return f"the shares and risks in the table of strata, whose risks average {overall}"
    descriptions = (
        f"{_format_share(treated)} and {_format_share(control)} in stratum {escape_unprintable(label)} "
        f"({_format_share(share)} of subjects)"
        for label, share, treated, control in design.strata
    )
    return f"these true risks with treatment and with control: {'; '.join(descriptions)}"


def _compute_mean_risks(design: TrialDesign) -> tuple[float, float]:
    treated = math.fsum(stratum.share * stratum.treated_rate for stratum in design.strata)
    control = math.fsum(stratum.share * stratum.control_rate for stratum in design.strata)
    return treated, control


def _describe_interval(design: TrialDesign) -> str:
    if design.request.alternative == Alternative.TWO_SIDED:
        return f"two-sided {format_level(design.request.confidence)} confidence interval"
    return f"one-sided {format_level(design.test.confidence)} confidence interval"


def _describe_test(design: TrialDesign) -> str:
    return f"one-sided test at alpha {float(design.test.alpha):.6g}"


def _describe_claim(design: TrialDesign) -> str:
    side = "above" if design.test.alternative == Alternative.GREATER else "below"
    return f"{side} {_format_effect(design, design.margin, digits=15)}"


def _format_effect(design: TrialDesign, value: float, digits: int = 3) -> str:
    if value == design.test.scale.no_effect or math.isinf(value):
        return f"{value + 0:g}".replace("inf", "infinity")
    return wording.format_margin(round_significant(value, digits), design.test)


def _describe_policy(design: TrialDesign) -> str:
    return f"{_POLICY_DESCRIPTIONS.get(design.policy or '', 'a plugin deals with them')} (policy {design.policy})"


def _format_ratio(design: TrialDesign) -> str:
    if design.block == 1:
        return f"{design.ratio:g}:1"
    treated = design.treated_share.numerator
    return f"{treated}:{design.block - treated}"


def _format_share(share: float) -> str:
    return format_level(round_significant(share, 4 if share < 0.999 else 8))
