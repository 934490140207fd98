"""`stratci batch`."""

from functools import partial
from typing import Any

import click

from stratci.cli import epilogs, flags


@click.command(short_help="Compute intervals for many endpoints or subgroups.", epilog=epilogs.BATCH)
@flags.file
@click.option(
    "--by",
    multiple=True,
    metavar="COLUMN",
    help="Make an item of each value of this column: a subgroup or an endpoint. Repeat to cross several.",
)
@click.option("--simultaneous", is_flag=True, help="Make the intervals cover all together, by Bonferroni.")
@flags.add_analysis_options(
    "spt (stratified permutation test, the default; conditional for an odds ratio), or another from `stratci plugins`. "
    "Repeat for an item of each."
)
@flags.p_value
@flags.add_missing_option("For missing outcomes: bounds (the default), non-responder or exclude.")
@flags.options
@flags.add_effort_option("item")
@flags.add_timeout_option("Cut each item's search short, with a valid interval.")
@flags.add_execution_options
@flags.add_format_option(flags.FORMATS)
@flags.output
@flags.add_data_options
def batch(file: str, by: tuple[str, ...], simultaneous: bool, **values: Any) -> None:
    """Compute an interval for each value of --by, each --outcome and each --method.

    FILE has one row for each subject, or for each subject and endpoint, or is a counts file with the columns of
    --by added; give - to read standard input.

    \b
      stratci batch subjects.csv --arm arm --treated active --stratum site
        --outcome response --outcome nausea --event yes --by age_group

    An item that fails does not stop the others, but the exit status is 0 only if every item has a result.
    Ctrl-C or SIGTERM writes the items that were finished.
    """
    from stratci.cli.failure import get_items_status
    from stratci.cli.terminal import Terminal
    from stratci.executors.ctrl_c import TerminationHandler
    from stratci.features.batch.api import compute_batch

    terminal = Terminal(TerminationHandler())
    result = terminal.run_feature(partial(compute_batch, by=by, simultaneous=simultaneous), file, values)
    if terminal.stop_cause:
        raise terminal.stop_cause
    if not result.is_complete:
        raise click.exceptions.Exit(get_items_status([item.error for item in result.items if not item.result]))
