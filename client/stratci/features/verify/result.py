"""What `stratci.verify` returns, in each of its forms."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from stratci.features.verify.check import Outcome
from stratci.features.verify.verification import Verdict, Verification
from stratci.readers.input_files import FileIdentity
from stratci.rendering.plain import align_columns, format_count
from stratci.rendering.wording import describe_level, format_method
from stratci.result import Result, format_notices
from stratci_sdk.update import Interval, Notice, StopReason

_OUTCOME_LABELS = {
    Outcome.PASSED: "ok",
    Outcome.FAILED: "FAILED",
    Outcome.UNDECIDED: "undecided",
    Outcome.NOT_CHECKED: "not checked",
}
_VERDICT_LABELS = {
    Verdict.CONFIRMED: "confirmed",
    Verdict.NOT_DECIDED: "not decided at this effort",
    Verdict.REFUTED: "refuted",
}


@dataclass(frozen=True, repr=False)
class VerifyResult(Result):
    """Each of `results` has the `saved` and `recomputed` updates, its `checks` and its `verdict`.

    It is true only if all are confirmed. A frame has a row for each check.
    """

    _FORMATS = ("text", "json")

    results: tuple[Verification, ...]
    notices: tuple[Notice, ...] = ()
    _source_file: FileIdentity | None = field(default=None, compare=False)

    def _get_unrecorded_inputs(self) -> Sequence[FileIdentity]:
        """Return the verified file. It is not recorded as an input, so that a recomputed result can replace it."""
        return [self._source_file] if self._source_file else []

    @property
    def verdict(self) -> Verdict:
        """The worst verdict among `results`."""
        return max((result.verdict for result in self.results), key=list(Verdict).index)

    @property
    def summary(self) -> str:
        confirmed = sum(result.verdict == Verdict.CONFIRMED for result in self.results)
        return f"Overall: {_VERDICT_LABELS[self.verdict]}. Results that hold: {confirmed} of {len(self.results)}."

    def __bool__(self) -> bool:
        return self.verdict == Verdict.CONFIRMED

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `stratci verify --format json` prints."""
        results = [
            {
                "method": result.saved.method,
                "verdict": result.verdict.value,
                "saved_interval": _interval_to_dict(result.saved.interval),
                "recomputed_interval": _interval_to_dict(result.recomputed.interval),
                "effort_spent": result.recomputed.progress.effort_spent,
                "checks": [asdict(check) | {"outcome": check.outcome.value} for check in result.checks],
                "notes": list(result.notes),
            }
            for result in self.results
        ]
        return {"verdict": self.verdict.value, "results": results}

    def _format_lines(self) -> list[str]:
        if len(self.results) == 1:
            return describe_verification(self.results[0])
        return [*(line for result in self.results for line in (*describe_verification(result), "")), self.summary]

    def _describe_reading(self) -> list[str]:
        return format_notices(self.notices)

    def _build_frame_rows(self) -> Iterator[dict[str, Any]]:
        for number, result in enumerate(self.results, 1):
            shared = {"result": number, "method": result.saved.method, "verdict": result.verdict}
            yield from (shared | {"check": c.name, "outcome": c.outcome, "message": c.message} for c in result.checks)


def describe_verification(verification: Verification) -> list[str]:
    request = verification.saved.request
    subjects = format_count(request.trial.subjects, "subject")
    rows = [(_OUTCOME_LABELS[check.outcome], check.message) for check in verification.checks]
    rows += [("note", note) for note in verification.notes]
    estimand = request.estimand.definition.name
    return [
        f"{format_method(request)}: {describe_level(request)} interval for the {estimand}, {subjects}",
        *(f"  {line}" for line in align_columns(rows)),
        f"Verdict: {_VERDICT_LABELS[verification.verdict]}. {_explain_verdict(verification)}",
    ]


def _explain_verdict(verification: Verification) -> str:
    outcomes, new = [check.outcome for check in verification.checks], verification.recomputed
    if verification.verdict == Verdict.REFUTED:
        is_early = new.stop_reason == StopReason.INTERRUPTED and Outcome.UNDECIDED in outcomes
        rest = ", so the recomputation stopped with others undecided" if is_early else ""
        return f"{format_count(outcomes.count(Outcome.FAILED), 'check')} failed{rest}."
    if verification.verdict == Verdict.CONFIRMED:
        skipped = outcomes.count(Outcome.NOT_CHECKED)
        caveat = f" But {format_count(skipped, 'check')} could not be made." if skipped else ""
        return f"The saved interval contains the recomputed one.{caveat}"
    if new.stop_reason == StopReason.TIMEOUT:
        return "Time ran out; try a longer --timeout, or none."
    if new.stop_reason in (StopReason.EFFORT_SPENT, StopReason.DIMINISHING_RETURNS):
        effort = new.request.effort if new.stop_reason == StopReason.EFFORT_SPENT else 1
        return f"Try --effort {max(4 * effort, verification.saved.request.effort):g}."
    return "The search has nothing left to try."


def _interval_to_dict(interval: Interval) -> dict[str, float | str]:
    """Return the ends of `interval`, with infinity written as in a saved result."""
    return {
        end: value if math.isfinite(value) else "Infinity" if value > 0 else "-Infinity"
        for end, value in interval._asdict().items()
    }
