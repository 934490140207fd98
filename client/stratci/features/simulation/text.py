"""Formats a simulation as text: the live view on a terminal, and the final result."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress

from stratci.readers.population import PopulationFile
from stratci.rendering import wording
from stratci.rendering.numbers import format_percentage, round_significant
from stratci.rendering.plain import align_columns, escape_unprintable, format_count, wrap_paragraphs
from stratci_sdk.request import Alternative, Request
from stratci_sdk.simulation import Estimate, Scheme, SimulationUpdate, Summary
from stratci_sdk.simulation.enrolment import compute_allocation_ratio
from stratci_sdk.simulation.setup import is_common_to_strata
from stratci_sdk.simulation.summary import ONE_SEED
from stratci_sdk.update import Target

_MAX_DECIMALS = 6
_INTERVAL_COLUMNS = ("Mean width", "Unbounded", "Settled", "Undecided", "Seconds")


def describe_simulation(update: SimulationUpdate, file: PopulationFile) -> list[str]:
    return [
        format_heading(update),
        *wrap_paragraphs(describe_population(update, file)),
        "",
        *align_columns(build_population_rows(update, file), right_aligned=range(1, 7)),
        "",
        *wrap_paragraphs(describe_basis(update)),
        "",
        *format_comparison(update),
        "",
        *wrap_paragraphs(*list_explanations(update)),
    ]


def format_heading(update: SimulationUpdate) -> str:
    request = update.simulation.requests[0]
    return f"{wording.format_title(request)}: simulation of {wording.describe_level(request)} intervals"


def describe_population(update: SimulationUpdate, file: PopulationFile) -> str:
    request, true_value = update.simulation.requests[0], update.simulation.true_values[0]
    value = f"{round_significant(get_width_scale(request) * true_value, 4):.4g}".replace("inf", "infinite")
    strata = format_count(len(file.labels), "stratum", "strata")
    size = f"{format_count(file.population.subjects, 'subject')} in {strata}"
    noun = "common odds ratio" if is_common_to_strata(request.estimand) else request.scale.noun
    if update.simulation.enrolment:
        effect = f"In the whole population the {noun} is {value}{wording.format_unit(request)}."
        return f"Each trial draws {size} anew, and allocates them {_describe_allocation(update, file)}. {effect}"
    rounding = " The rates were rounded to these tables of who would have the event." * file.from_rates
    return f"{size}. The true {noun} is {value}{wording.format_unit(request)}.{rounding}"


def _describe_allocation(update: SimulationUpdate, file: PopulationFile) -> str:
    population, enrolment = update.simulation.population, update.simulation.enrolment
    scheme = "simple randomization"
    if enrolment and enrolment.allocation == Scheme.BLOCKS:
        scheme = f"permuted blocks of {enrolment.get_block_size(population)} within each stratum"
    elif enrolment and enrolment.allocation == Scheme.MINIMIZATION:
        factors = escape_unprintable(" and ".join(file.factors) or "the stratum")
        scheme = f"minimization on {factors}, with a biased coin"
    return "{}:{} by {}".format(*compute_allocation_ratio(population), scheme)


def build_population_rows(update: SimulationUpdate, file: PopulationFile) -> list[list[str]]:
    if update.simulation.enrolment:
        rows, population = [["Stratum", "Share", "Treated risk", "Control risk"]], file.population
        for label, outcomes, risks in zip(file.labels, population.tables, population.risks, strict=True):
            shares = (outcomes.subjects / population.subjects, *map(float, risks))
            rows.append([escape_unprintable(label), *(f"{round_significant(100 * share, 4):.4g}%" for share in shares)])
        return rows
    rows = [["Stratum", "Subjects", "Treated", "Event in both", "Treated only", "Control only", "Neither"]]
    for label, outcomes, treated in zip(file.labels, file.population.tables, file.population.treated, strict=True):
        rows.append([escape_unprintable(label), *(f"{count:,}" for count in (outcomes.subjects, treated, *outcomes))])
    return rows


def describe_basis(update: SimulationUpdate) -> str:
    """Return how the trials of `update` were generated, and what the errors in brackets mean."""
    prefix = "" if update.finished else f"Stopped early, after {update.done:,} of "
    if not update.exact:
        size = format_count(update.total, "replication")
        return f"{prefix}{size} with seed {update.simulation.seed}. Brackets hold Monte Carlo standard errors."
    outcomes = format_count(update.total, "outcome")
    if update.finished and any(ONE_SEED in summary.notices for summary in update.summaries):
        return f"Summed over every allocation ({outcomes}), but for one seed of the simulated P-values."
    if update.finished:
        return f"Exact: summed over every allocation ({outcomes}), with no Monte Carlo error."
    return f"{prefix}{outcomes}, so not exact. Brackets hold the most that a value could still move."


def format_comparison(update: SimulationUpdate) -> list[str]:
    rows = build_comparison_rows(update)
    return align_columns(rows, right_aligned=range(1, len(rows[0]) - 1))


def build_comparison_rows(update: SimulationUpdate) -> list[list[str]]:
    """Return a heading and a row for each method, without the uninformative columns."""
    rows = [_build_cells(*pair) for pair in zip(update.simulation.requests, update.summaries, strict=True)]
    hidden = _find_hidden_columns(update.summaries)
    names = [name for name in rows[0] if name not in hidden]
    return [names, *([row[name] for name in names] for row in rows)]


def list_explanations(update: SimulationUpdate) -> Iterator[str]:
    method_names = (request.method for request in update.simulation.requests)
    if key := wording.describe_methods(method_names, len(update.simulation.population.tables)):
        yield key
    request, hidden = update.simulation.requests[0], _find_hidden_columns(update.summaries)
    unit = f"in {request.scale.length_unit}"
    if request.alternative == Alternative.TWO_SIDED:
        yield f"Width: upper end minus lower, {unit}."
    else:
        yield f"Width: from the bound to the true {request.scale.noun}, {unit}; 0 if the bound misses."
    if "Unbounded" not in hidden:
        yield "Unbounded: the share of widths that are infinite. The mean shown is of the others only."
    draws = "trials" if update.simulation.enrolment else "allocations"
    denominator = f"{draws} that give intervals" if "Refused" not in hidden else "intervals"
    if request.margin is None:
        yield f"Power: the share of {denominator} that exclude no effect."
    else:
        yield f"Power: the share of {denominator} that show that {wording.describe_claim(request, request.margin)}."
    if "Undecided" not in hidden:
        yield "Undecided: the mean width that more --effort might remove. That could also raise the power."
    if "Refused" not in hidden:
        yield (
            f"Refused: the share of {draws} for which the method gave no interval. They count against coverage and "
            "power, and the mean width is of the others only."
        )
    for method_request, summary in zip(update.simulation.requests, update.summaries, strict=True):
        if summary.refusal_reason:
            yield escape_unprintable(f'The first refusal by {method_request.method}: "{summary.refusal_reason}".')
    for notice in dict.fromkeys(notice for summary in update.summaries for notice in summary.notices):
        methods = _join_methods(update, [notice in summary.notices for summary in update.summaries])
        yield f"Notice ({methods}): {escape_unprintable(notice.message)}"
    yield from _describe_coverage(update)


def _join_methods(update: SimulationUpdate, is_selected: Sequence[bool]) -> str:
    requests = compress(update.simulation.requests, is_selected)
    return escape_unprintable(", ".join(dict.fromkeys(request.method for request in requests)))


def _describe_coverage(update: SimulationUpdate) -> Iterator[str]:
    """Yield the true value against which each method's coverage is measured."""
    simulation = update.simulation
    noun, is_common = simulation.requests[0].scale.noun, is_common_to_strata(simulation.requests[0].estimand)
    population_methods, subject_methods = (
        _join_methods(update, [summary.target == target for summary in update.summaries])
        for target in (Target.POPULATION, Target.SUBJECTS)
    )
    if is_common:
        yield "Coverage: of the odds ratio that the strata have in common."
    if not simulation.enrolment:
        if population_methods:
            yield (
                f"Coverage ({population_methods}): of these fixed subjects' {noun}, though the interval is meant for a "
                "population that they were drawn from. To judge it against that, choose an --allocation."
            )
        if any(arms.subjects and not (arms.treated and arms.controls) for arms in simulation.population.allocations):
            yield "Coverage: of the whole population's value, even for a method that leaves out strata with one arm."
    elif not is_common:
        if population_methods:
            weighting = "weighting the strata as each analysis did"
            yield f"Coverage ({population_methods}): of the population's {noun}, {weighting}."
        if subject_methods:
            yield f"Coverage ({subject_methods}): of the {noun} among the subjects that each trial drew."


