"""The report's prose, from the phrases of the text format."""

from collections.abc import Iterable, Sequence

from stratci.readers.counted import DisplayNames
from stratci.rendering import text, wording
from stratci.rendering.guarantee import GuaranteeStatement
from stratci.rendering.numbers import format_p_value_range
from stratci.rendering.search import describe_search, describe_searches
from stratci_sdk.request import Alternative, Request
from stratci_sdk.update import Update


def describe_result(results: Sequence[Update], names: DisplayNames | None = None) -> str:
    """Return the sentence for the first of `results`, with as many digits as all of them need."""
    update, scale = results[0], wording.choose_number_format(results)
    request = update.request
    unit = wording.format_unit(request)
    estimate = "has no estimate"
    if update.estimate is not None:
        estimate = f"is estimated at {scale.format_nearest(update.estimate)}{unit}"
    opening = f"The {wording.describe_comparison(request, names)}, {estimate}{text.describe_outlying_estimate(update)}"
    lower, upper = scale.format_outward(update.interval).split(" to ")
    interval = {
        Alternative.TWO_SIDED: f"confidence interval is {lower} to {upper}",
        Alternative.GREATER: f"lower confidence bound is {lower}",
        Alternative.LESS: f"upper confidence bound is {upper}",
    }
    test = f" The {wording.describe_p_no_effect(request)} is {p}." if (p := wording.format_p_no_effect(update)) else ""
    return f"{opening}; the {wording.describe_level(request)} {interval[request.alternative]}{unit}.{test}"


def describe_decision(update: Update) -> str:
    margin = update.request.margin
    if margin is None or update.p_value is None or update.decision is None:
        return ""
    claim, decision = wording.describe_claim(update.request, margin), wording.DECISION_LABELS[update.decision]
    return f"The claim that {claim} is {decision} (one-sided P-value {format_p_value_range(update.p_value)})."


def describe_guarantee(promise: GuaranteeStatement, request: Request) -> str:
    return _join_lines(promise.format_lines(f"Guarantee ({promise.guarantee})", request))


def describe_search_status(update: Update, results: Sequence[Update]) -> str:
    return _join_lines(describe_search(update, wording.choose_number_format(results)))


def describe_table(results: Sequence[Update]) -> str:
    """Return the footnotes of the table that compares `results`."""
    return _join_lines([*text.describe_columns(results), *describe_searches(results)])


def _join_lines(lines: Iterable[str]) -> str:
    return " ".join(line.strip() for line in lines)
