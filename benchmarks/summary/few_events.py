"""The evidence page's summary of docs/appendix/few-events.md."""

from benchmarks.page import APPENDIX, read_tables
from benchmarks.performance.cells import format_table
from benchmarks.population.comparison import POOLED
from benchmarks.population.designs import DESIGNS
from benchmarks.summary.measurements import parse_number

PAGE = APPENDIX / "few-events.md"
CHAN_ZHANG, UNCONDITIONAL = "`chan-zhang`", "`unconditional`"
WIDTH, POWER = "Width over `mn`'s", "Power minus `mn`'s"

#: The simulation's rows, by design name and then by method.
SimulationRows = dict[str, dict[str, dict[str, str]]]


def render_summary() -> str:
    if not (tables := read_tables(PAGE, "comparison")):
        return _render_coverage()
    simulated = {
        design.name: {row["Method"]: row for row in table} for design, table in zip(DESIGNS, tables, strict=True)
    }
    return "\n\n".join(
        [
            _render_coverage(),
            "These are the ranges over the simulated designs:",
            _render_ranges(simulated),
            _render_losses(simulated),
        ]
    )


def _render_coverage() -> str:
    chan_zhang, concordance = (
        min(parse_number(row["Lowest coverage"]) for row in read_tables(PAGE, name)[0])
        for name in ("coverage", "allocations")
    )
    return (
        f"The lowest exact coverage found is {chan_zhang:.2f}% for `chan-zhang`, and {concordance:.2f}% for "
        "`concordance`."
    )


def _render_ranges(simulated: SimulationRows) -> str:
    groups: dict[tuple[str, str], list[dict[str, str]]] = {}
    for design in DESIGNS:
        for method, row in simulated[design.name].items():
            groups.setdefault(("rare" if design.has_rare_events else "common", method), []).append(row)
    return format_table(
        [
            {"Events": events, "Method": method}
            | {
                column: _format_range(rows, column, digits)
                for column, digits in (("Coverage, %", 1), (WIDTH, 2), (POWER, 0))
            }
            for (events, method), rows in groups.items()
        ]
    )


def _format_range(rows: list[dict[str, str]], column: str, digits: int) -> str:
    values = [parse_number(row[column]) for row in rows if row[column]]
    return f"{min(values):z.{digits}f} to {max(values):z.{digits}f}" if values else ""


def _render_losses(simulated: SimulationRows) -> str:
    def compute_differences(column: str, method: str) -> dict[str, float]:
        return {
            name: parse_number(rows[CHAN_ZHANG][column]) - parse_number(rows[method][column])
            for name, rows in simulated.items()
        }

    wider = [name for name, difference in compute_differences(WIDTH, UNCONDITIONAL).items() if difference > 0]
    losses = []
    for method, label in ("`mn`", "`mn`"), (POOLED, "the pooled interval"):
        difference, name = min((value, name) for name, value in compute_differences("Power, %", method).items())
        losses.append(f"{-difference:.0f} points below that of {label} ({name})")
    few_event_rows = read_tables(PAGE, "widths")[1]
    shown, baseline = (sum("†" not in row[method] for row in few_event_rows) for method in (CHAN_ZHANG, UNCONDITIONAL))
    return (
        f"**Where `chan-zhang` loses.** Its power is up to {', and '.join(losses)}. "
        "Neither of those has its guarantee. It is wider than "
        f"`unconditional` in {', '.join(wider) or 'none of the designs'}. Of {len(few_event_rows)} trials with few "
        f"events in which the pooled interval excludes 0, it does so in {shown}, and `unconditional` in "
        f"{baseline}."
    )
