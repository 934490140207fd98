import csv
import hashlib
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stratci import InputError, Trial, read_counts
from stratci.readers.counts import read_counts_file
from tests.client.processes import CASE_STUDY, HEADER

EXPECTED = Trial.from_counts([(8, 29, 3, 25), (8, 22, 2, 26)], ["first", "second"])


def read_text(content):
    file = io.BytesIO(content if isinstance(content, bytes) else content.encode())
    file.name = "trial.csv"
    return read_counts(file)


def get_error_message(content):
    with pytest.raises(InputError) as raised:
        read_text(content)
    return str(raised.value)


def test_paths_and_open_files(counts):
    with counts.open() as file:
        assert read_counts(counts) == read_counts(str(counts)) == read_counts(file) == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        "\ufeff" + CASE_STUDY,
        CASE_STUDY.replace("\n", "\r\n"),
        CASE_STUDY.replace("\n", "\r"),
        CASE_STUDY.replace("\n", ",,\n"),
        CASE_STUDY.replace("\n", "\n\n,,,,\n"),
        CASE_STUDY.replace(",", " ,\u00a0 "),
        CASE_STUDY.replace("first,8,", ' "first" ,8.0,'),
        CASE_STUDY.replace(HEADER, HEADER.title().replace("_", " ")),
        CASE_STUDY.rstrip(),
        CASE_STUDY.replace("8,29", "8E+00,2.90e+01"),
        f"{HEADER},Remarks\nfirst,8,29,3,25,closed early\nsecond,8,22,2,26,\n",
        CASE_STUDY.replace(",", ";").replace(";8;", ";8,0;"),
        CASE_STUDY.replace(",", "\t"),
        CASE_STUDY.replace(",", "   "),
        CASE_STUDY.encode("utf-16"),
        CASE_STUDY.encode("utf-16-le"),
        f",{HEADER}\n0,first,8,29,3,25\n1,second,8,22,2,26\n",
        "control_total,control_events,treated_total,treated_events,stratum\n25,3,29,8,first\n26,2,22,8,second\n",
    ],
)
def test_harmless_differences(content):
    assert read_text(content) == EXPECTED


def test_labels_stay_text():
    labels = ["1.1", "1.10", "01", "1", "NA", "ALL", "Total hip replacement", "Zürich"]
    trial = read_text(HEADER + "".join(f"\n{label},1,2,1,2" for label in labels))
    assert [stratum.label for stratum in trial.strata] == labels


def test_missing_outcomes_are_read():
    (stratum,) = read_text(f"{HEADER},control_missing,treated_missing\na,1,9,2,8,3,4").strata
    assert (stratum.treated_missing, stratum.control_missing) == (4, 3)


