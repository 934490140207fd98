"""`Sheet.get_stored_levels` for each format that stores levels."""

import io
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata

from stratci.readers.sheet import open_sheet
from stratci.readers.table import StoredLevels

LEVELS = ("none", "mild", "moderate", "grave")
CELLS = ["grave", "grave", "none", "moderate", "none"]


def read_levels(source, name="grade"):
    with open_sheet(source, expected=[name]) as sheet:
        index = sheet.get_column_index(name)
        cells = {cell for _, (cell,) in sheet.read_rows([index])} - {""}
        levels = sheet.get_stored_levels(index)
    assert not levels.values or cells <= set(levels.values)
    return levels


def build_frame(cells, levels, *, is_ordered):
    return pd.DataFrame({"grade": pd.Categorical(cells, pd.Index(levels, dtype=object), ordered=is_ordered)})


@pytest.fixture(params=["frame", "index", "parquet", "rds"])
def store_frame(request, tmp_path):
    def write_frame(frame):
        path = tmp_path / "trial"
        if request.param == "parquet":
            frame.to_parquet(path, row_group_size=2)
        elif request.param == "rds":
            rdata.write_rds(path, frame)
        else:
            return frame if request.param == "frame" else frame.assign(age=1).set_index("grade")
        return path

    return write_frame


@pytest.mark.parametrize("is_ordered", [True, False])
def test_factor_keeps_custom_order_and_unused_levels(store_frame, is_ordered):
    frame = build_frame([*CELLS, None], LEVELS, is_ordered=is_ordered)
    assert read_levels(store_frame(frame)) == StoredLevels(LEVELS, is_ordered=True)


@pytest.mark.parametrize(
    "levels", [("Day 14", "Day 7"), ("Zug", "bern"), ("bern", "Évian", "Zug"), ("<40", ">60", "40-60"), ("2", "10")]
)
def test_default_sorted_factor_is_unordered(store_frame, levels):
    assert read_levels(store_frame(build_frame(levels, levels, is_ordered=False))) == StoredLevels(levels)


def test_ordered_flag_applies_to_sorted_levels(tmp_path):
    frame = build_frame(["b"], ["a", "b"], is_ordered=True)
    frame.to_parquet(tmp_path / "trial")
    assert read_levels(frame) == read_levels(tmp_path / "trial") == StoredLevels(("a", "b"), is_ordered=True)


def test_levels_are_normalized_like_cells():
    frame = pd.DataFrame({"grade": pd.Categorical([1.0, None], [2.5, 1.0], ordered=True)})
    assert read_levels(frame).values == ("2.5", "1")
    assert read_levels(build_frame([" b"], [" b", "", "a", "b"], is_ordered=True)).values == ("b", "a")
    assert read_levels(pd.DataFrame({"grade": pd.cut([3], [0, 5, 10])})).values == ("(0, 5]", "(5, 10]")


def test_polars_enum_is_ordered(tmp_path):
    frame = pl.DataFrame({"grade": pl.Series(CELLS, dtype=pl.Enum(LEVELS))})
    frame.write_parquet(tmp_path / "trial", row_group_size=2)
    for source in (frame, frame.lazy(), tmp_path / "trial"):
        assert read_levels(source) == StoredLevels(LEVELS, is_ordered=True)


def test_order_of_appearance_is_unordered(tmp_path):
    frame = pl.DataFrame({"grade": pl.Series(CELLS, dtype=pl.Categorical)})
    frame.write_parquet(tmp_path / "polars", row_group_size=2)
    pq.write_table(pa.table({"grade": pa.array(CELLS).dictionary_encode()}), tmp_path / "arrow", row_group_size=2)
    build_frame(CELLS, LEVELS, is_ordered=True).to_parquet(tmp_path / "plain", use_dictionary=False)
    for source in (frame, tmp_path / "polars", tmp_path / "arrow", tmp_path / "plain"):
        assert not read_levels(source).is_ordered


@pytest.mark.parametrize(
    ("dictionaries", "expected"),
    [
        ([["mild", "grave"], ["none", "mild", "moderate", "grave"]], StoredLevels(LEVELS, is_ordered=True)),
        ([["mild", "grave"], ["grave", "mild", "none"]], StoredLevels(("mild", "grave", "none"))),
    ],
)
def test_dictionaries_of_chunks_are_merged(tmp_path, dictionaries, expected):
    chunks = [pa.DictionaryArray.from_arrays([1, 0], dictionary, ordered=True) for dictionary in dictionaries]
    table = pa.table({"grade": pa.chunked_array(chunks)})
    pq.write_table(table, tmp_path / "trial", row_group_size=2)
    assert read_levels(tmp_path / "trial") == expected


def test_arrow_backed_pandas_column_keeps_order():
    table = pa.table({"grade": pa.DictionaryArray.from_arrays([3, 0], LEVELS, ordered=True)})
    assert read_levels(table.to_pandas(types_mapper=pd.ArrowDtype)) == StoredLevels(LEVELS, is_ordered=True)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_labelled_codes_are_in_numeric_order(tmp_path, write):
    labels = {"grade": {10: "grave", -1: "none", 2: "mild"}}
    write(pd.DataFrame({"grade": [10, 3, None, -1]}), tmp_path / "trial", variable_value_labels=labels)
    assert read_levels(tmp_path / "trial") == StoredLevels(("-1", "2", "3", "10"), is_ordered=True)


def test_user_missing_code_is_no_level(tmp_path):
    labels = {"grade": {1: "mild", 9: "not asked"}}
    frame = pd.DataFrame({"grade": [9, 1]})
    pyreadstat.write_sav(frame, tmp_path / "trial", variable_value_labels=labels, missing_ranges={"grade": [9]})
    assert read_levels(tmp_path / "trial").values == ("1",)


def test_plain_column_has_no_levels(store_frame):
    assert read_levels(store_frame(pd.DataFrame({"grade": [2, 1]}))) == StoredLevels()
    assert read_levels(io.StringIO("grade,age\nmild,3\n")) == StoredLevels()


def test_haven_labels_give_levels():
    path = Path(__file__).with_name("written_by_r.rds")
    assert read_levels(path, "outcome") == StoredLevels(("1",), is_ordered=True)
