"""Tables with typed cells: data frames, Parquet files and chainladder's triangles."""

import decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from claimcast.core.errors import InputError
from claimcast.core.formatting import WHITESPACE, format_cell, quote_value
from claimcast.inputs import limits
from claimcast.inputs.detection.header_row import HeaderSearch, split_measure_and_year
from claimcast.inputs.sheet import Sheet
from claimcast.inputs.table import Column, Table, is_numeric_type, to_text_array

_MAX_PARQUET_BYTES = 2 * limits.MAX_FILE_BYTES

type NamedArrays = list[tuple[str, Any]]


def read_frame(frame: pd.DataFrame, search: HeaderSearch) -> Table | Sheet:
    """Convert a pandas frame. Rows are numbered by its index if that has unique integers, or by position."""
    limits.check_shape("The data frame", *frame.shape)
    has_row_numbers = frame.index.dtype.kind == "i" and frame.index.is_unique
    rows = np.asarray(frame.index) if has_row_numbers else np.arange(len(frame))
    arrays = _list_frame_arrays(frame, search)
    has_header_in_rows = not any(search.is_role_name(name) for name, _ in arrays) and any(
        isinstance(cell, str) and search.is_role_name(cell) for cell in frame.head(20).to_numpy().flat
    )
    if has_header_in_rows:  # as when pandas has read a file with a title
        columns = [
            _convert_objects("", pd.Series(cells, dtype=object), index)
            for index, (_, cells) in enumerate(arrays)
        ]
        is_increasing = bool((np.diff(rows) > 0).all())
        return Sheet(Table(columns, rows if is_increasing else np.arange(len(frame)), "", "", search.options))
    columns = [_convert_series(name, cells, index) for index, (name, cells) in enumerate(arrays)]
    return _drop_blank_rows(Table(columns, rows, "", "", search.options))


def read_arrow(frame: Any, search: HeaderSearch) -> Table | Sheet:
    """Convert any data frame with the Arrow interface, such as that of polars or DuckDB."""
    try:
        data = pa.table(frame)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"This {type(frame).__name__} is not a table of named columns. ({error})") from None
    limits.check_shape("The data frame", *data.shape)
    columns = _convert_arrays(list(zip(data.column_names, data.columns, strict=True)))
    if len(data) and not any(search.is_role_name(column.name) for column in columns):
        # The header may be among the rows.
        return read_frame(
            pa.table([column.cells for column in columns], data.column_names).to_pandas(), search
        )
    return _drop_blank_rows(Table(columns, np.arange(len(data)), "", "", search.options))


def read_parquet(path: Path, search: HeaderSearch) -> Table:
    import pyarrow.parquet

    try:
        with path.open("rb") as file:
            parquet = pyarrow.parquet.ParquetFile(file)
            metadata = parquet.metadata
            limits.check_shape(path.name, metadata.num_rows, metadata.num_columns)
            size = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
            limits.check_limit(
                path.name, size, _MAX_PARQUET_BYTES, "bytes when unpacked", "Keep fewer columns."
            )
            data = parquet.read()
            data.validate(full=True)
            names = data.column_names
            index_levels = (data.schema.pandas_metadata or {}).get("index_columns", [])
    except InputError:
        raise
    except pa.ArrowException, OSError, ValueError:
        raise InputError(f"{path.name} is damaged or cut off. Write the Parquet file again.") from None
    arrays = sorted(zip(names, data.columns, strict=True), key=lambda item: item[0] not in index_levels)
    for level in index_levels:  # pandas stores a RangeIndex, such as consecutive years, only in the metadata
        if isinstance(level, dict) and (level.get("name") or level.get("start")):
            arrays.insert(0, (level["name"], pa.array(level["start"] + level["step"] * np.arange(len(data)))))
    rows = np.arange(1, len(data) + 1, dtype=np.int32)
    return _drop_blank_rows(Table(_convert_arrays(arrays), rows, path.name, "Parquet", search.options))


def convert_chainladder_triangle(triangle: Any) -> pd.DataFrame:
    """Return the cells of a `chainladder.Triangle`: its key columns, origin, valuation and value columns."""
    if triangle.is_pattern or triangle.is_ultimate:
        raise InputError("This chainladder object holds factors or ultimates. Give the triangle of the data.")
    frame = triangle.dev_to_val().to_frame(keepdims=True, origin_as_datetime=True).reset_index()
    return frame.drop(columns="Total") if list(triangle.key_labels) == ["Total"] else frame


