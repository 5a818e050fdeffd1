"""Tables by age and year."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd

from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, format_reading


@dataclass(frozen=True, eq=False, repr=False)
class AgePeriodTable:
    """Claims per person, or counts with their exposure, by age and year. See `read_age_period`.

    `ages` holds the first age of each band. `years` has no gaps. A missing cell is NaN.
    `band_width` is 1 for single ages, and None where the bands differ in width.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> table.select(ages=(30, 39), years=(2015, 2024)).values.shape
        (10, 10)
    """

    ages: Ints
    age_labels: tuple[int | str, ...]
    band_width: int | None
    years: Ints
    values: Floats
    exposure: Floats | None
    kind: Literal["value", "count"]
    findings: tuple[Finding, ...] = ()

    def __post_init__(self) -> None:
        for array in (self.ages, self.years, self.values, self.exposure):
            if array is not None:
                array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickling calls the constructor, because an unpickled array is writeable again.
        return AgePeriodTable, tuple(vars(self).values())

    def select(
        self, *, ages: tuple[int, int] | None = None, years: tuple[int, int] | None = None
    ) -> AgePeriodTable:
        """Return the subtable within these ages and years, both bounds included.

        Args:
            ages: The first and last age, in years. A band counts by its first age. By default, all ages.
            years: The first and last calendar year. By default, all years.
        """
        rows = _select_range("ages", self.ages, ages)
        columns = _select_range("years", self.years, years)
        cells = np.ix_(rows, columns)
        return replace(
            self,
            ages=self.ages[rows],
            age_labels=tuple(compress(self.age_labels, rows)),
            years=self.years[columns],
            values=self.values[cells],
            exposure=None if self.exposure is None else self.exposure[cells],
        )

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each cell: age, year, value or count, and the exposure if there is one."""
        index = pd.MultiIndex.from_product([self.age_labels, self.years], names=["age", "year"])
        frame = index.to_frame(index=False)
        frame[self.kind] = self.values.ravel()
        if self.exposure is not None:
            frame["exposure"] = self.exposure.ravel()
        return frame

    def __repr__(self) -> str:
        wide = pd.DataFrame(self.values, index=list(self.age_labels), columns=self.years)
        return f"{self.kind.title()}s by age and year\n{wide.to_string(na_rep='', max_rows=12, max_cols=10)}"

    @property
    def reading(self) -> tuple[str, ...]:
        """What was read and what was left out: `findings` as text."""
        return format_reading(self.findings)


def _select_range(name: str, labels: Ints, bounds: tuple[int, int] | None) -> Bools:
    if bounds is None:
        return np.ones(len(labels), dtype=bool)
    first, last = bounds
    mask = (labels >= first) & (labels <= last)
    if not mask.any():
        raise InputError(f"No {name} lie in {first}-{last}. The table has {name} {labels[0]}-{labels[-1]}.")
    return mask