def _build_cells(request: Request, summary: Summary) -> dict[str, str]:
    scale, decimals = get_width_scale(request), 3 - request.scale.printed_power

    def format_length(value: float) -> str:
        if math.isinf(value):
            return "infinite"
        scaled = scale * value
        return _format_small_value(scaled, decimals + 1) if 0 < scaled < 1 else f"{scaled:.{decimals}f}"

    def format_estimate(estimate: Estimate, *thresholds: float) -> str:
        return format_share(estimate.value, *thresholds) + _format_error(100 * estimate.error)

    width = summary.mean_finite_width
    cells = {
        "Method": escape_unprintable(wording.format_method(request)),
        "Refused": format_estimate(summary.refused),
        "Coverage": format_estimate(summary.coverage, request.confidence),
        "Mean width": format_length(width.value) + _format_error(scale * width.error) if width else "infinite",
        "Unbounded": format_share(summary.unbounded),
        "Power": format_estimate(summary.power),
        "Settled": format_share(summary.settled),
        "Undecided": format_length(summary.mean_gap),
        "Seconds": f"{summary.mean_seconds:.3f}",
        "Guarantee": summary.guarantee,
    }
    return cells if summary.mean_width else cells | dict.fromkeys(_INTERVAL_COLUMNS, "none")


