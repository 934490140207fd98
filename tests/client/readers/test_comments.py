"""Quoted comments over several lines, and the stray quotation marks that they must be distinguished from."""

import csv
import io

import pytest

from tests.client.readers.cells import NAMES, read_error, read_rows

TRIAL = [("North", "A", "1"), ("North", "B", "0"), ("South", "A", "0"), ("South", "B", "1")]
COMMENTS = [
    "Headache, nausea, dizziness, fatigue, and rash.\nCalled back.",
    "Seen today.\nheadache, nausea, rash, fever",
    "Seen, weighed, dosed, sent home\r\nrash, fever, cough, chills,\r\n\r\nand, later, better",
    'Said "fine, thanks"; left; came back; left again\nDose 1,000 mg, then 2,000 mg, twice, daily',
    "a,b,c,d,e,f\n1,2,3,4,5,6,7",
]


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("index", range(4))
@pytest.mark.parametrize("comment", COMMENTS)
def test_a_comment_is_one_cell(comment, index, separator):
    table = zip([NAMES, *TRIAL], ["note", comment, "", "", comment], strict=True)
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([*row[:index], note, *row[index:]] for row, note in table)
    assert read_rows(text.getvalue()) == TRIAL


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t"])
@pytest.mark.parametrize("index", range(4))
@pytest.mark.parametrize("opening", ['"', '"tall', '"tall, thin'])
@pytest.mark.parametrize("closing", ['"', '5"', '"well"', '"well, thanks"'])
@pytest.mark.parametrize("distance", [1, 2])
def test_stray_quotation_marks_merge_no_rows(separator, index, opening, closing, distance):
    notes = ["note", "x", opening, "x", "x"]
    notes[2 + distance] = closing
    table = zip([NAMES, *TRIAL], notes, strict=True)
    text = "".join(separator.join([*row[:index], note, *row[index:]]) + "\n" for row, note in table)
    assert "line 3: a quotation mark is not closed" in read_error(text)
