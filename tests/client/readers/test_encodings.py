"""Text in legacy code pages, in each format that can hold it."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata

from tests.client.readers.cells import NAMES, read_error, read_notices, read_rows

# Each has a byte that Windows-1252 lacks.
WORDS = {"shift-jis": "東京、①", "gbk": "北京丂", "mac-roman": "Besançon"}


def write_json(frame, path):
    dataset = {"records": len(frame), "columns": [{"name": name} for name in frame], "rows": frame.values.tolist()}
    path.write_text(json.dumps(dataset))


def write_parquet(frame, path):
    pq.write_table(pa.Table.from_pandas(frame), path, compression="none", write_statistics=False)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "json": write_json,
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path, column_labels={"arm": frame.note[0]}),
    "dta114": lambda frame, path: frame.to_stata(path, version=114, variable_labels={"arm": frame.note[0]}),
    "dta118": lambda frame, path: frame.to_stata(path, version=118, variable_labels={"arm": frame.note[0]}),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, path, column_labels={"arm": frame.note[0]}),
    "parquet": write_parquet,
    "rds": lambda frame, path: rdata.write_rds(path, frame.astype(object), compression=None),
}


def build_file(format_name, stored, path):
    """Return a file with the bytes `stored` in the column `note`, and in a variable's label where there are labels."""
    filler = "Q" * len(stored)
    frame = pd.DataFrame({"site": ["N", "S"], "arm": ["A", "B"], "note": [filler, "x"], "outcome": ["1", "0"]})
    WRITERS[format_name](frame, path)
    return path.read_bytes().replace(filler.encode(), stored)


@pytest.mark.parametrize("encoding", WORDS)
@pytest.mark.parametrize("format_name", WRITERS)
def test_only_a_column_in_use_needs_its_encoding_named(format_name, encoding, tmp_path):
    word = WORDS[encoding]
    content = build_file(format_name, word.encode("cp932" if encoding == "shift-jis" else encoding), tmp_path / "trial")
    assert read_rows(content) == [("N", "A", "1"), ("S", "B", "0")]
    assert read_notices(content) == {}
    message = read_error(content, ["note"])
    assert "--encoding" in message
    assert "damaged" not in message
    assert read_rows(content, ["note"], encoding=encoding) == [(word,), ("x",)]
    assert read_notices(content, ["note"], encoding=encoding) == {}


@pytest.mark.parametrize("format_name", ["csv", "json", "xpt", "dta114"])
def test_a_guessed_encoding_gets_a_notice(format_name, tmp_path):
    content = build_file(format_name, "Zürich".encode("mac-roman"), tmp_path / "trial")
    assert read_rows(content, ["note"])[0] == ("ZŸrich",)
    assert "--encoding" in read_notices(content, ["note"])["encoding"]


def test_names_and_separators_that_depend_on_the_encoding():
    content = "施設,arm\nN,A\n".encode("cp932")
    assert "--encoding" in read_error(content, ["施設", "arm"])
    assert read_rows(content, ["施設", "arm"], encoding="sjis") == [("N", "A")]
    content = "site|note|arm\nN|x|A\nN|x|A\nS|ポンプ|B\n".encode("cp932")
    assert "--encoding" in read_error(content, ["site", "arm"])
    assert read_rows(content, ["site", "arm"], encoding="sjis")[-1] == ("S", "B")


def test_a_zero_byte_matters_only_in_a_column_in_use():
    content = b"site,arm,outcome,note\nN,A,1,a\0b\n"
    assert read_rows(content) == [("N", "A", "1")]
    assert "line 2" in read_error(content, [*NAMES, "note"])


@pytest.mark.parametrize("name", ["klingon", "hex", "idna", ""])
def test_an_unknown_encoding(name):
    assert "there is no encoding" in read_error("site,arm,outcome\nN,A,1\n", encoding=name)
