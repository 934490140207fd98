"""`stratci sample-size`."""

from decimal import Decimal
from functools import partial
from typing import Any

import click

from stratci.cli import epilogs, flags

_EPILOG = f"""{epilogs.METHODS}
The file. A share or rate is written 0.45 or 45%. Shares add up to 1, to within rounding. A column subjects, of counts
or relative sizes, can replace share, so a file of rates for `stratci simulate` will do. Its column treated then sets
the ratio, which must be the same in every stratum, to within rounding, and agree with --ratio if that is given.

The trial. Each arm of each stratum has a fixed size. Each subject has the event, and goes missing, independently.

The test. A --margin needs --alternative greater or less, which only directs its test. That test is one-sided at half of
alpha, so 0.025 by default, as in `stratci table`. Without a margin the test is against no effect: at half of alpha on
the side of the true effect, or at all of alpha with --alternative greater or less. Every format has the level, as
one_sided_alpha in json and csv. Rates that lie on the margin or on its wrong side are refused.

The power is that test's, at the same --effort. An undecided or refused analysis counts against it. Outcomes are
enumerated if twice --replications of them hold 99.99% of the chance. Otherwise many trials are drawn, a score test
predicts each decision, and about --replications of them are analysed, to correct the prediction's bias. A seed fixes
the result wherever it runs.

Ctrl-C or SIGTERM prints the nearest size so far, marked as unfinished.

The textbook size is that of a large-sample score test, with no continuity correction: Farrington and Manning's formula
for one stratum, and the same with Mantel-Haenszel weights for several. For an odds ratio with a margin, the test is
Miettinen and Nurminen's. It allows for missing outcomes by the same policy.
"""


def _parse_share(text: str) -> float:
    try:
        return float(Decimal(text[:-1]) / 100) if text.endswith("%") else float(text)
    except (ValueError, ArithmeticError):
        raise click.BadParameter(f"write it as 0.45 or as 45%, not as {text!r}") from None


def _parse_ratio(text: str) -> float:
    treated, colon, control = text.partition(":")
    try:
        return float(treated) / float(control if colon else 1)
    except (ValueError, ArithmeticError):
        raise click.BadParameter(f"write it as 1.5 or as 3:2, not as {text!r}") from None


@click.command("sample-size", short_help="Find the subjects that a trial needs, or its power.", epilog=_EPILOG)
@click.argument("file", type=click.Path(allow_dash=True, readable=False), required=False)
@click.option(
    "--treated-rate", type=_parse_share, metavar="P", help="The true risk of the event if treated, as 0.45 or 45%."
)
@click.option("--control-rate", type=_parse_share, metavar="P", help="The true risk of the event in controls.")
@click.option(
    "--ratio",
    type=_parse_ratio,
    metavar="R",
    help="Treated subjects for each control, as 2 or 2:1. The default is the ratio in FILE, or else 1.",
)
@click.option("--power", type=_parse_share, metavar="P", help="The power to reach. The default is 0.9.")
@click.option("--subjects", type=int, metavar="N", help="Give the power of this many subjects, in both arms together.")
@flags.add_analysis_options(flags.POPULATION_METHOD_HELP)
@flags.options
@click.option(
    "--missing-share", type=_parse_share, metavar="P", help="The expected share of missing outcomes, such as 0.05."
)
@flags.add_missing_option(
    "How the analysis will treat missing outcomes: bounds (the default), non-responder or exclude."
)
@flags.add_effort_option("analysis")
@click.option(
    "--replications", type=int, metavar="N", help="How many simulated trials to analyse in full. The default is 400."
)
@click.option("--seed", type=int, metavar="N", help="Fixes the trials. The default is 0.")
@flags.add_execution_options
@flags.add_format_option(flags.FORMATS)
@flags.output
@flags.add_report_option("Also write a self-contained page that draws the power curves.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--encoding", metavar="NAME", help="The encoding of the file's text, such as shift_jis or gbk.")
def sample_size(file: str | None, **values: Any) -> None:
    """Find how many subjects a method needs to show its claim, with the textbook size beside it.

    \b
      stratci sample-size --treated-rate 0.45 --control-rate 0.30

    For a stratified trial, give a FILE in place of the two rates, or - to read standard input:

    \b
      stratum,share,treated_rate,control_rate
      mild,0.6,0.55,0.40
      severe,0.4,0.30,0.15

    The claim is that the effect is beyond no effect, or beyond --margin on the side that --alternative names. A margin
    is tested at half of alpha, as `stratci table` tests it with the same flags.
    """
    from stratci.cli.terminal import Terminal
    from stratci.executors.ctrl_c import TerminationHandler
    from stratci.features.sample_size.api import PlanSpec, compute_sample_size
    from stratci.settings import build_spec

    terminal = Terminal(TerminationHandler())
    terminal.run_feature(partial(compute_sample_size, plan=build_spec(PlanSpec, values)), file, values)
    if terminal.stop_cause:
        raise terminal.stop_cause
