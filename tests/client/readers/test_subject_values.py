"""Comparisons in filters, codes for missing values, and labelled strata."""

import operator
import re

import pandas as pd
import pytest

import stratci
from stratci import InputError
from stratci.readers.selection import Selection, parse_where
from stratci.readers.subjects import read_subjects_file
from stratci.rendering.counted import describe_counted
from tests.client.readers.test_subjects import (
    DEFAULT_FLAGS,
    build_csv,
    count_rows,
    count_sites,
    get_counts,
    get_notices,
)


def filter_cells(cells, *where, name="x"):
    """The positions of the cells that pass, and the notices besides that of any filter."""
    rows = "|".join(f"{arm},{int(arm == 'T')},{k},{cell}" for k, cell in enumerate(cells) for arm in "TC")
    counted = count_rows(rows, f"arm,y,site,{name}", stratum=("site",), where=parse_where(where))
    return list(map(int, get_counts(counted))), [code for code in get_notices(counted) if code != "filtered"]


@pytest.mark.parametrize(
    ("symbol", "holds"),
    [("<", operator.lt), ("<=", operator.le), (">", operator.gt), (">=", operator.ge), ("!=", operator.ne)],
)
def test_comparisons_are_of_numbers(symbol, holds):
    numbers = [-2, 9, 65, 65.5, 100]
    assert filter_cells(numbers, f"x {symbol} 65.0") == (
        [k for k, number in enumerate(numbers) if holds(number, 65)],
        [],
    )


@pytest.mark.parametrize(
    ("cells", "where", "expected"),
    [
        ([10, 20, 30, 40], ["x>10", "x<40"], ([1, 2], [])),
        ("abc", ["x!=a", "x!=B"], ([2], [])),
        ([10, 20, 30], ["x=10", "x=30", "x>15"], ([2], [])),
        (["a", ""], ["x!=a"], ([1], [])),
        (["a", ""], ["x!="], ([0], [])),
        ("ab", ["x!=c"], ([0, 1], ["value-not-found"])),
        (["1", "01"], ["x!=1"], ([1], ["similar-values"])),
        ([10, "", "NA"], ["x<20"], ([0], ["blank-compared"])),
        ([10, -99], ["x<20", "x!=-99"], ([0], [])),
        ([-12, -9, 30], ["x<0"], ([0, 1], [])),
        (["Y", "Yes", "N"], ["x=Y", "x=Yes"], ([0, 1], [])),
        (["Y", "Yes", "N"], ["x=Y", "x!=Yes"], ([0], [])),
        ([10, "old"], ["x<20", "x!=old"], ([0], [])),
        (["2024-01-31 09:00", "2024-02-01"], ["x<=2024-01-31"], ([0], [])),
        ([">80", "<65", "<=5"], ["x=>80", "x=<=5"], ([0, 2], [])),
        ([">80", "<65"], ["x!=>80"], ([1], [])),
    ],
)
def test_filters_combine(cells, where, expected):
    assert filter_cells(cells, *where) == expected


@pytest.mark.parametrize("name", ["BMI>30", "n>", "alert!", "n <"])
def test_a_column_may_have_an_operator_in_its_name(name):
    assert filter_cells([1, 2, 3], f"{name}=2", name=name) == ([1], [])


@pytest.mark.parametrize(
    ("cells", "where", "message"),
    [
        ([10, ">89"], "x<65", "cannot be decided for '>89' (2 rows) in column 'x', on lines 4 and 5"),
        ([10, "1.500"], "x<65", "cannot be decided for '1.500'"),
        ([10, -99], "x<20", "keeps '-99' (2 rows) in column 'x', which looks like a code for missing"),
        (["Y", "Yes", "N"], "x=Y", "has 'Yes', which may be another way to write 'Y'"),
        (["Week 24", "Week24"], "x=Week 24", "has 'Week24', which may be another way"),
        (["Excluded", "Kept"], "x!=Exluded", "has 'Excluded', which may be another way"),
        ("ab", "x<b", "< needs a number"),
        ("ab", "x<>b", "the other operators are !="),
        ([10], "x>10", "no row passes the filters on 'x'"),
    ],
)
def test_what_cannot_be_compared_is_refused(cells, where, message):
    with pytest.raises(InputError, match=re.escape(message)):
        filter_cells(cells, where)


def test_a_key_of_a_mapping_is_a_name_and_no_comparison():
    with pytest.raises(InputError, match="no column 'x>'"):
        stratci.read_subjects(build_csv("T,1,5|C,0,6", "arm,y,x"), **DEFAULT_FLAGS, where={"x>": 5})


def test_a_code_for_a_missing_outcome():
    rows = "T,1|T,-99.0|C,0|C,9|C,"
    counted = count_rows(rows, missing_value=("-99", "9", "unused"))
    assert (get_counts(counted), counted.notices) == ({"all": (1, 2, 0, 3, 1, 2)}, ())
    assert stratci.read_subjects(build_csv(rows), **DEFAULT_FLAGS, non_event=0, missing_value=[-99, 9]) == counted.trial
    with pytest.raises(InputError, match="or with --missing-value"):
        count_rows(rows)
    with pytest.raises(InputError, match="both --event and --missing-value"):
        count_rows(rows, missing_value=("1",))


@pytest.mark.parametrize(
    "code", ["<Missing>", "(blank)", "UNK", "Not recorded", "9_Unknown", "--", "-99", "-9", "-1", "9", "99", "999"]
)
def test_a_stratum_that_may_be_a_code_for_missing_gets_a_notice(code):
    assert f"'{code}' (2 rows) was counted as a stratum" in get_notices(count_sites("1", "2", code))["na-stratum"]


@pytest.mark.parametrize(
    "labels",
    [["None", "UK", "ND", "Mississippi"], ["-1", "0", "1"], ["97", "98", "99"], ["3", "7", "9"], ["701", "999"]],
)
def test_real_strata_get_none(labels):
    assert count_sites(*labels).notices == ()


def test_strata_are_shown_by_their_labels_and_saved_by_their_codes(tmp_path):
    frame = pd.DataFrame({"arm": list("TCTC"), "y": [1, 0, 1, 0], "site": [1, 1, 3, 3]})
    frame.to_stata(tmp_path / "trial.dta", value_labels={"site": {1: "Harbour", 3: "Missing"}})
    counted = read_subjects_file(tmp_path / "trial.dta", Selection(**DEFAULT_FLAGS, stratum=("site",)))
    assert list(get_counts(counted)) == ["1", "3"]
    assert any(line.strip().startswith("1 (Harbour)") for line in describe_counted(counted))
    assert "'3 (Missing)' (2 rows)" in get_notices(counted)["na-stratum"]
