"""Files in which a row is not one subject: tables of frequencies, visits and events."""

import random
import re
from collections import Counter
from itertools import product

import pytest

from stratci import InputError
from stratci.features.batch.splitting import split_subjects
from stratci.readers.counted import RowCounts
from stratci.readers.selection import Selection, parse_where
from tests.client.readers.test_subjects import DEFAULT_FLAGS, build_csv, count_rows, get_counts, get_notices

CELLS = "T,1,a,8|T,0,a,21|C,1,a,3|C,0,a,22|T,1,b,8|T,0,b,14|C,1,b,2|C,0,b,24"
BY_SITE = {"stratum": ("site",)}


def join_rows(rows):
    return "|".join(",".join(map(str, row)) for row in rows)


@pytest.mark.parametrize("name", ["Freq", "COUNT", "n", "wt", "patients", "x"])
def test_a_table_of_frequencies_needs_its_column_named(name):
    header = f"arm,y,site,{name}"
    with pytest.raises(InputError, match=f"add --count '{name}'; if each row is one subject, add --count 1"):
        count_rows(CELLS, header, **BY_SITE)
    counted = count_rows(CELLS, header, count=name, **BY_SITE)
    assert (get_counts(counted), counted.notices) == ({"a": (8, 29, 3, 25, 0, 0), "b": (8, 22, 2, 26, 0, 0)}, ())
    counted = count_rows(CELLS, header, count="1", **BY_SITE)
    assert (counted.trial.subjects, counted.notices) == (8, ())


def test_the_refusal_names_the_frequencies_and_not_a_code_or_a_row_number():
    rows = join_rows((k, 7 + (row[0] == "T"), row) for k, row in enumerate(CELLS.split("|"), 1))
    with pytest.raises(InputError, match="--count 'wt'"):
        count_rows(rows, "line,dose,arm,y,site,wt", **BY_SITE)


@pytest.mark.parametrize("name", ["Freq", "wt"])
@pytest.mark.parametrize(("rows", "flags"), [(CELLS.replace("C,1,b,2|", ""), BY_SITE), (CELLS, {})])
def test_a_table_without_its_empty_cells_or_finer_than_the_strata_is_refused(rows, flags, name):
    with pytest.raises(InputError, match=f"--count '{name}'"):
        count_rows(rows, f"arm,y,site,{name}", **flags)


def test_lists_of_subjects_are_not_taken_for_tables():
    pairs = join_rows((arm, (k + (arm == "T")) % 2, k, 40 + 3 * k + (arm == "T")) for k in range(6) for arm in "TC")
    assert count_rows(pairs, "arm,y,site,age", **BY_SITE).notices == ()
    assert count_rows("T,1,17|T,0,4|C,1,52|C,0,9", "arm,y,PATNO").notices == ()
    few = count_rows(
        "T,1,a,50|T,0,a,61|C,1,a,44|C,0,a,70|T,1,b,50|T,1,b,58", "arm,y,site,age", where=parse_where(["site=a"])
    )
    assert list(get_notices(few)) == ["filtered"]


def test_frequencies_give_the_trial_of_the_rows_that_they_stand_for():
    generator = random.Random(1)
    rows = [(generator.choice("TCX"), generator.choice(["1", "0", ""]), generator.choice("abc")) for _ in range(60)]
    tally = Counter(rows)
    cells = [(*cell, tally[cell]) for cell in product(["T", "C", "X", "NA"], ["1", "0", ""], ["a", "b", "c", ""])]
    flags = {"control": ("C",), **BY_SITE}
    assert count_rows(join_rows(cells), "arm,y,site,n", count="n", **flags).trial == (
        count_rows(join_rows(rows), "arm,y,site", **flags).trial
    )


@pytest.mark.parametrize("cell", ["", "-1", "2.5", "1.000", "many", "1e30"])
def test_a_frequency_is_a_whole_number(cell):
    with pytest.raises(InputError, match=r"--count column 'n' is .* on line 3"):
        count_rows(f"T,1,4|C,0,{cell}", "arm,y,n", count="n")


@pytest.mark.parametrize("flags", [BY_SITE, {}])
def test_the_margin_of_a_table_is_not_counted(flags):
    rows = f"{CELLS}|T,1,Sum,16|T,0,Sum,35|C,1,Sum,5|C,0,Sum,46"
    with pytest.raises(InputError, match=r"equals the sum of the other rows; leave it out with --where 'site!=Sum'"):
        count_rows(rows, "arm,y,site,n", count="n", **flags)
    assert count_rows(rows, "arm,y,site,n", count="n", where=parse_where(["site!=Sum"]), **flags).trial.subjects == 102


