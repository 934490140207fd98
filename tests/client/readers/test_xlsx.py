import io
import zipfile

import pytest
import xlsxwriter

from stratci.readers import limits
from tests.client.readers.cells import NAMES, read_error, read_notices, read_numbered_rows, read_rows

TABLE = [NAMES, ("North", "A", 1), ("South", "B", 0)]
CELLS = [("North", "A", "1"), ("South", "B", "0")]


def build_workbook(edit_sheet=lambda sheet: None, **sheets):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        for title, table in (sheets or {"data": TABLE}).items():
            sheet = book.add_worksheet(title)
            for number, row in enumerate(table):
                sheet.write_row(number, 0, row)
        edit_sheet(sheet)
    return file.getvalue()


def edit_part(content, edit, part="sheet1.xml"):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name.endswith(part) else old.read(name))
    return file.getvalue()


def test_rows_keep_their_numbers_under_a_merged_title_and_beside_a_margin():
    table = [(), (), (), *((None, None, *row) for row in TABLE)]
    content = build_workbook(lambda sheet: sheet.merge_range("C2:E2", "Table 2"), data=table)
    assert read_numbered_rows(content) == [(5, CELLS[0]), (6, CELLS[1])]
    content = build_workbook(lambda sheet: sheet.write_formula("E6", "=NA()", None, "#N/A"), data=table)
    assert "row 6, column 'outcome': the cell holds the error '#N/A'" in read_error(content)


def test_a_sheet_is_chosen_only_if_no_other_could_be_meant():
    assert read_rows(build_workbook(notes=[("arm", "what was given")], empty=[], data=TABLE)) == CELLS
    twice = build_workbook(first=TABLE[:2], second=TABLE)
    assert "Choose with --sheet from 'first', 'second'" in read_error(twice)
    assert "no sheet has all the columns" in read_error(twice, ["site", "dose"])
    assert read_rows(twice, sheet="Second") == CELLS
    assert "no sheet 'third'. The sheets are 'first', 'second'" in read_error(twice, sheet="third")
    assert "leave out --sheet" in read_error("site,arm,outcome\n", sheet="first")


@pytest.mark.parametrize(
    ("edit_sheet", "cause"),
    [
        (lambda sheet: sheet.write_formula("C3", "=1/0", None, "#DIV/0!"), "row 3, column 'outcome': the cell holds"),
        (lambda sheet: sheet.write_formula("C3", "=1+0", None, ""), "row 3, column 'outcome': the formula has no"),
        (lambda sheet: sheet.write_formula("C3", "=1+0"), "row 3, column 'outcome': the formula has no"),
        (lambda sheet: sheet.merge_range("B2:C2", "A"), "row 2, column 'outcome': the cell is merged with the one"),
        (lambda sheet: sheet.merge_range("C3:C4", 1), "row 4, column 'outcome': the cell is merged down into a row"),
    ],
)
def test_a_cell_without_a_usable_value_is_refused(edit_sheet, cause):
    assert cause in read_error(build_workbook(edit_sheet))


def test_a_cell_that_is_merged_down_belongs_to_each_of_its_rows():
    def edit_sheet(sheet):
        sheet.merge_range("A2:A4", "North")
        sheet.merge_range("B3:B4", "B")
        sheet.merge_range("A5:A6", 2)
        sheet.merge_range("A8:C8", "Source: the registry")

    table = [NAMES, (None, "A", 1), (None, None, 0), (None, None, 1), (None, "A", None), (None, "B", 0)]
    filled = [("North", "A", "1"), ("North", "B", "0"), ("North", "B", "1"), ("2", "A", ""), ("2", "B", "0")]
    assert read_rows(build_workbook(edit_sheet, data=table)) == [*filled, ("Source: the registry", "", "")]


def test_merged_cells_make_no_second_subject_and_hide_no_value():
    def merge_one_subject(sheet):
        for column in "ABC":
            sheet.merge_range(f"{column}3:{column}4", 1)
        sheet.write_column("D3", ["rash", "fever"])

    def hide_value(sheet):
        sheet.merge_range("A2:A3", "North")
        sheet.write("A3", "South")

    assert "could be one more subject or none" in read_error(build_workbook(merge_one_subject))
    assert "row 3, column 'site': the cell is merged with 'North', and hides 'South'" in read_error(
        build_workbook(hide_value)
    )


def test_computed_formulas_and_errors_in_unused_columns_are_accepted():
    def edit_sheet(sheet):
        sheet.write_formula("C2", "=1+0", None, 1)
        sheet.write_formula("C3", "=1-1", None, 0)
        sheet.write_formula("D2", "=NA()", None, "#N/A")
        sheet.merge_range("E2:E3", "note")
        sheet.set_row(2, options={"hidden": True})

    assert read_rows(build_workbook(edit_sheet)) == CELLS


def add_prefix(xml):
    xml = xml.replace(b"<", b"<x:").replace(b"<x:/", b"</x:").replace(b"<x:?", b"<?")
    return xml.replace(b"xmlns=", b"xmlns:x=")


def test_errors_are_found_behind_a_namespace_prefix():
    content = build_workbook(lambda sheet: sheet.write_formula("C3", "=NA()", None, "#N/A"))
    assert "row 3, column 'outcome'" in read_error(edit_part(content, add_prefix))


def test_a_sheet_cut_short_inside_a_whole_archive():
    assert "damaged" in read_error(edit_part(build_workbook(), lambda xml: xml[: xml.index(b'<row r="3"')]))


def test_a_far_cell_is_refused_before_the_sheet_is_loaded():
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    content = edit_part(build_workbook(), lambda xml: xml.replace(b"</sheetData>", far))
    assert "limit of 30,000,000 cells" in read_error(content)


def test_the_unpacked_size_is_refused_before_unpacking():
    content = bytearray(build_workbook())
    size = content.index(b"PK\x01\x02") + 24
    content[size : size + 4] = (limits.UNPACKED_BYTES.maximum + 1).to_bytes(4, "little")
    assert "bytes in an unpacked workbook" in read_error(bytes(content))


@pytest.mark.parametrize("formula", [b"<f>1+0</f>", b"<f>1+0</f><v/>", b'<f t="shared" si="0"/><v></v>'])
def test_a_formula_without_a_result_is_found_if_no_calculation_is_requested(formula):
    content = build_workbook(lambda sheet: sheet.write_formula("C3", "=1+0", None, 1))
    content = edit_part(content, lambda xml: xml.replace(b' fullCalcOnLoad="1"', b""), "workbook.xml")
    assert read_rows(content) == [CELLS[0], ("South", "B", "1")]
    content = edit_part(content, lambda xml: xml.replace(b"<f>1+0</f><v>1</v>", formula))
    assert "row 3, column 'outcome': the formula has no stored result" in read_error(content)


def test_a_formula_without_a_result_is_found_behind_a_namespace_prefix():
    content = build_workbook(lambda sheet: sheet.write_formula("C3", "=1+0", None, ""))
    content = edit_part(content, lambda xml: xml.replace(b' fullCalcOnLoad="1"', b""), "workbook.xml")
    assert "row 3, column 'outcome': the formula has no" in read_error(edit_part(content, add_prefix))


def test_a_row_with_only_an_unused_error_is_blank():
    assert read_rows(build_workbook(lambda sheet: sheet.write_formula("D4", "=NA()", None, "#N/A"))) == CELLS


def test_hidden_rows_get_a_notice():
    assert "hidden-rows" in read_notices(build_workbook(lambda sheet: sheet.set_row(2, options={"hidden": True})))
