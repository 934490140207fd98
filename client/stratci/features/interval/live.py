"""Shows the intervals tightening on a terminal, as bars over an axis and a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from stratci.readers.counted import DisplayNames
from stratci.rendering import wording
from stratci.rendering.axes import Axis, LogAxis
from stratci.rendering.numbers import format_p_value_range
from stratci.rendering.plain import escape_unprintable
from stratci.rendering.search import summarize_search
from stratci_sdk.request import Request
from stratci_sdk.update import Interval, Update

_MAX_WIDTH = 100
_INTERVAL_WIDTH = len("-100.00 to 100.00")
_STATUS_WIDTH = len("within 0.01")


@contextmanager
def open_live_view(request: Request, names: DisplayNames | None = None) -> Iterator[Callable[[Update], None]]:
    """Yield a function that shows an update on standard error. The last frame stays, without its progress bar."""
    console = Console(stderr=True, highlight=False)
    latest: dict[str, Update] = {}
    axis: Axis | LogAxis = (
        LogAxis(Interval(0.1, 10)) if request.scale.is_logarithmic else Axis.from_extent(Interval(-1, 1))
    )

    def show_update(update: Update) -> None:
        nonlocal axis
        latest[update.method] = update
        updates = list(latest.values())
        axis = axis.fit_to(updates)
        live.update(Group(draw_intervals(updates, axis, console, names), _draw_progress(update, console)), refresh=True)

    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield show_update
    if latest and console.is_interactive:
        console.print(draw_intervals(list(latest.values()), axis, console, names), "")


def draw_intervals(
    updates: Sequence[Update], axis: Axis | LogAxis, console: Console, arms: DisplayNames | None = None
) -> RenderableType:
    """Return a line for each of `updates` and the axis, all as `Text`, which is never parsed as markup."""
    names = [escape_unprintable(update.method) for update in updates]
    margin = max(4, *map(len, names)) + 2
    width = max(10, min(console.width, _MAX_WIDTH) - margin - _INTERVAL_WIDTH - _STATUS_WIDTH - 5)
    request, scale = updates[0].request, wording.choose_number_format(updates)
    units = "on a log scale" if request.scale.is_logarithmic else f"in {request.scale.unit}"
    direction = escape_unprintable(wording.describe_direction(request, arms))
    lines = [Text(f"{wording.describe_level(request)} interval, {direction}, {units}", "bold")]
    for name, update in zip(names, updates, strict=True):
        ends = scale.format_outward(update.interval).rjust(_INTERVAL_WIDTH)
        status = summarize_search(update, scale), "dim"
        lines.append(Text.assemble(name.ljust(margin), draw_bar(update, axis, width), f"  {ends}  ", status))
    lines += [Text(" " * margin) + line for line in draw_axis(axis, width)]
    if not all(update.settled for update in updates):
        lines.append(Text(" " * margin) + draw_legend())
    for name, update in zip(names, updates, strict=True):
        if request.margin is not None and update.decision and update.p_value:
            test = f"{wording.DECISION_LABELS[update.decision]}, P-value {format_p_value_range(update.p_value)}"
            lines.append(Text(f"{name.ljust(margin)}margin {wording.format_margin(request.margin, request)}: {test}"))
        if update.p_no_effect:
            lines.append(Text(f"{name.ljust(margin)}no effect: P-value {wording.format_p_no_effect(update)}"))
    for line in lines:
        line.no_wrap, line.overflow = True, "crop"
        if console.options.ascii_only:
            line.plain = line.plain.translate(TO_ASCII)
    return Group(*lines)


def _draw_progress(update: Update, console: Console) -> RenderableType:
    share = min(1.0, update.progress.effort_spent / (update.request.effort * (1 + update.request.p_value)))
    label = f"{share:4.0%} of the effort, {update.progress.seconds:.1f} s. Ctrl-C stops here."
    row = Table.grid(padding=(0, 1))
    row.add_row(ProgressBar(total=1.0, completed=share, width=min(24, console.width // 4)), Text(label, no_wrap=True))
    return row


_KEPT, _UNDECIDED, _MARK, _AXIS, _TICK = "█░┊─┬"
TO_ASCII = str.maketrans("█░┊─┬", "#~:-+")
_STYLES = {_KEPT: "cyan", _UNDECIDED: "yellow", _MARK: "dim"}


def draw_bar(update: Update, axis: Axis | LogAxis, width: int) -> Text:
    """Return the inner interval solid and the rest of the outer one shaded, over the margin or no effect."""
    cells = [" "] * width
    mark = axis.no_effect if update.request.margin is None else update.request.margin
    if axis.span.lower <= mark <= axis.span.upper:
        cells[_to_column(mark, axis, width)] = _MARK
    first, last = (_to_column(end, axis, width) for end in update.interval)
    cells[first : last + 1] = _UNDECIDED * (last - first + 1)
    if update.inner:
        # An end that can still move keeps one shaded cell, however little room it has.
        start, stop = (_to_column(end, axis, width) for end in update.inner)
        if not update.settled:
            start = max(start, first + (update.inner.lower > update.interval.lower))
            stop = min(stop, last - (update.inner.upper < update.interval.upper))
        for column in range(start, stop + 1):
            cells[column] = _KEPT
    if update.interval.lower < axis.span.lower:
        cells[0] = "<"
    if update.interval.upper > axis.span.upper:
        cells[-1] = ">"
    return _apply_styles("".join(cells))


def draw_axis(axis: Axis | LogAxis, width: int) -> tuple[Text, Text]:
    """Return the axis line and the line of its tick labels."""
    line, labels = [_AXIS] * width, ""
    for tick, label in axis.list_ticks():
        column = _to_column(tick, axis, width)
        line[column] = _TICK
        start = min(max(0, column - len(label) // 2), width - len(label))
        if not labels or start > len(labels):
            labels = labels.ljust(start) + label
    return Text("".join(line), "dim"), Text(labels, "dim")


def draw_legend() -> Text:
    return _apply_styles(f"{_KEPT} certainly inside  {_UNDECIDED} not ruled out yet")


def _to_column(value: float, axis: Axis | LogAxis, width: int) -> int:
    return round(min(1.0, max(0.0, axis.to_position(value))) * (width - 1))


def _apply_styles(characters: str) -> Text:
    text = Text(characters)
    for character, style in _STYLES.items():
        text.highlight_regex(f"{character}+", style)
    return text
