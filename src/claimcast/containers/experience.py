"""Claims per person and exposure, by product and year."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity, convert_notes, format_reading
from claimcast.core.formatting import get_natural_sort_key, pluralize, quote_value

DEFAULT_PRODUCT = "all"
SUBPERIOD_COLUMNS = {2: "half", 4: "quarter", 12: "month"}
"""By periods per year, the column that numbers the periods within a year."""


@dataclass(frozen=True, eq=False, repr=False)
class Experience:
    """One row for each product and year, quarter or month. Create it with `read_experience`.

    Example:
        >>> experience = cc.read_experience(cc.example_path("nine_products_simulated"))
        >>> experience.as_of(2016).last_year
        2016
    """

    _frame: pd.DataFrame
    findings: tuple[Finding, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Return the columns product, year, exposure and claim.

        The claim is NaN where the exposure is planned. Periods shorter than a year are numbered from 1 in a
        column `half`, `quarter` or `month`.
        """
        return self._frame.copy()

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, reading: Iterable[str | Finding] = ()) -> Experience:
        """Rebuild the experience from the result of its `to_frame()`.

        Args:
            frame: The result of `to_frame()`.
            reading: Notes on how the data were read, as text or findings. By default there are none.
        """
        subperiod_columns = [name for name in SUBPERIOD_COLUMNS.values() if name in frame]
        period_columns = ["year", *subperiod_columns[-1:]]
        dtypes = {
            "product": str,
            **dict.fromkeys(period_columns, np.int64),
            "exposure": float,
            "claim": float,
        }
        try:
            rows = pd.DataFrame({"product": DEFAULT_PRODUCT, **frame}).loc[:, list(dtypes)].astype(dtypes)
        except KeyError, TypeError, ValueError:
            raise InputError("from_frame takes the result of to_frame. Use read_experience.") from None
        is_invalid = (
            ~rows["exposure"].between(0, np.inf, "neither")
            | (rows["claim"] < 0)
            | np.isinf(rows["claim"])
            | rows.duplicated(["product", *period_columns])
        )
        if is_invalid.any():
            product, year = rows.loc[is_invalid, ["product", "year"]].iloc[0]
            raise InputError(
                f"Product {quote_value(product)} in {year} needs one row, with an exposure above zero and a "
                "claim that is not negative."
            )
        products = sorted(set(rows["product"]), key=get_natural_sort_key)
        product_index = rows["product"].map({product: index for index, product in enumerate(products)})
        order = np.lexsort((rows[period_columns[-1]], rows["year"], product_index))
        return cls(rows.iloc[order].reset_index(drop=True), convert_notes(reading))

    @property
    def products(self) -> tuple[str, ...]:
        """The names of the products, in order."""
        return tuple(self._frame["product"].unique())

    @property
    def per_year(self) -> int:
        """The number of periods in a year: 1, 2, 4 or 12."""
        return next((count for count, name in SUBPERIOD_COLUMNS.items() if name in self._frame), 1)

    @property
    def last_year(self) -> int:
        """The last year with a claim."""
        return int(self._frame["year"][self._frame["claim"].notna()].max())

    def as_of(self, year: int) -> Experience:
        """Return the data known at the end of a year.

        Later rows become planned exposure, and products that start later are dropped.

        Args:
            year: The last year whose claims are retained.
        """
        frame = self._frame.assign(claim=self._frame["claim"].where(self._frame["year"] <= year))
        has_claims = frame["claim"].notna().groupby(frame["product"]).transform("any")
        if not has_claims.any():
            raise InputError(f"No claim was observed by {year}. The first year is {frame['year'].min()}.")
        note = Finding("as-of", f"Left out the claims after {year}.", severity=Severity.NOTE)
        return Experience(frame[has_claims].reset_index(drop=True), (*self.findings, note))

    def __repr__(self) -> str:
        years = f"{self._frame['year'].min()} to {self.last_year}"
        table = self._frame.to_string(index=False, na_rep="", max_rows=12)
        return f"Experience of {pluralize(len(self.products), 'product')}, {years}\n{table}"

    @property
    def reading(self) -> tuple[str, ...]:
        """What was read and what was left out: `findings` as text."""
        return format_reading(self.findings)
