"""Size limits on input. Each is checked before the rows are parsed, so that an oversized file is refused quickly."""

from dataclasses import dataclass

from stratci_sdk.errors import InputError


@dataclass(frozen=True)
class Limit:
    maximum: int
    unit: str

    def check_amount(self, amount: int, name: str) -> None:
        if amount > self.maximum:
            fix = "export only the rows and columns that the analysis needs"
            raise InputError(f"{name}: over the limit of {self.maximum:,} {self.unit}; {fix}")


FILE_BYTES = Limit(2_000_000_000, "bytes")
LINE_BYTES = Limit(4_000_000, "bytes in a line")
ROWS = Limit(20_000_000, "rows")
COLUMNS = Limit(20_000, "columns")
UNPACKED_BYTES = Limit(1_500_000_000, "bytes in an unpacked workbook")
SHEET_CELLS = Limit(30_000_000, "cells between A1 and the last value of a sheet")
COUNTS_ROWS = Limit(200_000, "rows in a counts file")