@pytest.mark.parametrize(
    ("row", "column", "fix"),
    [
        ("b,-1,5,1,5", "treated_events", "cannot be negative"),
        ("b,1,5,0.25,5", "control_events", "counts, not rates"),
        ("b,20%,5,1,5", "treated_events", "counts, not rates"),
        ("b,6,5,1,5", "treated_events", "6 events exceed the treated total of 5"),
        ("b,1,5,,5", "control_events", "blank"),
        ("b,1,1.000,1,5", "treated_total", "thousands separator"),
        ('b,1,"1,200",1,5', "treated_total", "thousands separator"),
        ("b,1,1.2E+05,1,5", "treated_total", "in digits"),
        ("b,1,2.95E+01,1,5", "treated_total", "in digits"),
        ("b,NaN,5,1,5", "treated_events", "in digits"),
        ("b,1,1_0,1,5", "treated_total", "in digits"),
        pytest.param(f"b,1,{'9' * 5000},1,5", "treated_total", "999...", id="huge"),
        ("b,1,5,1", "5", "ends before"),
        ("b,1,1,200,1,5", "6", "no header above it"),
        (",1,5,1,5", "stratum", "blank"),
        ("a,1,5,1,5", "stratum", "on line 2; add the two rows together"),
        ("A ,1,5,1,5", "stratum", "'A' repeats 'a' on line 2"),
    ],
)
def test_a_bad_cell_is_named_with_its_fix(row, column, fix):
    message = get_error_message(f"{HEADER}\na,1,4,1,4\n\n{row}\n")
    assert message.startswith(f"trial.csv, line 4, column {column}: ")
    assert fix in message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        (HEADER, "nothing below the header"),
        (CASE_STUDY.replace("treated_events", "treated_evnts"), "column 2: unknown column 'treated_evnts'. Did you"),
        (CASE_STUDY.replace("control_total", "treated_total"), "column 5: treated_total is also column 3"),
        (CASE_STUDY.replace(",control_total", ""), "line 1: the header lacks control_total"),
        (f"{HEADER},treated_missing\na,1,4,1,4,0", "lacks control_missing"),
        (f"{HEADER},dropouts\na,1,4,1,4,2", "unknown column 'dropouts'"),
        ("a,1,4,1,4", "numbers where the header should be"),
        ("id,arm,response\n1,A,yes\n", "--arm, --treated, --outcome and --event"),
        (f"a,1,4,1,4\n{CASE_STUDY}", "line 1: this looks like data, but the header is below it, on line 2"),
        (CASE_STUDY.replace(",", ";").replace("29", "1,000"), "thousands separator"),
        (b"PK\x03\x04\xff", "cut short or damaged"),
        (f'{HEADER}\n"a,1,4,1,4\nb",1,4,1,4\n', "line 2: a quotation mark is not closed"),
        (f"{HEADER}\na,1,4,0,0\nb,0,0,1,4\n", "trial.csv: no stratum has both"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(content, cause):
    assert cause in get_error_message(content)


def test_unreadable_and_oversized_files(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot read the file: No such file"):
        read_counts(tmp_path / "absent.csv")
    assert "over the limit of 200,000 rows" in get_error_message(HEADER + "\na,1,2,1,2" * 200_001)


def test_a_reading_says_what_was_read(counts):
    content = ("Table 2, by site\n\n" + CASE_STUDY.replace("second", "Zürich")).encode("cp1252")
    counts.write_bytes(content)
    reading = read_counts_file(counts)
    assert (reading.name, reading.sha256) == (str(counts), hashlib.sha256(content).hexdigest())
    assert [notice.code for notice in reading.notices] == ["title-skipped", "encoding"]
    assert reading.trial == Trial.from_counts([(8, 29, 3, 25), (8, 22, 2, 26)], ["first", "Zürich"])


@pytest.mark.parametrize(
    "label", ["Total", "TOTAL:", "Grand total", "Total (n=102)", "(Total)", "Overall", "All sites"]
)
def test_a_total_row_is_never_a_stratum(label):
    with pytest.warns(UserWarning, match="line 4: .* is the sum of the strata"):
        assert read_text(f"{CASE_STUDY}{label},16,51,5,51") == EXPECTED
    message = get_error_message(f"{CASE_STUDY}{label},16,51,6,51")
    assert "line 4, column control_events" in message
    assert "the strata add up to 5" in message


def test_an_only_row_may_be_overall_but_not_total():
    assert read_text(f"{HEADER}\nOverall,1,4,1,4").subjects == 8
    assert "rename it" in get_error_message(f"{HEADER}\nTotal,1,4,1,4")


def test_a_row_that_adds_up_under_another_name_is_refused():
    assert "equals the sum" in get_error_message(f"{CASE_STUDY}Both groups,16,51,5,51")
    assert "'first' + 'second' have the same counts as 'third'" in get_error_message(f"{CASE_STUDY}third,16,51,5,51")


arms = st.integers(1, 10**6).flatmap(lambda total: st.tuples(st.integers(0, total), st.just(total)))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    strata=st.lists(st.tuples(st.text(" ,;\"'=é.1\\"), arms, arms), min_size=1, max_size=2),
    order=st.permutations(range(5)),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_what_a_csv_writer_wrote_is_read_back(strata, order, quoting, line_end):
    rows = [(f"{text}{k}".strip(), *treated, *control) for k, (text, treated, control) in enumerate(strata)]
    file = io.StringIO()
    writer = csv.writer(file, quoting=quoting, lineterminator=line_end)
    writer.writerows([row[k] for k in order] for row in [HEADER.split(","), *rows])
    trial = read_counts(io.StringIO(file.getvalue(), newline=""), distinct_rows=True)
    assert trial == Trial.from_counts([row[1:] for row in rows], [row[0] for row in rows])
