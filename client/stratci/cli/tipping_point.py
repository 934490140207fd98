"""`stratci tipping-point`."""

from functools import partial
from typing import Any

import click

from stratci.cli import epilogs, flags

_EFFORT_PER_CELL = 0.1
_MAX_STEPS = 101


@click.command(
    "tipping-point", short_help="Map how the conclusion depends on the missing outcomes.", epilog=epilogs.TIPPING_POINT
)
@flags.file
@flags.add_analysis_options(flags.POPULATION_METHOD_HELP)
@flags.options
@click.option(
    "--steps",
    type=click.IntRange(2, _MAX_STEPS),
    default=11,
    metavar="N",
    help="The most numbers of events to try in each arm. The default is 11.",
)
@click.option(
    "--effort",
    type=float,
    default=_EFFORT_PER_CELL,
    metavar="MULTIPLE",
    help=f"How much each cell may search; 1 is about five seconds of one core. The default is {_EFFORT_PER_CELL}.",
)
@flags.add_timeout_option("Cut each cell's search short.")
@flags.add_connection_options
@flags.add_format_option(["text", "json", "csv"])
@flags.output
@flags.add_report_option()
@flags.add_data_options
def tipping_point(file: str, steps: int, **values: Any) -> None:
    """Show where the conclusion changes as missing outcomes are counted as events.

    FILE is a counts file with the columns treated_missing and control_missing, or has one row for each subject;
    give - to read standard input. The conclusion is whether the interval excludes no effect, or the margin if one
    is given.

    Ctrl-C prints the cells that were finished.
    """
    from stratci.cli.terminal import Terminal
    from stratci.features.tipping.api import compute_tipping_map

    terminal = Terminal()
    terminal.run_feature(partial(compute_tipping_map, steps=steps), file, values)
    terminal.exit_if_interrupted()
