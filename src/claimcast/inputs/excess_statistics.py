"""The reader of the yearly statistics behind an excess-layer surcharge."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from claimcast.containers.excess_statistics import ExcessStatistics
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_range, pluralize
from claimcast.core.messages import column_option
from claimcast.inputs.options import FileOptions, Source
from claimcast.inputs.parsing.amounts import reject_mixed_currencies
from claimcast.inputs.parsing.duplicates import reject_duplicates
from claimcast.inputs.parsing.periods import parse_year_column
from claimcast.inputs.parsing.roles import Roles, have_same_partition
from claimcast.inputs.parsing.totals import drop_totals, parse_amounts_without_totals
from claimcast.inputs.pipeline import Reader
from claimcast.inputs.schemas import EXCESS_STATISTICS
from claimcast.inputs.table import Column

_VOLUME_FACTORS = ("excess_exposure", "frequency")


def read_excess_statistics(source: Source, **options: Unpack[FileOptions]) -> ExcessStatistics:
    """Read the statistics behind an excess layer, with one row for each year.

    The roles are `year`, `average_claim`, `excess_count`, `excess_amount`, and `volume` or else
    `frequency` and `excess_exposure`.

    Args:
        source: The path of a text file, a workbook or a Parquet file, or a data frame.
        columns: The column of each role, as in `{"year": "Jahr"}`. By default, the names decide.
        where: The values of the rows to keep, as in `{"Basis": "Gross"}`. By default, all rows are read.
        sheet, table, range: The table to read, by its sheet, by its title or its name in Excel, or by cells
            such as "B5:L15". By default, the only matching table.
        encoding, separator, decimal: A text file's encoding, its field separator, and "." or ",".
            By default, each is detected. An encoding other than UTF-8, UTF-16 or cp1252 must be given.
        date_order: "dmy", "mdy" or "ymd". It is needed only where no date shows the order.
        placeholder: Whether a dash or "n/a" among the numbers is "zero" or "missing". By default, an error.

    Example:
        >>> statistics = cc.read_excess_statistics(cc.example_path("swiss_motor_excess_statistics"))
        >>> statistics.to_frame().head()
    """
    return ExcessStatisticsReader().read(source, options)


def as_excess_statistics(data: Any) -> ExcessStatistics:
    return data if isinstance(data, ExcessStatistics) else read_excess_statistics(data)


class ExcessStatisticsReader(Reader[dict[str, Any], ExcessStatistics]):
    schema = EXCESS_STATISTICS

    def parse(self, roles: Roles) -> dict[str, Any]:
        table = roles.table
        drop_totals(table, roles.get_candidates("year"))
        year_column = roles.require_column("year", have_same_partition)
        columns = _find_value_columns(roles)
        count_column, amount_column = columns["excess_count"], columns["excess_amount"]
        count_first = [count_column, *(column for column in columns.values() if column is not count_column)]
        amounts = parse_amounts_without_totals(
            table, count_first, keys=[year_column], labels=[], rates=[columns.get("frequency")]
        )
        values: dict[str, Any] = {"year": parse_year_column(table, year_column)}
        reject_duplicates(roles, [values["year"]], year_column, "year")
        for role, column in columns.items():
            is_optional = column is amount_column or ("volume" in columns and role in _VOLUME_FACTORS)
            values[role] = amounts.parse_column(column, required=not is_optional)
            table.reject_cells(values[role] < 0, column, "is negative. Correct it.")
            if column not in (count_column, amount_column):
                problem = "is zero, and the models divide by it. Correct it, or remove the year."
                table.reject_cells(values[role] == 0, column, problem)
        counts, has_amount = values["excess_count"], values["excess_amount"] > 0
        table.reject_cells(counts % 1 != 0, count_column, "is not a whole number of claims.")
        table.reject_cells(
            (counts > 0) & ~has_amount, amount_column, "must be above zero, as the year has excess claims."
        )
        table.reject_cells(
            (counts == 0) & has_amount,
            amount_column,
            "is above zero, but the year has no excess claim. Correct one.",
        )
        reject_mixed_currencies(table)
        return values

    def build(self, roles: Roles, parsed: dict[str, Any]) -> ExcessStatistics:
        parsed["excess_amount"] = np.nan_to_num(parsed["excess_amount"])
        if "volume" not in parsed:
            parsed["volume"] = parsed["frequency"] * parsed["excess_exposure"]
            roles.table.add_note("The volume is frequency x excess_exposure.")
        frame = pd.DataFrame({role: parsed[role] for role in self.schema.roles if role in parsed})
        year_range = format_range(frame["year"].min(), frame["year"].max())
        findings = roles.build_findings(f"statistics of {pluralize(len(frame), 'year')}, {year_range}")
        return ExcessStatistics(frame.sort_values("year", ignore_index=True), findings)


def _find_value_columns(roles: Roles) -> dict[str, Column]:
    optional = {role: roles.find_optional_column(role) for role in ("volume", *_VOLUME_FACTORS)}
    columns = {role: column for role, column in optional.items() if column}
    if "volume" not in columns and len(columns) < len(_VOLUME_FACTORS):
        raise InputError(
            t"{roles.table.subject} needs the column volume, or both frequency and excess_exposure. "
            t"Name them, as in {column_option('volume')}."
        )
    required_roles = ("average_claim", "excess_count", "excess_amount")
    return columns | {role: roles.require_column(role) for role in required_roles}
