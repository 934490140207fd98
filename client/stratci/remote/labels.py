"""Removes the labels of strata from a request: in a matched design they can identify subjects."""

import re
from dataclasses import replace

from stratci_sdk.errors import InputError, PluginError, StratciError
from stratci_sdk.request import Request
from stratci_sdk.update import Update


class AnonymizedRequest:
    """A `request` whose labels are #1, #2 and so on, and the mapping that restores the original ones."""

    def __init__(self, request: Request) -> None:
        self._trial = trial = request.trial
        self._names = {f"'#{k + 1}'": trial.name_of(k) for k, stratum in enumerate(trial.strata) if stratum.label}
        numbered_strata = (
            replace(stratum, label=stratum.label and f"#{k}") for k, stratum in enumerate(trial.strata, 1)
        )
        self.request = replace(request, trial=replace(trial, strata=tuple(numbered_strata))) if self._names else request

    def restore_update(self, update: Update) -> Update:
        if not self._names:
            return update
        notices = tuple(replace(notice, message=self._restore_labels(notice.message)) for notice in update.notices)
        return replace(update, request=replace(update.request, trial=self._trial), notices=notices)

    def restore_error(self, error: StratciError) -> StratciError:
        if isinstance(error, InputError):
            return InputError(self._restore_labels(error.problem), error.field)
        return PluginError(self._restore_labels(str(error))) if isinstance(error, PluginError) else error

    def restore_outcome(self, outcome: Update | StratciError) -> Update | StratciError:
        return self.restore_error(outcome) if isinstance(outcome, StratciError) else self.restore_update(outcome)

    def _restore_labels(self, message: str) -> str:
        return re.sub(r"'#[0-9]+'", lambda match: self._names.get(match[0], match[0]), message)
