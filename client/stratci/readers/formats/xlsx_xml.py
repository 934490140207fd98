"""Reads what calamine does not report: a sheet's size before it is loaded, hidden rows and uncomputed formulas."""

import posixpath
import re
from typing import NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

from stratci.readers import limits
from stratci_sdk.errors import InputError

_WORKBOOK_PART = "xl/workbook.xml"
_CELL_REFERENCE = re.compile(r"([A-Z]{1,3})([0-9]+)")
_ROW_NUMBER = re.compile(rb' r="[A-Z]*([0-9]+)')
_COLUMN_AFTER_Z = re.compile(rb' r="([A-Z]{2,3})[0-9]+"[^>/]*>')  # of a cell with content
_FORMULA_WITHOUT_VALUE = re.compile(rb"<(?:/f|/\w+:f|(?:\w+:)?f\b[^>]*/)>(?!<v>[^<])")
_HIDDEN_ROW = re.compile(rb'row [^>]*hidden="(?:1|true)"')


class SheetSummary(NamedTuple):
    cell_count: int  # from A1 to the last value, and at least to column Z
    has_hidden_rows: bool
    may_have_formulas: bool
    may_have_merged_cells: bool


def find_sheet_parts(archive: ZipFile, file_name: str) -> dict[str, str]:
    """Return the member of `archive` that holds each worksheet, by title."""
    limits.UNPACKED_BYTES.check_amount(sum(part.file_size for part in archive.infolist()), file_name)
    if _WORKBOOK_PART not in archive.namelist():
        raise InputError(f"{file_name}: the file is an archive, but no xlsx workbook; unpack it, or save it as .xlsx")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.attrib["Target"] for link in links if link.attrib["Type"].endswith("/worksheet")}
    return {
        sheet.attrib["name"]: posixpath.normpath(posixpath.join("/xl", targets[value])).lstrip("/")
        for sheet in ElementTree.fromstring(archive.read(_WORKBOOK_PART)).iterfind(".//{*}sheet")
        for key, value in sheet.attrib.items()
        if key.endswith("}id") and value in targets
    }


def summarize_sheet(xml: bytes) -> SheetSummary:
    """Return the summary of a worksheet's `xml`. It is searched, as parsing would take longer than loading it."""
    last_value_end = max(xml.rfind(b"c>", 0, xml.rfind(b"sheetData")), 0)
    last_row = _ROW_NUMBER.match(xml, xml.rfind(b' r="', 0, last_value_end))
    columns = {match[1] for match in _COLUMN_AFTER_Z.finditer(xml)}
    width = max((_parse_column(letters.decode()) + 1 for letters in columns), default=26)
    has_hidden_rows = b"hidden=" in xml and bool(_HIDDEN_ROW.search(xml))
    cell_count = width * int(last_row[1]) if last_row else 0
    return SheetSummary(cell_count, has_hidden_rows, b"<f" in xml or b":f" in xml, b"mergeCell" in xml)


def find_uncomputed_formulas(archive: ZipFile, part: str) -> list[tuple[int, int] | None]:
    """Return the row number and column index of each formula of `part` with no result, or None if they are omitted."""
    # Programs that cannot compute store 0 for every formula, and request a calculation on loading.
    requests_calculation = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(_WORKBOOK_PART))
    if not (requests_calculation or _FORMULA_WITHOUT_VALUE.search(archive.read(part))):
        return []
    without_result, with_zero, is_computed = [], [], False
    with archive.open(part) as stream:
        for row in (element for _, element in ElementTree.iterparse(stream) if element.tag.endswith("row")):
            namespace = row.tag.removesuffix("row")
            for cell in (cell for cell in row if cell.find(namespace + "f") is not None):
                value = cell.findtext(namespace + "v")
                if value == "0":
                    with_zero.append(cell.get("r", ""))
                elif value or (value == "" and cell.get("t") == "str") or cell.find(namespace + "is") is not None:
                    is_computed |= cell.get("t") != "e"
                else:
                    without_result.append(cell.get("r", ""))
            row.clear()
    if requests_calculation and not is_computed:
        without_result += with_zero
    return [match and (int(match[2]), _parse_column(match[1])) for match in map(_CELL_REFERENCE.match, without_result)]


def _parse_column(letters: str) -> int:
    """Return the index of the column `letters`: 0 for "A", and 26 for "AA"."""
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1
