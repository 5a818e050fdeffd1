"""Health claims by person or by age."""

from dataclasses import dataclass, field

import pandas as pd

from claimcast.core.arrays import Ints
from claimcast.core.findings import Finding, format_reading
from claimcast.core.formatting import format_cell_location, pluralize, quote_value

SEXES = ("female", "male")


@dataclass(frozen=True, eq=False, repr=False)
class Records:
    """Exposure and total claims, for each person or each age, by product and year. See `read_records`.

    Example:
        >>> records = cc.read_records(cc.example_path("health_records_simulated"))
        >>> records.to_frame().head()
    """

    _frame: pd.DataFrame
    findings: tuple[Finding, ...] = ()
    _rows: Ints | None = None
    _titles: dict[str, str] = field(default_factory=dict)
    _source: str = ""

    def to_frame(self) -> pd.DataFrame:
        """Return the columns product, year, age, exposure and claims, then the input's optional ones."""
        return self._frame.copy()

    @property
    def by_person(self) -> bool:
        """Whether each row is one person, and not all the persons of one age."""
        return "person" in self._frame

    def __repr__(self) -> str:
        table = self._frame.to_string(index=False, na_rep="", max_rows=10)
        return f"{pluralize(len(self._frame), 'record')} by {'person' if self.by_person else 'age'}\n{table}"

    @property
    def reading(self) -> tuple[str, ...]:
        """What was read and what was left out: `findings` as text."""
        return format_reading(self.findings)


def format_record_location(records: Records, position: int, role: str) -> str:
    """Return the source row and column of the cell of `to_frame()` at `position` in the column `role`."""
    row = position if records._rows is None else records._rows[position]
    return format_cell_location(row, records._titles.get(role, quote_value(role)), records._source)
