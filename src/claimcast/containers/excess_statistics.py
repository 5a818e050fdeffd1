"""The yearly statistics behind an excess-layer surcharge."""

from dataclasses import dataclass

import pandas as pd

from claimcast.core.findings import Finding, format_reading


@dataclass(frozen=True, eq=False, repr=False)
class ExcessStatistics:
    """Volume, average claim and excess claims by year. Create it with `read_excess_statistics`.

    Example:
        >>> statistics = cc.read_excess_statistics(cc.example_path("swiss_motor_excess_statistics"))
        >>> statistics.to_frame().head()
    """

    _frame: pd.DataFrame
    findings: tuple[Finding, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each year, with `excess_exposure` and `frequency` if the input has them."""
        return self._frame.copy()

    def __repr__(self) -> str:
        return f"Excess statistics\n{self._frame.to_string(index=False, na_rep='', max_rows=24)}"

    @property
    def reading(self) -> tuple[str, ...]:
        """What was read and what was left out: `findings` as text."""
        return format_reading(self.findings)
