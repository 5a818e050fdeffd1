"""The reader of a price or cost index."""

from typing import Unpack

import pandas as pd

from claimcast.core.errors import InputError
from claimcast.core.formatting import format_range
from claimcast.inputs.options import FileOptions, Source
from claimcast.inputs.parsing.amounts import Amounts
from claimcast.inputs.parsing.duplicates import reject_duplicates
from claimcast.inputs.parsing.periods import parse_year_column
from claimcast.inputs.parsing.roles import Roles, have_same_partition
from claimcast.inputs.pipeline import Reader, attach_findings
from claimcast.inputs.schemas import INDEX
from claimcast.inputs.table import Table


def read_index(source: Source, **options: Unpack[FileOptions]) -> pd.Series:
    """Read an index by year from the roles `year` and `index`. `attrs["reading"]` has the summary."""
    return IndexReader().read(source, options)


class IndexReader(Reader[pd.Series, pd.Series]):
    schema = INDEX

    def assign_roles(self, table: Table) -> Roles:
        return Roles(table, self.schema, shared=("year",))

    def parse(self, roles: Roles) -> pd.Series:
        table = roles.table
        year_column = roles.require_column("year", have_same_partition)
        roles.use_sole_unassigned_column("index")
        level_column = roles.require_column("index")
        years = parse_year_column(table, year_column)
        levels = Amounts(table, [level_column]).parse_column(level_column)
        table.reject_cells(
            levels <= 0, level_column, "is not above zero. Give the index's level, not its change."
        )
        reject_duplicates(roles, [years], year_column, "year")
        return pd.Series(levels, pd.Index(years, name="year"), name="index")

    def build(self, roles: Roles, parsed: pd.Series) -> pd.Series:
        levels = parsed.dropna().sort_index()
        if levels.empty:
            raise InputError(f"{roles.table.subject} has no value of the index. Give one for each year.")
        summary = f"an index for {format_range(levels.index[0], levels.index[-1])}"
        attach_findings(levels, roles.build_findings(summary))
        return levels
