"""How a feature reports work in progress to its caller."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from stratci.executors.ctrl_c import CtrlCHandler
from stratci_sdk.update import Notice

#: Skips `report_reading`, the feature's `compute_` function, the public function and its wrapper.
_CALLER_STACK_LEVEL = 5


class Monitor:
    """The monitor for a Python caller, which warns, raises, and shows no progress. The command line subclasses it."""

    #: Whether live views and progress bars may be drawn on standard error.
    may_draw = False
    #: Whether the result may be asked for its report.
    needs_report = True

    def __init__(self, ctrl_c: CtrlCHandler | None = None) -> None:
        self.ctrl_c = ctrl_c or CtrlCHandler()

    def report_reading(self, notices: Iterable[Notice], lines: Iterable[str]) -> None:
        """Report the `notices` from reading the input. `lines` describe what was counted, including the notices."""
        for message in dict.fromkeys(notice.message for notice in notices):
            warnings.warn(message, stacklevel=_CALLER_STACK_LEVEL)

    def start_work(self) -> None:
        """Mark the point from which an interruption may leave a partial result to save."""

    def publish_part(self, render: Callable[[], bytes]) -> None:
        """Write the part of the result that `render` returns, if the output format is streamed."""

    def stop_early(self, cause: BaseException) -> None:
        """Raise `cause`, or return to let the feature give its partial result."""
        raise cause

    def show_message(self, line: str) -> None:
        """Show a `line` about the run that is not part of its result."""

    @contextmanager
    def show_progress(self, total: int, unit: str) -> Iterator[Callable[[], None]]:
        """Yield a function that advances a transient progress bar by one of `total` steps."""
        if not self.may_draw:
            yield lambda: None
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress

        label = "{task.completed} of {task.total} {task.description}. Ctrl-C stops here."
        with Progress(BarColumn(24), label, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(unit, total=total)
            yield lambda: bar.advance(task)
