"""One group's cells as a regression, rotated so that Stan needs no covariance matrix of all the cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.projection.cells import AgeCells
from claimcast.projection.trend.pilot import Pilot


class RotatedRegression(NamedTuple):
    """The columns are the yearly levels, the age drifts and, last, the working values."""

    rows: Floats
    """The rotated rows that age shocks affect. Their shocks are independent."""
    shock_weight: Floats
    """Each row's variance from age shocks with an sd of 1."""
    residual_products: Floats
    """The cross-products of the other rows, which hold only noise."""
    rotation: Floats
    """Cells by rows."""
    centred: Floats
    """The columns less each age's mean, times each cell's weight."""
    centred_weight: Floats
    shock_rotation: Floats
    """Maps the rows to the age shocks, by step and basis component."""


@dataclass(frozen=True, eq=False)
class Group:
    cells: AgeCells
    pilot: Pilot

    @cached_property
    def working_values(self) -> Floats:
        point = self.pilot.linearization_point
        return np.log(point) + np.where(self.cells.used, self.cells.values / point - 1, 0)

    @cached_property
    def variance(self) -> Floats:
        return self.pilot.compute_variance(self.pilot.expected * self.cells.exposure)

    @cached_property
    def is_informative(self) -> Bools:
        """The used cells of ages with two or more cells and a claim. If there are none, all used cells."""
        used = self.cells.used
        shows_change = (used.sum(axis=1) > 1) & (used & (self.cells.observed > 0)).any(axis=1)
        return used & shows_change[:, None] if shows_change.any() else used

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.is_informative.sum() - self.is_informative.any(axis=1).sum())

    def compute_future_variance(self, horizon: int, insured: Floats | None) -> Floats:
        """Return the relative variance by age and year. By default each age keeps its latest exposure."""
        cells = self.cells
        if insured is None or cells.table.exposure is None:
            year_numbers = np.where(cells.used, np.arange(1, cells.used.shape[1] + 1), 0)
            latest_columns = year_numbers.argmax(axis=1, keepdims=True)
            insured = np.take_along_axis(cells.exposure, latest_columns, axis=1).repeat(horizon, axis=1)
        return self.pilot.compute_variance(self.pilot.expected[:, -1:] * insured)

    @cached_property
    def regression(self) -> RotatedRegression:
        """After each age's mean is removed, the singular vectors of the shocks' design are independent."""
        ages, years = np.nonzero(self.is_informative)
        age_count, year_count = self.is_informative.shape
        weight = 1 / self.variance[ages, years]
        root_weight = np.sqrt(weight)[:, None]
        age_indicator = np.eye(age_count)[ages]
        share = weight / (weight @ age_indicator)[ages]

        def whiten_columns(columns: Floats) -> Floats:
            return root_weight * (columns - (age_indicator.T @ (share[:, None] * columns))[ages])

        basis = self.pilot.age_basis[ages]
        drifts = basis * (years - year_count + 1)[:, None]
        columns = whiten_columns(
            np.column_stack([np.eye(year_count)[years], drifts, self.working_values[ages, years]])
        )
        shocks = -build_step_matrix(year_count)[years][:, :, None] * basis[:, None, :]
        shock_design = whiten_columns(shocks.reshape(len(ages), -1))
        left, singular_values, right = np.linalg.svd(shock_design, full_matrices=False)
        is_nonzero = singular_values > 1e-7 * max(singular_values[0], 1e-3)
        left = left[:, is_nonzero]
        rows = left.T @ columns
        residuals = columns - left @ rows
        return RotatedRegression(
            rows=rows,
            shock_weight=singular_values[is_nonzero] ** 2,
            residual_products=residuals.T @ residuals,
            rotation=root_weight * left,
            centred=root_weight * columns,
            centred_weight=weight * (1 - share),
            shock_rotation=right[is_nonzero],
        )


def build_step_matrix(year_count: int) -> Floats:
    """Return a matrix of years by yearly steps, with 1 where the step comes after the year."""
    return np.triu(np.ones((year_count, year_count - 1)))


def select_cells(table: AgePeriodTable, disrupted: Sequence[int]) -> AgeCells:
    """Return the cells to fit. A missing exposure is replaced by the median of its age."""
    imputed = table
    if table.kind == "value" and table.exposure is not None and (table.exposure > 0).any():
        exposure = np.ma.masked_invalid(table.exposure)
        medians = np.ma.median(exposure, axis=1, keepdims=True).filled(np.ma.median(exposure))
        imputed = replace(table, exposure=np.where(np.isnan(table.exposure), medians, table.exposure))
    cells = AgeCells.from_table(imputed, by_exposure=table.exposure is not None)
    cells = replace(cells, table=table).exclude(np.isin(table.years, disrupted))
    if not cells.used.any():
        raise InputError(
            t"Every year with data is in {Option('disrupted')}: {format_list(disrupted)}. Keep at least one."
        )
    cells.reject(cells.observed < 0, "AgeTrend takes no negative values", "Leave those cells empty.")
    is_zero_year = cells.used.any(axis=0) & ~(cells.used & (cells.observed > 0)).any(axis=0)
    if is_zero_year.any():
        raise FitError(
            t"Every cell is zero in {format_list(table.years[is_zero_year])}. If those data are missing, "
            t"leave the cells empty. Otherwise exclude the years with {Option('disrupted')}."
        )
    return cells


def build_stan_data(groups: Sequence[Group]) -> dict[str, Any]:
    """Return the regressions with a column for the drift, padded with zeros to a common shape."""
    regressions, year_count = [group.regression for group in groups], groups[0].is_informative.shape[1]
    basis_size = max(group.pilot.age_basis.shape[1] for group in groups)
    row_count = max(1, *(len(regression.rows) for regression in regressions))

    def pad_columns(matrix: Floats) -> Floats:
        zeros = np.zeros((len(matrix), year_count + basis_size + 1 - matrix.shape[1]))
        drift = matrix[:, :year_count] @ np.arange(1 - year_count, 1)
        return np.column_stack([matrix[:, :-1], zeros, drift, matrix[:, -1]])

    def pad_rows(array: Floats) -> Floats:
        return np.concatenate([array, np.zeros((row_count - len(array), *array.shape[1:]))])

    cell_counts = [len(regression.rotation) for regression in regressions]
    return {
        "G": len(groups),
        "T": year_count,
        "K": basis_size,
        "R": row_count,
        "turned": np.array([pad_rows(pad_columns(regression.rows)) for regression in regressions]),
        "shock_weight": np.array([pad_rows(regression.shock_weight) for regression in regressions]),
        "rest": np.array(
            [pad_columns(pad_columns(regression.residual_products).T) for regression in regressions]
        ),
        "freedom": [group.degrees_of_freedom for group in groups],
        "N": sum(cell_counts),
        "cells": cell_counts,
        "turn": np.vstack([pad_rows(regression.rotation.T).T for regression in regressions]),
        "centred": np.vstack([pad_columns(regression.centred) for regression in regressions]),
        "centred_weight": np.concatenate([regression.centred_weight for regression in regressions]),
    }
