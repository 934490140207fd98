"""Reads a pandas or polars frame, without importing either."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from stratci.readers import limits
from stratci.readers.formats.levels import build_factor_levels, merge_dictionaries
from stratci.readers.table import NumberedRows, RawTable, StoredLevels, format_cell, format_column

_FRAME_NAME = "the data frame"
_BATCH_ROWS = 100_000


def is_frame(source: object) -> bool:
    return _is_instance(source, "pandas", "DataFrame") or _is_instance(source, "polars", "DataFrame", "LazyFrame")


def read_frame(frame: Any) -> RawTable:
    """Return `frame` as a table. A named pandas index counts as columns, since grouping leaves the strata there."""
    if _is_instance(frame, "polars", "LazyFrame"):
        frame = frame.collect()
    limits.ROWS.check_amount(len(frame), _FRAME_NAME)
    is_pandas = _is_instance(frame, "pandas", "DataFrame")
    if is_pandas and (levels := [name for name in frame.index.names if name is not None and name not in frame.columns]):
        frame = frame.reset_index(levels)
    format_slice = _format_pandas_column if is_pandas else _format_polars_column

    def read_rows(indices: Sequence[int]) -> NumberedRows:
        for start in range(0, len(frame), _BATCH_ROWS):
            columns = [format_slice(frame, index, slice(start, start + _BATCH_ROWS)) for index in indices]
            yield from enumerate(zip(*columns, strict=True), start + 1)

    get_stored_levels = partial(_get_pandas_levels if is_pandas else _get_polars_levels, frame)
    return RawTable(_FRAME_NAME, tuple(map(format_cell, frame.columns)), read_rows, get_stored_levels=get_stored_levels)


def _get_pandas_levels(frame: Any, index: int) -> StoredLevels:
    series = frame.iloc[:, index]
    if str(series.dtype) == "category":
        categories = _format_pandas_column(series.cat.categories.to_frame(), 0, slice(None))
        return build_factor_levels(categories, is_ordered=bool(series.cat.ordered))
    if str(series.dtype).startswith("dictionary<"):
        chunks = series.array.__arrow_array__().chunks
        dictionaries = (format_column(chunk.dictionary.to_pylist()) for chunk in chunks)
        return merge_dictionaries(dictionaries, is_ordered=series.dtype.pyarrow_dtype.ordered)
    return StoredLevels()


def _get_polars_levels(frame: Any, index: int) -> StoredLevels:
    """Return the levels of an Enum. A Categorical declares none: its categories are shared with other columns."""
    dtype = frame.dtypes[index]
    if _is_instance(dtype, "polars", "Enum"):
        return StoredLevels(tuple(format_column(dtype.categories.to_list())), is_ordered=True)
    return StoredLevels()


def _is_instance(source: object, package: str, *names: str) -> bool:
    return any(base.__module__.partition(".")[0] == package and base.__name__ in names for base in type(source).__mro__)


def _format_pandas_column(frame: Any, index: int, rows: slice) -> list[str]:
    import numpy as np

    series = frame.iloc[rows, index]
    cells = [None if missing else cell for cell, missing in zip(series.tolist(), series.isna().tolist(), strict=True)]
    if series.dtype == object:  # it can hold NumPy scalars, which are neither bool nor float
        cells = [cell.item() if isinstance(cell, np.bool_ | np.number) else cell for cell in cells]
    return format_column(cells, is_float32=str(series.dtype).lower() in ("float32", "float[pyarrow]"))


def _format_polars_column(frame: Any, index: int, rows: slice) -> list[str]:
    series = frame.to_series(index)[rows]
    return format_column(series.to_list(), is_float32=str(series.dtype) == "Float32")
