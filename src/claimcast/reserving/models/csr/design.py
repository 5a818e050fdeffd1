"""The cells of a triangle that the changing settlement rate model uses."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import FitError
from claimcast.core.formatting import pluralize
from claimcast.reserving.future import FutureCells


@dataclass(frozen=True, eq=False)
class CSRDesign:
    """The positive cumulative amounts. The model's origins and ages are those that have one."""

    triangle: Triangle
    rows: Ints
    """The triangle's row of each of the model's origins."""
    columns: Ints
    """The triangle's column of each of the model's ages."""
    origin_index: Ints
    """By cell, its index in `rows`."""
    age_index: Ints
    """By cell, its index in `columns`."""
    exposure: Floats
    """For every origin of the triangle: its premium, or without usable premium the largest amount paid."""
    uses_premium: bool

    @classmethod
    def from_triangle(cls, triangle: Triangle) -> Self:
        from scipy.sparse.csgraph import connected_components

        FutureCells.from_triangle(triangle).require_paid()
        is_positive = triangle.cumulative > 0
        rows, columns = np.flatnonzero(is_positive.any(axis=1)), np.flatnonzero(is_positive.any(axis=0))
        used = is_positive[np.ix_(rows, columns)]
        if used.sum() < len(rows) + len(columns) or not used.any():
            raise FitError(
                f"With {pluralize(int(used.sum()), 'positive cumulative amount')}, CSR has no degrees of "
                "freedom for its variances. Add origins or ages, or use the default model, which has "
                "industry priors."
            )
        if connected_components(used @ used.T, directed=False)[0] > 1:
            raise FitError(
                "Some origins share no age with the others, so CSR cannot compare their levels. "
                "Add the missing amounts, or use another model."
            )
        premium = triangle.premium
        if premium is not None and np.isfinite(premium).all() and (premium[rows] > 0).all():
            exposure, uses_premium = np.maximum(premium, 0), True
        else:
            exposure, uses_premium = np.full(len(is_positive), triangle.cumulative[is_positive].max()), False
        origin_index, age_index = np.nonzero(used)
        return cls(triangle, rows, columns, origin_index, age_index, exposure, uses_premium)

    @property
    def cell_rows(self) -> Ints:
        return self.rows[self.origin_index]

    @property
    def cell_columns(self) -> Ints:
        return self.columns[self.age_index]

    @property
    def paid(self) -> Floats:
        return self.triangle.cumulative[self.cell_rows, self.cell_columns]

    @property
    def cell_exposure(self) -> Floats:
        return self.exposure[self.cell_rows]

    @property
    def years(self) -> Floats:
        """For every origin of the triangle, the years since the first."""
        return self.triangle.origin_years - self.triangle.origin_years[0]

    @property
    def empty_rows(self) -> Ints:
        """The rows of the origins that have no positive amount."""
        return np.setdiff1d(np.arange(len(self.exposure)), self.rows)

    def get_origin_labels(self, rows: Ints) -> list[object]:
        return [self.triangle.origins[row] for row in rows.tolist()]

    def get_age_labels(self, columns: Ints) -> list[object]:
        return [self.triangle.ages[column] for column in columns.tolist()]

    def build_observations(self) -> pd.DataFrame:
        origins, ages = self.get_origin_labels(self.cell_rows), self.get_age_labels(self.cell_columns)
        return pd.DataFrame({"origin": origins, "development": ages, "value": self.paid})
