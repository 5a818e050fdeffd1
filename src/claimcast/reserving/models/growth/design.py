"""The cells to which a growth curve is fitted, and those that it excludes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import FitError
from claimcast.reserving.patterns.exposure import get_premium

NO_USABLE_CELL_MESSAGE = (
    "A growth curve needs a positive cumulative amount in an origin with a positive premium."
)


class ExcludedCell(NamedTuple):
    """An observed cell that has no likelihood. The fields are the columns of the `left_out` table."""

    group: str
    origin: object
    development: object
    cumulative: float
    reason: str


def find_usable_cells(triangle: Triangle) -> Bools:
    """Return the mask of the cells that have a positive loss ratio."""
    return (triangle.cumulative > 0) & (get_premium(triangle) > 0)[:, None]


def find_excluded_cells(triangle: Triangle) -> list[ExcludedCell]:
    cells = []
    for row, column in np.argwhere(triangle.observed & ~find_usable_cells(triangle)).tolist():
        amount = triangle.cumulative[row, column]
        if np.isnan(amount):
            reason = "an earlier increment is missing"
        elif amount <= 0:
            reason = "the cumulative amount is zero or less"
        else:
            reason = "the origin has no positive premium"
        cells.append(
            ExcludedCell(triangle.group, triangle.origins[row], triangle.ages[column], amount, reason)
        )
    return cells


@dataclass(frozen=True, eq=False)
class GrowthDesign:
    """The usable cells of companies that are fitted together, sorted by company, origin and age."""

    triangles: Sequence[Triangle]
    company_index: Ints
    row: Ints
    """By cell, its row in its company's triangle."""
    column: Ints
    age_years: Floats
    paid: Floats
    premium: Floats

    @classmethod
    def from_triangles(cls, triangles: Sequence[Triangle]) -> Self:
        """Build the design of those `triangles` that have a usable cell."""
        triangles = [triangle for triangle in triangles if find_usable_cells(triangle).any()]
        if not triangles:
            raise FitError(NO_USABLE_CELL_MESSAGE)
        arrays = []
        for index, triangle in enumerate(triangles):
            row, column = np.nonzero(find_usable_cells(triangle))
            paid, premium = triangle.cumulative[row, column], get_premium(triangle)[row]
            arrays.append((np.full(len(row), index), row, column, triangle.age_years[column], paid, premium))
        return cls(triangles, *map(np.concatenate, zip(*arrays, strict=True)))

    @property
    def groups(self) -> list[str]:
        return [triangle.group for triangle in self.triangles]

    @property
    def loss_ratio(self) -> Floats:
        return self.paid / self.premium

    @cached_property
    def first_cells(self) -> Ints:
        """The index of each origin's first cell. An origin without a usable cell is not counted."""
        is_new_company = np.diff(self.company_index, prepend=-1) != 0
        return np.flatnonzero(is_new_company | (np.diff(self.row, prepend=-1) != 0))

    @cached_property
    def origin_index(self) -> Ints:
        """By cell, the index of its origin among those of all companies."""
        return np.searchsorted(self.first_cells, np.arange(len(self.row)), side="right") - 1

    @property
    def is_flat(self) -> bool:
        """Whether some origin has several ages, and nothing is ever paid after an origin's first."""
        is_same_origin = np.diff(self.origin_index) == 0
        return bool(is_same_origin.any() and not np.diff(self.paid)[is_same_origin].any())

    @property
    def origin_labels(self) -> list[str]:
        labels = []
        for cell in self.first_cells.tolist():
            triangle = self.triangles[int(self.company_index[cell])]
            origin = triangle.origins[int(self.row[cell])]
            labels.append(str(origin) if len(self.triangles) == 1 else f"{triangle.group}, {origin}")
        return labels

    def average_by_origin(self, values: Floats) -> Floats:
        return np.bincount(self.origin_index, values) / np.bincount(self.origin_index)

    def build_observations(self) -> pd.DataFrame:
        triangles = [self.triangles[index] for index in self.company_index.tolist()]
        labels = [
            (triangle.group, triangle.origins[row], triangle.ages[column])
            for triangle, row, column in zip(triangles, self.row.tolist(), self.column.tolist(), strict=True)
        ]
        return pd.DataFrame(labels, columns=["group", "origin", "development"]).assign(value=self.paid)

    def build_stan_data(self) -> dict[str, Any]:
        company_and_age = np.column_stack([self.company_index, self.age_years])
        points, cell_point = np.unique(company_and_age, axis=0, return_inverse=True)
        return {
            "n_companies": len(self.triangles),
            "n_origins": len(self.first_cells),
            "n_points": len(points),
            "n_cells": len(self.row),
            "origin_company": self.company_index[self.first_cells] + 1,
            "point_company": points[:, 0].astype(int) + 1,
            "point_age": points[:, 1],
            "cell_origin": self.origin_index + 1,
            "cell_point": cell_point.ravel() + 1,
            "paid": self.paid,
            "premium": self.premium,
        }