def _list_frame_arrays(frame: pd.DataFrame, search: HeaderSearch) -> NamedArrays:
    """Return the columns of `frame`, preceded by its index levels unless those only number the rows."""
    names = [_format_name(label) for label in frame.columns]
    if search.schema.has_year_columns and frame.columns.nlevels > 1:  # a pivot table of measures by year
        for position, levels in enumerate(frame.columns):
            joined = " ".join(map(_format_name, levels))
            if split_measure_and_year(joined):
                names[position] = joined
    arrays = [(name, frame.iloc[:, position]) for position, name in enumerate(names)]
    index = frame.index
    is_row_numbers = index.equals(pd.RangeIndex(len(frame))) or (
        index.dtype.kind == "i" and any(map(search.is_role_name, names))
    )
    if is_row_numbers and index.nlevels == 1 and index.name is None:
        return arrays
    levels = [(_format_name(name), index.get_level_values(level)) for level, name in enumerate(index.names)]
    return [(name, cells) for name, cells in levels if not name or name not in names] + arrays


def _drop_blank_rows(table: Table) -> Table:
    is_blank = np.ones(len(table), dtype=bool)
    for column in table.columns:
        if is_blank.any():
            is_blank &= column.blank
    if is_blank.all():
        raise InputError(f"{table.subject} has no rows of data.")
    table.drop_rows(is_blank)
    return table


def _format_name(label: object) -> str:
    if isinstance(label, tuple):  # from a pivot table: the last level holds the ages
        label = next((level for level in reversed(label) if level != ""), "")
    is_missing = label is None or label != label
    text = "" if is_missing else " ".join(format_cell(label).split())
    return "" if text.startswith(("Unnamed: ", "__index_level_")) else text


def _convert_arrays(arrays: NamedArrays) -> list[Column]:
    return [
        Column(_format_name(name), _normalize_array(cells), index=index)
        for index, (name, cells) in enumerate(arrays)
    ]


def _convert_series(name: str, cells: Any, index: int) -> Column:
    dtype = cells.dtype.categories.dtype if isinstance(cells.dtype, pd.CategoricalDtype) else cells.dtype
    if not isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        try:
            if dtype != np.dtype(object) or pd.api.types.infer_dtype(cells) == "string":
                return Column(name, _normalize_array(pa.array(cells, from_pandas=True)), index=index)
        except pa.ArrowException, TypeError, ValueError:
            pass
    return _convert_objects(name, pd.Series(cells).astype(object), index)


def _convert_objects(name: str, cells: pd.Series, index: int) -> Column:
    """Convert cells of mixed types to text, and record which were numbers."""
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:  # unhashable cells
        codes, distinct = pd.factorize(cells.map(quote_value))
    texts = [format_cell(cell).encode(errors="replace").decode() for cell in distinct]
    is_number = [isinstance(cell, Real | decimal.Decimal) and not isinstance(cell, bool) for cell in distinct]
    codes = np.where(codes < 0, len(texts), codes)
    return Column(
        name, to_text_array([*texts, ""]).take(codes), np.array([*is_number, False])[codes], index=index
    )


def _normalize_array(cells: Any) -> Any:
    """Return an Arrow array as numbers, dates or trimmed text."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    arrow_type = cells.type
    if isinstance(arrow_type, pa.BaseExtensionType):
        return to_text_array(["" if pd.isna(cell) else str(cell) for cell in cells.to_pandas()])
    if pa.types.is_timestamp(arrow_type):
        return (pc.local_timestamp(cells) if arrow_type.tz else cells).cast(pa.date32(), safe=False)
    if pa.types.is_date(arrow_type):
        return cells.cast(pa.date32(), safe=False)
    if pa.types.is_decimal(arrow_type):
        fits_int64 = arrow_type.scale == 0 and arrow_type.precision < 19
        return cells.cast(pa.large_string()).cast(pa.int64() if fits_int64 else pa.float64())
    if pa.types.is_floating(arrow_type):
        cells = cells.cast(pa.float64())
        return pc.if_else(pc.is_nan(cells), None, cells)
    if is_numeric_type(arrow_type):
        return cells
    try:
        texts = cells.cast(pa.large_string())
    except pa.ArrowException:
        texts = pa.repeat(pa.scalar(f"({arrow_type})", pa.large_string()), len(cells))
    return pc.utf8_trim(pc.fill_null(texts, ""), WHITESPACE)
