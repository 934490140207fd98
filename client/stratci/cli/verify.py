"""`stratci verify`."""

import sys
from contextlib import redirect_stdout

import click

from stratci.cli import epilogs, flags


@click.command(short_help="Check a saved result, and recompute it.", epilog=epilogs.VERIFY)
@click.argument("result", type=click.Path(allow_dash=True, readable=False))
@click.option(
    "--effort", type=float, metavar="MULTIPLE", help="How much to search. The default is the result's own effort."
)
@flags.add_timeout_option("Cut each search short. A saved timeout is not applied.")
@flags.add_format_option(["text", "json"])
def verify(result: str, effort: float | None, timeout: float | None, format_name: str) -> None:
    """Check a saved result against its own counts and witnesses, then recompute it.

    RESULT is what `stratci interval`, `batch` or `table` wrote as json, jsonl or msgpack; give - to read standard
    input.

    \b
    confirmed    the saved interval contains the new one (exit status 0)
    refuted      a check fails, or a witness lies outside it (1)
    not decided  neither, at this effort (1)
    """
    from stratci.cli.failure import ExitStatus
    from stratci.cli.terminal import Terminal
    from stratci.executors.execution_spec import ExecutionSpec
    from stratci.features.verify.api import verify_results

    terminal = Terminal(stream=sys.stdout.buffer if sys.stdout and format_name == "text" else None)
    with redirect_stdout(sys.stderr):  # what a plugin prints must not land among the results
        outcome = verify_results(result, ExecutionSpec(), terminal, effort=effort, timeout=timeout)
    if format_name == "json":
        click.echo(outcome._render_format("json"), nl=False)
    elif len(outcome.results) > 1:
        click.echo(outcome.summary)
    if not outcome:
        raise click.exceptions.Exit(ExitStatus.FAILED)
