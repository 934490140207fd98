import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stratci.readers import limits
from stratci.readers.sheet import open_sheet
from tests.client.readers.cells import NAMES, read_error, read_numbered_rows, read_rows

TWO_ROWS = [("North", "A", "1"), ("South", "B", "0")]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
TITLES = [[], ["Table 2"], ["Outcome by arm and site, 2024", ""], ['The "final listing'], ["# a; b; c"]]

sites = st.sampled_from(["1.1", "1.10", "01", "NA", "Zürich", "New York", "a,b", "a;b", "O'Hare", '5" ward'])
subjects = st.tuples(sites, st.sampled_from(["A", "High dose", "0"]), st.sampled_from(["1", "1,0", "no", ""]))
files = {
    "trial": st.lists(subjects, min_size=1, max_size=30),
    "order": st.permutations(range(4)),
    "title": st.sampled_from(TITLES),
    "encoding": st.sampled_from(ENCODINGS),
    "end": st.sampled_from(["\n", "\r\n", "\r"]),
    "case": st.sampled_from([str.lower, str.upper, str.title]),
}


def build_table(trial, order, case):
    table = [[case(name) for name in (*NAMES, "id")], *([*row, f"S{k}"] for k, row in enumerate(trial))]
    return [[row[k] for k in order] for row in table]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    **files,
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    trailing=st.integers(0, 2),
    padding=st.sampled_from(["", " ", "\u00a0"]),
    empty_rows=st.booleans(),
)
def test_delimited_trials(trial, order, title, encoding, end, case, separator, quoting, trailing, padding, empty_rows):
    text = io.StringIO()
    text.writelines(line + end for line in title)
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end)
    for row in build_table(trial, order, case):
        writer.writerow([padding + cell + padding for cell in row] + [""] * trailing)
        writer.writerows([[""] * 4, []] * empty_rows)
    step = 3 if empty_rows else 1
    expected = [(len(title) + 1 + step * k, row) for k, row in enumerate(trial, 1)]
    assert read_numbered_rows(text.getvalue().encode(encoding)) == expected


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=150)
@given(**files, justify=st.sampled_from([str.ljust, str.rjust]), gap=st.integers(2, 4))
def test_aligned_trials(trial, order, title, encoding, end, case, justify, gap):
    trial = [(site.replace('"', ""), *rest) for site, *rest in trial]
    table = build_table(trial, order, case)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [(" " * gap).join(map(justify, row, widths)).rstrip() for row in table]
    assert read_rows("".join(line + end for line in title + lines).encode(encoding)) == trial


@settings(derandomize=True, deadline=None, max_examples=100)
@given(trial=files["trial"], separator=st.sampled_from(" \t,;"), row_names=st.booleans())
def test_trials_that_r_wrote(trial, separator, row_names):
    escaped = '""' if separator != " " else '\\"'
    table = [NAMES, *([str(k)] * row_names + list(row) for k, row in enumerate(trial, 1))]
    text = "".join(separator.join('"' + cell.replace('"', escaped) + '"' for cell in row) + "\n" for row in table)
    if row_names and separator != " " and not any(outcome for *_, outcome in trial):
        assert "either a row name in front, or a separator at the end" in read_error(text)
    else:
        assert read_rows(text) == trial


@pytest.mark.parametrize(
    "text",
    [
        "site\tarm\toutcome\n1\tNorth\tA\t1\n2\tSouth\tB\t0\n",
        "   site arm outcome\n1 North   A       1\n2 South   B       0\n",
        "site\t\tarm\toutcome\nNorth\tA\t1\nSouth\tB\t0\n",
        "site   arm  outcome\n-----  ---  -------\nNorth  A    1\nSouth  B    0",
        "| site | arm | outcome |\n|---|---|---|\n| North | A | 1 |\n| South | B | 0 |\n",
        "sep=;\nsite;arm;outcome\nNorth;A;1\nSouth;B;0\n\x1a",
        "site,arm,outcome\nNorth,A,1,\nSouth,B,0,\n",
        "site,arm,outcome,,\nNorth,A,1\nSouth,B,0,\n",
        "Study site,Treatment,Response\nsite,arm,outcome\nNorth,A,1\nSouth,B,0\n",
        'site,arm,outcome,"free\ntext"\nNorth,A,1,\nSouth,B,0,\n',
    ],
)
def test_other_layouts(text):
    assert read_rows(text) == TWO_ROWS


