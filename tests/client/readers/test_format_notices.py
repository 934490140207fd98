"""A notice about a file's format quotes no cell, and never replaces a refusal."""

import io

import pandas as pd
import pyreadstat
import pytest
import rdata

import stratci
from tests.client.readers.cells import read_error, read_notices, read_rows

READING = {"arm": "arm", "treated": "drug", "outcome": "outcome", "event": "1"}
SUBJECTS = pd.DataFrame({"id": range(1, 7), "site": "Oslo", "arm": ["drug", "sham"] * 3, "outcome": [1, 0, 0] * 2})


def get_counts(source, **keywords):
    (stratum,) = stratci.read_subjects(source, **READING | keywords).strata
    return [
        (stratum.treated_events, stratum.treated_total, stratum.treated_missing),
        (stratum.control_events, stratum.control_total, stratum.control_missing),
    ]


@pytest.mark.parametrize("column", ["USUBJID", "surname"])
def test_encoding_notice_keeps_cell_out_of_saved_results(cli, tmp_path, column):
    lines = [f"{column},arm,outcome", *(f"Quiñones{k},{('drug', 'sham')[k % 2]},{k // 3}" for k in range(6))]
    (path := tmp_path / "trial.csv").write_text("\n".join(lines), encoding="cp1252")
    flags = [f"--{name}={value}" for name, value in READING.items()] + [f"--subject={column}", "--method=newcombe"]
    for format_name in ("text", "json", "csv", "html"):
        result = cli("table", path, *flags, "--workers=1", "--format", format_name)
        assert (result.status, "Qui" in result.out) == (0, False)
        assert f"line 2: the encoding is in doubt. The text in column '{column}'" in result.err


def test_footnote_notice_does_not_quote_footnote():
    text = "site,treated,control\nOslo,3/9,1/9\n* Subject K-207 moved away.\n"
    with pytest.warns(UserWarning, match="line 3: this was left out as a footnote") as caught:
        stratci.read_counts(io.StringIO(text))
    assert "K-207" not in str(caught[0].message)


def test_user_missing_notice_does_not_quote_cell(tmp_path):
    path, ranges = tmp_path / "trial", {"id": [{"lo": 7000, "hi": 8000}]}
    frame = pd.DataFrame({"id": [12, 7431]})
    pyreadstat.write_sav(frame, path, missing_ranges=ranges, variable_value_labels={"id": {7431: "Okafor"}})
    message = read_notices(path, ["id"])["user-missing"].removeprefix(str(path))
    assert message == ": column 'id' has a code that the file declares missing in row 2. It was read as blank."


@pytest.fixture
def spss_path(tmp_path):
    frame = pd.DataFrame({"arm": ["drug"] * 4 + ["sham"] * 2, "outcome": [1, None, 8, 8, 1, None]})
    frame = frame.assign(repeat=frame.outcome, smoker=[1, 9, 2, 2, 1, 1])
    labels = {"outcome": {8: "died"}, "smoker": {9: "not asked"}}
    ranges = {"outcome": [8], "repeat": [8], "smoker": [9]}
    pyreadstat.write_sav(frame, tmp_path / "trial", missing_ranges=ranges, variable_value_labels=labels)
    return tmp_path / "trial"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"non_event": ""}, (1, 4, 2)),
        ({"non_event": ["", "8"]}, (1, 4, 0)),
        ({"non_event": "", "event": ["1", "Died"]}, (3, 4, 0)),
        ({"non_event": "", "where": "smoker!=9"}, (1, 3, 2)),
        ({"non_event": "", "where": "smoker!=not asked"}, (1, 3, 2)),
    ],
)
def test_flags_apply_to_user_missing_codes(spss_path, keywords, expected):
    assert get_counts(spss_path, **keywords) == [expected, (1, 2, 0)]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("analyse", [stratci.batch, stratci.table])
def test_user_missing_code_is_missing_in_every_outcome(spss_path, analyse):
    keywords = READING | {"outcome": ["outcome", "repeat"], "non_event": "", "missing": "exclude"}
    result = analyse(spss_path, **keywords, method="newcombe", workers=1)
    items = result.items if analyse is stratci.batch else result.rows
    assert [item.result.request.trial.strata[0].treated_missing for item in items] == [2, 2]


@pytest.mark.parametrize(("encoding", "label"), [("shift-jis", "アイ"), ("gbk", "澳")])
def test_guessed_encoding_does_not_merge_distinct_values(encoding, label):
    first = label.encode(encoding)
    second = first[:1] + bytes([first[1] + 0x20]) + first[2:]
    content = b"site,arm,outcome\n" + b"".join(site + b",drug,1\n" for site in [first] * 300 + [second])
    assert "line 302, column 'site': the encoding was guessed" in read_error(content)
    assert len(set(read_rows(content, encoding=encoding))) == 2


def test_guessed_encoding_allows_case_variants_of_latin_words():
    assert len(read_rows("site,arm,outcome\nMalmö,drug,1\nMALMÖ,sham,0\n".encode("cp1252"))) == 2


@pytest.mark.parametrize("outcome", ["yes", ""])
def test_row_above_header_is_refused_despite_unique_columns(outcome):
    lines = [f"A{k},Name{k},{k}@example.org,2020-01-0{k},Town{k},drug,yes" for k in range(1, 5)]
    above = f"A0,Name0,0@example.org,2019-12-31,Town0,drug,{outcome}"
    text = "\n".join([above, "id,name,email,date,town,arm,outcome", *lines])
    assert "line 1: this looks like data" in read_error(text, ["arm", "outcome"])


def test_fractions_above_header_are_refused():
    with pytest.raises(stratci.InputError, match="line 1: this looks like data"):
        stratci.read_counts(io.StringIO("Bergen,4/11,2/12\nsite,treated,control\nOslo,3/9,1/9\n"))


def test_unnamed_last_column_is_not_taken_for_row_names():
    lines = [f"{k}\t{k % 2}\t{k // 7}\t{int(k % 3 == 0)}" for k in range(1, 13)]
    assert "a column with no name" in read_error("\n".join(["id\tarm\toutcome", *lines]), ["arm", "outcome"])
    with_row_names = [f"{k}\t{100 + k // 2}\t1\t0" for k in range(1, 13)]
    assert read_rows("\n".join(["id\tarm\toutcome", *with_row_names]), ["arm", "outcome"]) == [("1", "0")] * 12


def write_tables(path, second, *, has_header=True):
    if path.suffix == ".rda":
        frames = {"first": SUBJECTS, "second": second}
        rdata.write_rda(path, {name: frame.astype({"site": object, "arm": object}) for name, frame in frames.items()})
    else:
        with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
            SUBJECTS.to_excel(writer, sheet_name="first", index=False)
            second.to_excel(writer, sheet_name="second", index=False, header=has_header)
    return path


def test_continuation_sheet_without_header_is_refused(tmp_path):
    path = write_tables(tmp_path / "trial.xlsx", SUBJECTS.assign(id=range(7, 13), site="Bodø"), has_header=False)
    assert "'second' has no header" in read_error(path)
    assert len(read_rows(path, sheet="first")) == 6


@pytest.mark.parametrize("name", ["trial.xlsx", "trial.rda"])
def test_similar_table_is_refused_only_if_it_has_other_subjects(tmp_path, name):
    renamed = SUBJECTS.rename(columns={"outcome": "result"})
    assert "sheet-chosen" in read_notices(write_tables(tmp_path / name, renamed))
    assert "'second' names one column differently" in read_error(
        write_tables(tmp_path / name, renamed.assign(id=range(7, 13)))
    )
