"""What a batch is made of, before and after it runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

from stratci.features.batch.splitting import BatchTrial
from stratci.result import Update
from stratci_sdk.errors import InputError, StratciError
from stratci_sdk.request import Request
from stratci_sdk.update import Notice


class ItemStatus(StrEnum):
    OK = "ok"
    FAILED = "failed"
    NOT_RUN = "not-run"


@dataclass(frozen=True)
class Item:
    """One method on one part. `state` is the request until it has run, and then its last update or its error."""

    number: int
    part: BatchTrial
    method: str
    state: Request | Update | StratciError

    @property
    def by(self) -> dict[str, str]:
        return dict(self.part.by)

    @property
    def outcome(self) -> str | None:
        return self.part.outcome

    @property
    def result(self) -> Update | None:
        return self.state if isinstance(self.state, Update) else None

    @property
    def error(self) -> StratciError | None:
        return self.state if isinstance(self.state, StratciError) else None

    @property
    def status(self) -> ItemStatus:
        return ItemStatus.OK if self.result else ItemStatus.FAILED if self.error else ItemStatus.NOT_RUN

    @property
    def reading_notices(self) -> tuple[Notice, ...]:
        return () if isinstance(self.part.counted, InputError) else self.part.counted.notices


@dataclass(frozen=True)
class Batch:
    """`settings` is what the user asked for, with a stand-in for the trial. `level` is each item's confidence."""

    settings: Request
    simultaneous: bool
    level: float
    items: Sequence[Item]
    notices: tuple[Notice, ...]
    #: Those of `notices` that come from reading the file.
    file_notices: tuple[Notice, ...] = ()

    @property
    def is_complete(self) -> bool:
        return all(item.result for item in self.items)

    def select_items(self, status: ItemStatus) -> list[Item]:
        return [item for item in self.items if item.status == status]

    def list_results(self) -> Iterator[Update]:
        return (item.result for item in self.items if item.result)
