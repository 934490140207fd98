"""Formats the row locations and cell values that error messages and notices contain."""

from dataclasses import dataclass

from stratci_sdk.errors import InputError


@dataclass(frozen=True)
class SourceLocation:
    """A line of a text file or a row of a table. `number` counts from 1, as editors and spreadsheets do."""

    file: str
    number: int
    unit: str = "line"

    def __str__(self) -> str:
        return f"{self.file}, {self.unit} {self.number}"

    def build_error(self, problem: str, column: str | int | None = None) -> InputError:
        return InputError(f"{self}: {problem}" if column is None else f"{self}, column {column}: {problem}")


def quote_text(text: str) -> str:
    """Return `text` in quotation marks, with control characters escaped and at most 60 characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
