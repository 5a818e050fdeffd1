"""A table prepared for fitting: values per unit of exposure, their weights, and the cells in use."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Location
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option, Text

MAX_CELLS_IN_MESSAGE = 5
_MAX_VALUE = 1e100  # squares of values must stay finite


@dataclass(frozen=True, eq=False)
class AgeCells:
    """All arrays have the axes age and year."""

    table: AgePeriodTable
    observed: Floats
    """NaN where a cell is missing."""
    exposure: Floats
    prior_weights: Floats
    """The user's weight, or 0 for an excluded cell."""

    @classmethod
    def from_table(cls, table: AgePeriodTable, *, by_exposure: bool, weights: Any = None) -> AgeCells:
        observed, exposure = compute_observed_values(table), np.ones(table.values.shape)
        if by_exposure:
            if table.exposure is None:
                raise InputError(t"Weighting by exposure needs the insured. Give {Option('exposure')}.")
            exposure = np.nan_to_num(table.exposure)
        prior_weights = np.where(np.isnan(observed) | (exposure <= 0), 0.0, _convert_weights(table, weights))
        cells = cls(table, observed, np.where(exposure > 0, exposure, 1.0), prior_weights)
        if len(table.ages) < 2:
            raise FitError(
                f"A projection by age needs at least two ages, and has only {table.age_labels[0]}."
            )
        years = table.years[cells.used.any(axis=0)]
        if years.size < 2:
            subject = f"only {years[0]} has" if years.size else "no year has"
            raise FitError(
                f"A forecast needs at least two years, and {subject} usable cells. Give more years."
            )
        cells.reject(
            np.abs(observed) > _MAX_VALUE, f"Values above {_MAX_VALUE:g} are too large", "Change the unit."
        )
        return cells

    @cached_property
    def used(self) -> Bools:
        return self.prior_weights > 0

    @cached_property
    def weights(self) -> Floats:
        return self.prior_weights * self.exposure

    @cached_property
    def values(self) -> Floats:
        """The observed values, with their mean in the cells that are not used."""
        return np.where(self.used, self.observed, self.observed[self.used].mean())

    @cached_property
    def midpoints(self) -> Floats:
        """The middle age of each band.

        A band with no stated end extends to the next band. The last one is as wide as its predecessor.
        """
        ages = self.table.ages
        last_ages = np.r_[ages[1:], 2 * ages[-1] - ages[-2]] - 1
        for row, label in enumerate(self.table.age_labels):
            if stated_end := str(label).partition("-")[2]:
                last_ages[row] = int(stated_end)
        return (ages + last_ages) / 2

    @property
    def last_column(self) -> int:
        """The index of the last year with a used cell."""
        return int(np.flatnonzero(self.used.any(axis=0))[-1])

    def exclude(self, mask: Bools) -> AgeCells:
        return replace(self, prior_weights=np.where(mask, 0.0, self.prior_weights))

    def build_fitted_frame(self, fitted: Floats) -> pd.DataFrame:
        return build_long_frame(
            self.table, self.table.years, observed=self.observed, fitted=fitted, weight=self.weights
        )

    def format_cells(self, mask: Bools) -> str:
        ages, years = self.table.age_labels, self.table.years
        labels = (f"age {ages[row]} in {years[column]}" for row, column in np.argwhere(mask).tolist())
        return format_list(labels, MAX_CELLS_IN_MESSAGE)

    def format_ages(self, row_mask: Bools) -> str:
        labels = [self.table.age_labels[row] for row in np.flatnonzero(row_mask).tolist()]
        return f"{'ages' if len(labels) > 1 else 'age'} {format_list(labels)}"

    def locate_first(self, mask: Bools) -> Location:
        """Return the location of the first cell in `mask`, or of the first age if it has one axis."""
        row, *column = np.argwhere(mask)[0].tolist()
        year = int(self.table.years[column[0]]) if column else None
        return Location(age=self.table.age_labels[row], period=year)

    def reject(self, mask: Bools, problem: str, hint: Text) -> None:
        """Raise an InputError that lists the used cells in `mask`, if there are any."""
        if (mask & self.used).any():
            raise InputError(t"{problem}: {self.format_cells(mask & self.used)}. {hint}")


def is_banded(table: AgePeriodTable) -> bool:
    """Return whether any row holds several ages. An open last age, such as 100+, does."""
    return any(isinstance(label, str) for label in table.age_labels) or bool((np.diff(table.ages) != 1).any())


def compute_observed_values(table: AgePeriodTable) -> Floats:
    """Return claims per person, or counts per unit of exposure."""
    if table.kind == "value":
        return table.values
    if table.exposure is None:
        raise InputError(t"Counts need their exposure. Add that column, or give {Option('exposure')}.")
    return table.values / np.where(table.exposure > 0, table.exposure, np.nan)


def build_long_frame(table: AgePeriodTable, years: Any, **columns: Any) -> pd.DataFrame:
    """Return arrays by age and year as a frame with one row for each cell, sorted by year."""
    ages = list(table.age_labels)
    flat_columns = {name: np.asarray(column).T.ravel() for name, column in columns.items()}
    return pd.DataFrame({"age": ages * len(years), "year": np.repeat(years, len(ages)), **flat_columns})


def _convert_weights(table: AgePeriodTable, weights: Any) -> Floats:
    if weights is None:
        return np.ones(table.values.shape)
    hint = (
        f"Give non-negative numbers for {len(table.ages)} ages by {len(table.years)} years: an array, or "
        "a DataFrame with the ages as its index and the years as its columns."
    )
    try:
        if isinstance(weights, pd.DataFrame):
            labelled = weights.rename(index=str, columns=str)
            weights = labelled.loc[list(map(str, table.age_labels)), list(map(str, table.years))]
        array = np.array(weights, dtype=float)
    except KeyError, TypeError, ValueError:
        raise InputError(t"{Option('weights')} lacks an age or a year, or holds text. {hint}") from None
    if array.shape != table.values.shape:
        raise InputError(t"{Option('weights')} has the shape {array.shape}. {hint}")
    is_invalid = ~(np.isfinite(array) & (array >= 0))
    if is_invalid.any():
        row, column = np.argwhere(is_invalid)[0].tolist()
        cell = f"age {table.age_labels[row]} in {table.years[column]}"
        raise InputError(f"The weight of {cell} is {array[row, column]}. {hint}")
    return array