def get_width_scale(request: Request) -> int:
    return int(10**request.scale.printed_power)


def format_share(share: float, *thresholds: float) -> str:
    """Return `share` as a percentage, with enough decimals to distinguish it from 0, 1 and `thresholds`."""
    for decimals in range(1, _MAX_DECIMALS + 1):
        text = format_percentage(share, decimals)
        other_thresholds = (threshold for threshold in (0, 1, *thresholds) if threshold != share)
        if all(text != format_percentage(threshold, decimals) for threshold in other_thresholds):
            return text
    return f"{'>' if share > float(text[:-1]) / 100 else '<'}{text}"


def _format_small_value(value: float, decimals: int) -> str:
    """Return `value` with at least `decimals` decimals and, up to `_MAX_DECIMALS`, two significant digits."""
    return f"{value:.{max(decimals, min(_MAX_DECIMALS, 1 - math.floor(math.log10(value))))}f}"


def _format_error(error: float) -> str:
    if math.isinf(error):
        return " (unknown)"
    return f" ({error:.0f})" if error >= 10 else f" ({error:.2g})" if error >= 1e-4 else " (<0.0001)" if error else ""


def _find_hidden_columns(summaries: Sequence[Summary]) -> list[str]:
    """Return the columns that are omitted because no interval was unbounded, refused or unsettled."""
    hidden = [] if any(summary.unbounded for summary in summaries) else ["Unbounded"]
    hidden += [] if any(summary.refused.value or summary.refusal_reason for summary in summaries) else ["Refused"]
    return hidden + ([] if any(summary.settled < 1 for summary in summaries) else ["Settled", "Undecided"])


@contextmanager
def open_live_view(*, enabled: bool) -> Iterator[Callable[[SimulationUpdate], None]]:
    """Yield a function that shows each update in a transient view on standard error."""
    if not enabled:
        yield lambda update: None
        return
    from rich.console import Console, Group
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def show_update(update: SimulationUpdate) -> None:
        unit = "outcomes" if update.exact else "replications"
        bar = Table.grid(padding=(0, 1))
        caption = f"{update.done:,} of {update.total:,} {unit}. Ctrl-C stops here."
        bar.add_row(ProgressBar(update.total, update.done, width=24), caption)
        lines = [*format_comparison(update), ""] if update.summaries else []
        live.update(Group(*(Text(line, no_wrap=True, overflow="crop") for line in lines), bar), refresh=True)

    with Live(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield show_update