def test_row_names_in_a_file_of_one_row():
    assert read_rows("  site  arm  outcome\n5 ward    A        1\n") == [("5 ward", "A", "1")]
    assert read_rows('"site" "arm" "outcome"\n"1" "North" "A" ""\n') == [("North", "A", "")]


def test_unquoted_row_names_between_spaces():
    trial = [(f"S{k % 3}", "AB"[k % 2], str(k % 5 % 2)) for k in range(20)]
    assert (
        read_rows("site arm outcome\n" + "".join(f"{k} {' '.join(row)}\n" for k, row in enumerate(trial, 1))) == trial
    )


def test_a_quoted_line_break_keeps_the_line_numbers():
    text = 'site,arm,outcome,note\nNorth,A,1,"seen twice,\nthen lost"\nSouth,B,0,\n'
    assert read_numbered_rows(text) == [(2, TWO_ROWS[0]), (4, TWO_ROWS[1])]


def test_rows_above_a_repeated_header_are_kept():
    assert read_rows("site,arm,outcome\nNorth,A,1\nsite,arm,outcome\nSouth,B,0\n") == [TWO_ROWS[0], NAMES, TWO_ROWS[1]]


@pytest.mark.parametrize("opening", range(4))
@pytest.mark.parametrize("closing", [None, *range(4)])
@pytest.mark.parametrize("distance", [1, 2])
def test_stray_quotation_marks_never_merge_rows(opening, closing, distance):
    table = [["North", "A", "1", "x"] for _ in range(5)]
    table[1][opening] = '"' + table[1][opening]
    if closing is not None:
        table[1 + distance][closing] += '"'
    text = "site,arm,outcome,note\n" + "".join(",".join(row) + "\n" for row in table)
    assert "line 3: a quotation mark is not closed" in read_error(text)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("site,arm,outcome\nNorth,A,1\nSouth,B\n", "line 3, column 3: the row ends before"),
        ("site,arm,outcome\nNorth,A,1\nSouth, East,B,0\n", "line 3, column 4: '0' has no header"),
        ("site,arm,outcome\nNorth,A,\nSouth, East,B,\n", "line 3: the row has a separator more"),
        ('site,arm,outcome\nNorth,A,1\nSouth,B,"ye', "line 3: a quotation mark is not closed"),
        ('site,arm,outcome,"note\nNorth,A,1,x"\nSouth,B,0,y\n', "line 1: a quotation mark in the header"),
        ("site arm outcome\nNorth A 1\nSouth B 0\nNew York B 0\n", "line 4: the spaces or tabs in this line"),
        ("site   arm  outcome\nNorth  A    1\nSouth  B", "line 3: the spaces or tabs in this line"),
        ("site\tarm\toutcome\nNew York\tA\nSouth\tB\t0\n", "line 2"),
        ("site  arm  outcome\nNew York  A\nSouthampton  B  0\n", "line 2"),
        ("site,arm,outcome\n1,1,0,5\n2,0,1,5\n", "or a cell with ',' in it"),
        ("id site arm outcome\n" + "".join(f"{k} {k % 3} Drug {'AB'[k % 2]} 1\n" for k in range(12)), "with ' ' in it"),
        ("North,A,1\nsite,arm,outcome\nSouth,A,0\n", "line 1: this looks like data"),
        ("site,arm,outcom\nNorth,A,1\n", "no column 'outcome'. Did you mean 'outcom'?"),
        ("x;y;z\n1;2;3\n", "The columns are 'x', 'y', 'z'."),
        ("site,arm,outcome,arm\nNorth,A,1,B\n", "could be column 2 ('arm') or column 4 ('arm')"),
        (b"site,arm,outcome\nZ\xc3\xbcrich,A,1\nZ\xfcrich,A,1\n", "line 3: this is not UTF-8"),
        (b"site,arm,outcome\nNorth,A,1\n\0\0\0\0", "line 3: there is a zero byte"),
        ("site,arm,outcome\nNorth,A,1".encode("utf-16")[:-1], "the file is cut short in the middle of a character"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (" \n,,\n", "the file is empty"),
    ],
)
def test_ambiguous_or_damaged_text_is_refused(content, cause):
    assert cause in read_error(content)


