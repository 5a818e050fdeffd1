"""Reading triangles from one table or several, with one measure or two."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from claimcast.containers.triangle import FRAME_COLUMNS, Measure, Triangle, Triangles
from claimcast.core.errors import InputError
from claimcast.core.findings import emit_warnings
from claimcast.core.validation import check_choice
from claimcast.inputs.options import FileOptions, check_option_choice, split_options
from claimcast.inputs.triangles.combining import combine_tables
from claimcast.inputs.triangles.options import TriangleOptions, parse_grain
from claimcast.inputs.triangles.sources import read_second_source, read_source
from claimcast.inputs.triangles.table_reader import TableTriangles


def read_triangles(
    source: Any,
    *,
    cumulative: bool | None = None,
    grain: str | None = None,
    development_grain: str | None = None,
    age_unit: str | None = None,
    year_start: int | None = None,
    valued_at: object = None,
    records: bool | None = None,
    incurred: Any = None,
    case: Any = None,
    absent: str | None = None,
    open_periods: str | None = None,
    subtotals: str | None = None,
    **options: Unpack[FileOptions],
) -> Triangles:
    """Read one triangle or many, from a text file, a workbook, Parquet, a frame or a `chainladder.Triangle`.

    The table is wide, long, a list of payments, or snapshots of single claims. The roles are `origin`,
    `development` (an age or a valuation), `value`, and optionally `group`, `segment`, `premium`, and
    `incurred` or `case` beside paid values. An invalid group goes to `rejected`, and the others are read.

    Args:
        source: The path of a file, or a data frame.
        cumulative: The basis. Required unless the column's name or the table's title states it.
        grain: Aggregate origins to "year", "half", "quarter" or "month". For accident dates, "year" by
            default.
        development_grain: The step between valuations. By default, `grain` wherever origins are aggregated.
        age_unit: The unit of the ages, if the table does not show it.
        year_start: The first month of a fiscal year, 1 to 12.
        valued_at: The period at whose end the data were extracted. Later cells are left out.
        records: True if a missing row means nothing paid, and increments of one cell are summed. False if it
            means unknown.
        incurred: A second file or frame, of paid plus case reserves. For a column, a sheet or a table of
            `source`, give its name as `columns={"incurred": NAME}` instead.
        case: The same, for the case reserves alone.
        absent: Whether a claim with no later snapshot, or an origin with no later case reserve, has "closed"
            or is "missing".
        open_periods: "keep" or "drop" periods such as "2016 & prior", "7+" and "2023 YTD". By default "7+"
            is kept, with a warning, and the others are errors. "keep" also accepts a partial first origin.
        subtotals: "keep" or "drop" a group that is the sum of others. By default it is dropped, with a
            warning.
        columns: The column of each role, as in `{"origin": "AY"}`. By default, inferred from the names.
        where: The values of the rows to read, as in `{"Basis": "Gross"}`. By default, all rows are read.
        sheet, table, range: The table to read, by its sheet, by its title or its name in Excel, or by cells
            such as "B5:L15". By default, the only table that fits.
            Several sheets or tables, or "all", are read as groups, or as paid and incurred.
        encoding, separator, decimal: A text file's code page, its delimiter, and "." or ",".
            By default, each is detected.
        date_order: "dmy", "mdy" or "ymd". Required only if no date shows the order.
        placeholder: Whether a dash or "n/a" among the numbers is "zero" or "missing". Required if there is
            one.

    Example:
        >>> import claimcast as cc
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_motor"), cumulative=False)
        >>> paid["all"].origins[-1]
        2002
    """
    check_choice("cumulative=", cumulative, (True, False, None))
    if subtotals is not None:
        check_option_choice("subtotals", subtotals, ("keep", "drop"))
    triangle_options = TriangleOptions(
        grain=parse_grain("grain", grain),
        development_grain=parse_grain("development_grain", development_grain),
        age_unit=parse_grain("age_unit", age_unit),
        year_start=year_start,
        valued_at=valued_at,
        records=records,
        absent=absent,
        open_periods=open_periods,
    )
    second_sources: dict[Measure, Any] = {"incurred": incurred, "case": case}
    second_measure = _find_second_measure(second_sources, options.get("columns"))
    is_exported_frame = isinstance(source, pd.DataFrame) and set(FRAME_COLUMNS) <= set(source)
    if is_exported_frame and triangle_options == TriangleOptions() and not (options or second_measure):
        return Triangles.from_frame(source)

    if second_measure is None or second_sources[second_measure] is None:
        tables = read_source(source, cumulative, triangle_options, options, second_measure)
    else:
        tables = _read_two_sources(
            source, second_sources[second_measure], cumulative, triangle_options, options, second_measure
        )
    triangles = combine_tables(tables, subtotals)
    emit_warnings(triangles.findings)
    return triangles


def as_triangles(data: object) -> Triangles:
    """Convert one Triangle, a list of them, or any source that `read_triangles` reads without options."""
    if isinstance(data, Triangles):
        return data
    if isinstance(data, Triangle):
        return Triangles([data], reading=data.findings)
    if isinstance(data, list | tuple):
        return Triangles(data)
    return read_triangles(data)


def _find_second_measure(second_sources: Mapping[Measure, Any], columns: object) -> Measure | None:
    """Return the measure to read beside the paid amounts, which has a source or an entry in `columns`."""
    measures = [
        measure
        for measure, source in second_sources.items()
        if source is not None or (isinstance(columns, dict) and columns.get(measure))
    ]
    if len(measures) > 1:
        raise InputError(
            "Both incurred amounts and case reserves are given. Give one: the other follows from it."
        )
    return measures[0] if measures else None


def _read_two_sources(
    paid_source: Any,
    second_source: Any,
    cumulative: bool | None,
    options: TriangleOptions,
    file_options: Mapping[str, Any],
    second_measure: Measure,
) -> list[TableTriangles]:
    """Read the paid amounts and `second_measure`, whose column is the value column of `second_source`."""
    paid_options, second_options = split_options(file_options, 2)
    paid_columns = dict(file_options.get("columns") or {})
    second_value = paid_columns.pop(second_measure, None)
    second_columns = {role: name for role, name in paid_columns.items() if role != "value"}
    second_columns["premium"] = None
    if second_value:
        second_columns["value"] = second_value
    paid_tables = read_source(paid_source, cumulative, options, paid_options | {"columns": paid_columns})
    second_tables = read_second_source(
        second_source, options, second_options | {"columns": second_columns}, second_measure, paid_tables[0]
    )
    return [*(replace(table, role="paid") for table in paid_tables), *second_tables]
