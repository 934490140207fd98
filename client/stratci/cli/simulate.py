"""`stratci simulate`."""

from functools import partial
from typing import Any

import click

from stratci.cli import epilogs, flags


@click.command(short_help="Compare methods' coverage, width and power on a population.", epilog=epilogs.SIMULATE)
@flags.file
@flags.add_analysis_options(
    "spt (stratified permutation test, the default), or another from `stratci plugins`. Repeat to compare."
)
@flags.options
@flags.add_missing_option("Run the methods within this policy. No simulated outcome is missing.")
@flags.add_effort_option("analysis")
@click.option("--timeout", type=float, hidden=True)  # only to say why it is refused
@click.option("--replications", type=int, metavar="N", help="How many trials to draw. The default is 1000.")
@click.option("--seed", type=int, metavar="N", help="Fixes the trials. The default is 0.")
@click.option(
    "--exact/--sample",
    default=None,
    help="Sum over every outcome, or draw allocations. The default is to sum if there are no more outcomes than "
    "replications.",
)
@click.option(
    "--allocation",
    type=click.Choice(["simple", "blocks", "minimization"]),
    help="Draw new subjects for each trial, and allocate them in this way. By default the subjects are fixed.",
)
@click.option("--block-size", type=int, metavar="N", help="For blocks. The default is 4 at 1:1, and 6 at 2:1.")
@flags.add_execution_options
@flags.add_format_option(flags.FORMATS)
@flags.output
@flags.add_report_option("Also write a self-contained page that draws the comparison.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--encoding", metavar="NAME", help="The encoding of the file's text, such as shift_jis or gbk.")
def simulate(file: str, **values: Any) -> None:
    """Run a trial on a population many times, and show each method's coverage, mean width and power.

    FILE has a row for each stratum, with the number to treat and the event rates; give - to read standard input.

    \b
      stratum,subjects,treated,treated_rate,control_rate
      first,40,20,0.45,0.15

    Or it counts the subjects by the arms in which they would have the event:

    \b
      stratum,treated,both,treated_only,control_only,neither
      first,20,6,12,0,22

    In place of stratum, there can be a column for each factor, such as sex and site. Minimization balances each.

    Ctrl-C or SIGTERM prints what is known so far, marked as unfinished.
    """
    from stratci.cli.terminal import Terminal
    from stratci.executors.ctrl_c import TerminationHandler
    from stratci.features.simulation.api import SamplingSpec, compute_simulation
    from stratci.settings import build_spec

    terminal = Terminal(TerminationHandler())
    terminal.run_feature(partial(compute_simulation, sampling=build_spec(SamplingSpec, values)), file, values)
    if terminal.stop_cause:
        raise terminal.stop_cause