def test_letter_case_matters_only_if_it_distinguishes_columns():
    text = "arm,ARM,Study Site\n1,2,3\n"
    assert read_rows(text, ["ARM", "arm", "study_site"]) == [("2", "1", "3")]
    assert "could be column 1" in read_error(text, ["Arm"])


def test_a_stream_need_not_seek():
    class Pipe:
        read = io.StringIO("site,arm,outcome\nNorth,A,1\nSouth,B,0\n").read

    with open_sheet(Pipe()) as sheet:
        assert sheet.columns == NAMES
        assert list(sheet.read_rows([1])) == [(2, ("A",)), (3, ("B",))]


def test_limits(tmp_path):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES.maximum + 1)
    assert "limit of 2,000,000,000 bytes" in read_error(tmp_path / "sparse.csv")
    assert "limit of 4,000,000 bytes in a line" in read_error(b"x" * 6_000_000)
    assert "limit of 20,000 columns" in read_error("x," * 20_001)
    assert "limit of 20,000,000 rows" in read_error(b"\n" * 20_000_002)


@pytest.mark.parametrize(
    "content",
    [
        '"site" "arm" "outcome" "note" "age"\n"1" "N" "A" 1  50\n"2" "S" "B" 0  60\n',
        '"site" "arm" "outcome" "note"\n"1" "N" "A" 1 \n"2" "S" "B" 0 \n',
        '"site" "note" "arm" "outcome"\n"N"  "A" 1\n"S" "5\\" x" "B" 0\n',
        " site note arm outcome\n0 N  A 1\n1 S x B 0\n",
    ],
)
def test_blank_cells_between_single_spaces_do_not_shift_the_columns(content):
    assert read_rows(content) == [("N", "A", "1"), ("S", "B", "0")]


@pytest.mark.parametrize("separator", ",\t ")
@pytest.mark.parametrize("first", ["sex", "id"])
def test_unquoted_row_names_and_a_blank_last_column_do_not_shift_the_columns(separator, first):
    table = [(first, *NAMES, "note"), *((k + 1, k if first == "id" else k % 2, "N", "A", 1, "") for k in range(12))]
    assert "either a row name in front" in read_error("".join(separator.join(map(str, row)) + "\n" for row in table))


@pytest.mark.parametrize("separator", ",\t ")
def test_numbered_subjects_may_have_trailing_separators(separator):
    table = [("Patient_ID", *NAMES), *((k + 1, "N", "A", 1, "") for k in range(12))]
    assert read_rows("".join(separator.join(map(str, row)) + "\n" for row in table)) == [("N", "A", "1")] * 12


@pytest.mark.quick_sample(4)
@pytest.mark.parametrize("length", [49, 50, 300, 20_000])
@pytest.mark.parametrize("separator", ",\t")
def test_a_long_preamble(length, separator):
    preamble = "Variables: site arm outcome\n" + "".join(f"Form {k},Site visit {k}\n" for k in range(length))
    text = f"{preamble}\nsite,arm,outcome\nNorth,A,1\nSouth,B,0\n".replace(",", separator)
    assert read_numbered_rows(text) == [(length + 4, TWO_ROWS[0]), (length + 5, TWO_ROWS[1])]


@pytest.mark.parametrize("table", ["site,arm,outcome\nA,t,1", "| site | arm | outcome |\n|-|-|-|\n| A | t | 1 |"])
@pytest.mark.parametrize("fence", ["```\n{}\n```", "# Subjects\n\n```csv\n{}\n```\n", "~~~\r\n{}\r\n~~~\r\n"])
def test_subjects_in_a_code_fence_are_read(table, fence):
    assert read_rows(fence.format(table)) == [("A", "t", "1")]
