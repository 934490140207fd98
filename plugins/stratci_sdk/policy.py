"""Policies for missing outcomes. One wraps any method."""

from collections.abc import Callable, Iterator

from stratci_sdk.method import Problem, Step
from stratci_sdk.plugin import Plugin
from stratci_sdk.trial import Trial
from stratci_sdk.update import Notice


class MissingPolicy(Plugin):
    """Override `prepare` to change the counts, or `run` to call the method in another way.

    Register it in the hook `register_missing_policies`. The result's guarantee is the weaker of the policy's and the
    method's.

    This example suits a harmful event, where losing a subject counts as failure. It changes the outcome to "the event,
    or missing". That outcome is seen for everyone, so the method's guarantee holds for it, and a notice says so.

    ```python
    from stratci_sdk import Guarantee, MissingPolicy, Notice, Trial, hookimpl


    class AsEvent(MissingPolicy):
        name = "as-event"
        summary = "Count a missing outcome as an event, which changes the outcome's definition."
        guarantee = Guarantee.FINITE_SAMPLE

        def prepare(self, trial):
            rows = []
            for s in trial.strata:
                treated, control = s.treated_events + s.treated_missing, s.control_events + s.control_missing
                rows.append((treated, s.treated_total, control, s.control_total))
            return Trial.from_counts(rows, labels=[s.label for s in trial.strata])

        def notices(self, trial):
            message = f"{trial.missing} missing outcomes count as events: the interval is about the event or a loss."
            return (Notice("missing-as-event", message),) if trial.missing else ()


    @hookimpl
    def register_missing_policies(register):
        register(AsEvent())
    ```
    """

    def prepare(self, trial: Trial) -> Trial:
        """Return the trial that the interval describes, with the strata of `trial` in the same order."""
        return trial

    def run(self, problem: Problem, analyse: Callable[[Problem], Iterator[Step]]) -> Iterator[Step]:
        """Return the steps for `problem`, which holds the prepared trial.

        `analyse` runs the method on a problem with no missing outcomes. Combine several runs with `interleave`.
        """
        return analyse(problem)

    def notices(self, trial: Trial) -> tuple[Notice, ...]:
        """Return the notices for `trial`, which has the counts as observed."""
        return ()
