"""Formats a tipping-point map as text."""

from collections import Counter
from itertools import groupby

from stratci.features.tipping.grid import Conclusion, TippingCell, TippingMap
from stratci.readers.counted import DisplayNames
from stratci.rendering import wording
from stratci.rendering.guarantee import TARGET_LABELS, describe_assumptions
from stratci.rendering.plain import align_columns, format_count, wrap_paragraphs
from stratci.rendering.text import describe_arms

SYMBOLS = {
    Conclusion.ABOVE: "+",
    Conclusion.BELOW: "-",
    Conclusion.INCLUDES: "o",
    Conclusion.UNDECIDED: "?",
    Conclusion.NOT_RUN: ".",
}


def describe_map(tipping: TippingMap, names: DisplayNames | None = None) -> list[str]:
    request, cell_counts = tipping.request, Counter(cell.conclusion for cell in tipping.cells)
    legend = [
        [f"  {symbol}", describe_conclusion(conclusion, tipping), format_count(cell_counts[conclusion], "cell")]
        for conclusion, symbol in SYMBOLS.items()
        if cell_counts[conclusion]
    ]
    method = wording.describe_method(request, len(request.trial.strata))
    return [
        f"{wording.format_title(request, names)}: tipping points of the {wording.describe_level(request)} interval",
        describe_arms(request.trial, names),
        f"{format_count(request.trial.subjects, 'subject')}; method {method}",
        f"Missing outcomes: {tipping.treated_missing:,} treated and {tipping.control_missing:,} control",
        "",
        "Missing outcomes counted as events: treated down, control across",
        *_format_grid(tipping),
        "",
        *align_columns(legend, right_aligned={2}),
        "",
        *wrap_paragraphs(summarize_map(tipping)),
        f"Each cell takes its outcomes as observed. The method's guarantee is then: {tipping.guarantee}.",
        *([f"The intervals are about {TARGET_LABELS[tipping.target]}."] if tipping.target else []),
        *wrap_paragraphs(*describe_assumptions(tipping.assumptions)),
    ]


def summarize_map(tipping: TippingMap) -> str:
    """Return where the conclusion of `tipping` changes, and how many cells are undecided or not run."""
    cell_counts = Counter(cell.conclusion for cell in tipping.cells)
    sentences = [_describe_tipping_point(tipping)]
    if out_of_reach := tipping.out_of_reach_count:
        cells = format_count(out_of_reach, "undecided cell")
        sentences.append(f"In {cells} the interval includes the threshold, and more effort would not narrow it.")
    if unfinished := cell_counts[Conclusion.UNDECIDED] - out_of_reach:
        sentences.append(f"More effort may decide {format_count(unfinished, 'undecided cell')}.")
    if not_run := cell_counts[Conclusion.NOT_RUN]:
        sentences.append(f"Cut short by Ctrl-C, with {format_count(not_run, 'cell')} not run.")
    return " ".join(sentences)


def _describe_tipping_point(tipping: TippingMap) -> str:
    decided = [cell for cell in tipping.cells if cell.conclusion.is_decided]
    if not decided:
        return "No cell is decided."
    start = tipping.at_observed_rates if tipping.at_observed_rates in decided else decided[0]
    meaning, tip = describe_conclusion(start.conclusion, tipping), tipping.nearest_tip(start)
    if tip is None:
        if len(decided) == len(tipping.cells):
            return f"The conclusion does not tip on this grid: in every cell, {meaning}."
        return f"In every decided cell, {meaning}; the others could differ."
    nearest = ", the cell nearest the observed rates" if start == tipping.at_observed_rates else ""
    return (
        f"With {_describe_events(start)} among the missing{nearest}, {meaning}. The nearest cell that is known to tip "
        f"has {_describe_events(tip)}: there {describe_conclusion(tip.conclusion, tipping)}."
    )


def _describe_events(cell: TippingCell) -> str:
    return f"{cell.treated:,} treated and {cell.control:,} control events"


def describe_conclusion(conclusion: Conclusion, tipping: TippingMap) -> str:
    request = tipping.request
    if not conclusion.is_decided:
        return "undecided" if conclusion == Conclusion.UNDECIDED else "not run"
    if request.margin is not None:
        decision = "not shown" if conclusion == Conclusion.INCLUDES else "shown"
        return f"it is {decision} that {wording.describe_claim(request, request.margin)}"
    relation = "includes" if conclusion == Conclusion.INCLUDES else f"is {conclusion}"
    return f"the interval {relation} {tipping.threshold:g}"


def _format_grid(tipping: TippingMap) -> list[str]:
    rows = [list(row) for _, row in groupby(tipping.cells, key=lambda cell: cell.treated)]
    heading = ["", *(str(cell.control) for cell in rows[0])]
    body = [[str(row[0].treated), *(SYMBOLS[cell.conclusion] for cell in row)] for row in rows]
    width = max(map(len, [*heading, body[-1][0]])) + 2
    return ["".join(entry.rjust(width) for entry in row) for row in (heading, *body)]
