"""The pipeline behind every reader.

1. Open (`files`): load the cells of a file or a data frame.
2. Detect tables (`detection`): find the tables on each sheet, select some, stack them and filter their rows.
3. Assign roles (`parsing.roles`): match the columns to the roles of a `Schema`.
4. Parse (`parsing`): convert the cells to amounts, periods and labels, and reject invalid ones.
5. Build: create the container.

The first two stages depend only on the schema. A `Reader` supplies the others. Every stage records its
findings on the `Table`, and the container receives them.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

from claimcast.core.findings import Finding, decode_finding, emit_warnings, encode_finding, format_reading
from claimcast.core.messages import Option
from claimcast.inputs.detection.catalog import TableCatalog
from claimcast.inputs.detection.header_row import HeaderSearch
from claimcast.inputs.detection.stacking import stack_tables
from claimcast.inputs.files.source import open_source
from claimcast.inputs.options import TABLE_SELECTORS, validate_options
from claimcast.inputs.parsing.filters import filter_rows
from claimcast.inputs.parsing.roles import Roles
from claimcast.inputs.schemas import Schema
from claimcast.inputs.sheet import Sheet, Workbook
from claimcast.inputs.table import Table


class Reader[Parsed, Container](ABC):
    """The stages that differ between containers. `Parsed` holds the values between the last two."""

    schema: ClassVar[Schema]

    def read(self, source: object, options: Mapping[str, Any]) -> Container:
        """Run every stage on `source`, and issue the warnings."""
        table = load_table(source, self.schema, options)
        container = self.read_table(table)
        emit_warnings(table.findings)
        return container

    def read_table(self, table: Table) -> Container:
        """Run the stages that follow detection. A caller that reads several tables issues the warnings."""
        roles = self.assign_roles(table)
        return self.build(roles, self.parse(roles))

    def assign_roles(self, table: Table) -> Roles:
        """Return the candidate columns of each role. An override may also reshape `table`."""
        return Roles(table, self.schema)

    @abstractmethod
    def parse(self, roles: Roles) -> Parsed:
        """Convert and validate the cells of each role."""

    @abstractmethod
    def build(self, roles: Roles, parsed: Parsed) -> Container:
        """Create the container, with `roles.build_findings(summary)` as its findings."""


def detect_tables(source: object, schema: Schema, options: Mapping[str, Any]) -> Table | TableCatalog:
    """Open `source`. Return its table if its columns have names, or else the catalog of its tables."""
    search = HeaderSearch(schema, validate_options(options, schema))
    content = open_source(source, search)
    if isinstance(content, Sheet):
        content = Workbook.from_sheet(content)
    if isinstance(content, Workbook):
        return TableCatalog(content, search)
    for name in TABLE_SELECTORS:
        if name in search.options:
            content.add_note(t"{content.subject} is not a workbook, so {Option(name)} does not apply to it.")
    return content


def load_table(source: object, schema: Schema, options: Mapping[str, Any]) -> Table:
    """Return the table that `options` select, or their concatenation, with its rows filtered."""
    table = detect_tables(source, schema, options)
    if isinstance(table, TableCatalog):
        table = stack_tables(table, table.select_tables(table.search.options))
    filter_rows(table)
    return table


def attach_findings(data: pd.Series | pd.DataFrame, findings: Sequence[Finding]) -> None:
    """Store `findings` on a result that is a pandas object, as JSON values so that it can still be saved."""
    data.attrs["reading"] = format_reading(findings)
    data.attrs["findings"] = [encode_finding(finding) for finding in findings]


def get_attached_findings(data: pd.Series | pd.DataFrame) -> tuple[Finding, ...]:
    return tuple(map(decode_finding, data.attrs.get("findings", ())))