def test_a_batch_reads_frequencies_and_refuses_them_unnamed():
    split = split_subjects(build_csv(CELLS, "arm,y,site,n"), Selection(**DEFAULT_FLAGS, count="n"), ["y"], ["site"])
    assert [part.counted.trial.subjects for part in split.parts] == [54, 48]
    with pytest.raises(InputError, match="--count 'n'"):
        split_subjects(build_csv(CELLS, "arm,y,site,n"), Selection(**DEFAULT_FLAGS), ["y"], ["site"])


VISITS = join_rows((k, "TC"[k % 2], k // 3 % 2, week, "S-1") for week in (4, 8) for k in range(12))


@pytest.mark.parametrize("name", ["study_id", "PATNO", "Subject No.", "Patient #", "MRN", "pidnum", "Teilnehmer"])
def test_two_visits_are_refused_whatever_the_identifier_is_called(name):
    header = f"{name},arm,y,week,STUDYID"
    with pytest.raises(InputError, match=f"'0' of column '{name}' appears more than once, on lines 2 and 14"):
        count_rows(VISITS, header)
    counted = count_rows(VISITS, header, where=parse_where(["week=8"]))
    assert (counted.trial.subjects, counted.notices) == (12, ())
    assert split_subjects(build_csv(VISITS, header), Selection(**DEFAULT_FLAGS), ["y"], ["week"]).notices == ()


def test_the_name_of_a_study_and_numbers_that_restart_at_each_site_are_no_repeats():
    rows = join_rows((f"S-{site}", k, "TC"[k % 2], k // 4, site) for site in (1, 2) for k in range(8))
    assert count_rows(rows, "study_id,PATNO,arm,y,site", **BY_SITE).notices == ()


EVENTS = "1,base,a,T,F,|1,w4,,,,0|1,w12,,,,1|2,base,a,C,F,|2,w4,,,,0|2,w12,,,,|3,w12,,,,1|3,base,a,C,M,"
EVENT_HEADER = "record_id,event,site,arm,sex,y"


def count_events(*where, rows=EVENTS, **flags):
    return count_rows(rows, EVENT_HEADER, subject="record_id", where=parse_where(where), **BY_SITE, **flags)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        (["event=w12"], (1, 1, 1, 2, 0, 1)),
        (["event!=w4"], (1, 1, 1, 2, 0, 1)),
        (["event=w4"], (0, 1, 0, 2, 0, 1)),
        (["event!=w4", "sex=F"], (1, 1, 0, 1, 0, 1)),
        (["event=w12", "sex!=M"], (1, 1, 0, 1, 0, 1)),
    ],
)
def test_the_rows_of_a_subject_are_joined(where, expected):
    assert get_counts(count_events(*where)) == {"a": expected}


def test_a_join_is_told():
    counted = count_events("event!=w4")
    assert "Joined 6 rows into 3 subjects by column 'record_id'" in get_notices(counted)["rows-joined"]
    assert counted.rows == RowCounts(8, 2, 0, 1, 6)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (EVENTS, "subject '1' of column 'record_id' appears more than once"),
        ("1,base,a,T,F,|1,w4,a,C,,|1,w12,,,,1|2,base,a,C,F,0", "the arm in column 'arm' is blank on line 4"),
        ("1,base,a,T,F,|1,w12,b,,,1|2,base,a,C,F,0", "appears more than once"),
        ("1,w4,a,T,F,1|1,w12,a,T,F,1|2,base,a,C,F,0", "appears more than once"),
        (",base,a,T,F,|,w12,,,,1|2,base,a,C,F,0", "the arm in column 'arm' is blank on line 3"),
    ],
)
def test_rows_that_conflict_or_have_no_subject_are_not_joined(rows, message):
    with pytest.raises(InputError, match=re.escape(message)):
        count_events(rows=rows)


def test_only_the_flag_joins_rows():
    with pytest.raises(InputError, match="add --subject COLUMN"):
        count_rows(EVENTS, EVENT_HEADER)


@pytest.mark.parametrize("where", ["flag=Y", "kind="])
def test_a_flag_that_picks_a_row_is_not_spread_to_the_others(where):
    rows = "1,T,1,Y,|1,T,0,,extra|2,C,0,Y,|2,C,,,extra"
    counted = count_rows(rows, "id,arm,y,flag,kind", subject="id", where=parse_where([where]))
    assert (get_counts(counted), counted.notices) == ({"all": (1, 1, 0, 1, 0, 0)}, ())


def test_a_batch_joins_rows_and_splits_by_a_baseline_variable():
    selection = Selection(**DEFAULT_FLAGS, subject="record_id", where=parse_where(["event!=w4"]))
    rows = f"{EVENTS}|4,base,a,T,M,|4,w8,,,,0|4,w12,,,,0"
    split = split_subjects(build_csv(rows, EVENT_HEADER), selection, ["y"], ["sex"])
    assert [get_counts(part.counted)["all"] for part in split.parts] == [(1, 1, 0, 1, 0, 1), (0, 1, 1, 1, 0, 0)]
