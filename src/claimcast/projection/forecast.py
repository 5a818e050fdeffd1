"""The fitted values and the forecast of any model, from which its tables, plots and report are built."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.messages import Message, Option
from claimcast.core.validation import check_choice, check_integer, get_interval_probabilities
from claimcast.projection.cells import AgeCells, build_long_frame

MAX_STORED_NUMBERS = 60_000_000
_MAX_HORIZON = 200
_EXPOSURE = Option("exposure")
_EXPOSURE_HINT = (
    "Give a Series by age, or a DataFrame with the ages as its index and the forecast years as its columns, "
    "or one number for each age."
)


class Totals(NamedTuple):
    """Sums over the ages, by future year. `draws` has a leading axis of replicates, and may be empty."""

    years: Ints
    exposure: Floats
    central: Floats
    draws: Floats

    def to_frame(self, interval: float = 0.95) -> pd.DataFrame:
        columns: dict[str, Any] = {"year": self.years, "exposure": self.exposure, "total": self.central}
        if len(self.draws):
            columns |= {"mean": self.draws.mean(axis=0), "sd": self.draws.std(axis=0, ddof=1)}
            columns |= compute_interval_columns(self.draws, interval)
        return pd.DataFrame(columns)

    def build_draws_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.draws, columns=pd.Index(self.years, name="year"))


@dataclass(frozen=True, eq=False)
class Forecast:
    """Arrays have the axes age and year. `draws` has a leading axis of replicates, and may be empty."""

    cells: AgeCells
    fitted: Floats
    central: Floats
    draws: Floats
    starts_from_observed: bool = False

    @property
    def years(self) -> Ints:
        return self.cells.table.years[-1] + np.arange(1, self.central.shape[1] + 1)

    def find_column(self, year: int | None) -> int:
        """Return the index of a forecast year. None selects the last."""
        years = self.years.tolist()
        year = years[-1] if year is None else year
        check_choice(Option("year"), year, years)
        return int(year - years[0])

    def to_frame(self, interval: float = 0.95) -> pd.DataFrame:
        bounds = compute_interval_columns(self.draws, interval)
        return build_long_frame(self.cells.table, self.years, value=self.central, **bounds)

    def compute_totals(self, exposure: Any = None) -> Totals:
        insured = resolve_exposure(self.cells.table, self.years, exposure)
        draws = np.einsum("rat,at->rt", self.draws, insured)
        return Totals(self.years, insured.sum(axis=0), (insured * self.central).sum(axis=0), draws)


def check_horizon(horizon: object) -> int:
    return check_integer(Option("horizon"), horizon, at_least=1, at_most=_MAX_HORIZON)


def compute_interval_columns(draws: Floats, interval: float) -> dict[str, Floats]:
    """Return `lower` and `upper` of a central interval, or no columns if `draws` is empty."""
    lower, upper = get_interval_probabilities(interval)
    if not len(draws):
        return {}
    return {"lower": np.quantile(draws, lower, axis=0), "upper": np.quantile(draws, upper, axis=0)}


def get_last_exposure(table: AgePeriodTable) -> Floats | None:
    """Return the exposure of the table's last year, or None if it is incomplete."""
    if table.exposure is None or np.isnan(table.exposure[:, -1]).any():
        return None
    return table.exposure[:, -1]


def describe_missing_exposure(table: AgePeriodTable) -> str:
    """Return why `table` has no total. If only some ages lack their exposure, they are listed."""
    text = f"A total needs the insured of every age in {table.years[-1]}"
    if table.exposure is not None and not np.isnan(table.exposure[:, -1]).all():
        rows = np.flatnonzero(np.isnan(table.exposure[:, -1])).tolist()
        text += f", and lacks those of {format_list(table.age_labels[row] for row in rows)}"
    return f"{text}."


def resolve_exposure(table: AgePeriodTable, years: Ints, exposure: Any) -> Floats:
    """Return the insured by age and future year. If `exposure` is None, those of the last year continue."""
    if exposure is None:
        exposure = get_last_exposure(table)
    if exposure is None:
        raise InputError(t"{describe_missing_exposure(table)} Give them with {_EXPOSURE}.")
    if isinstance(exposure, Mapping):
        exposure = pd.Series(exposure)
    if isinstance(exposure, pd.Series | pd.DataFrame):
        exposure = _select_rows(exposure, table.age_labels, "ages")
    if isinstance(exposure, pd.DataFrame):
        exposure = _select_rows(exposure.T, years, "years").T
    try:
        insured = np.array(exposure, dtype=float)
    except TypeError, ValueError:
        raise _build_exposure_error("holds values that are not numbers") from None
    shape = (len(table.ages), len(years))
    if insured.shape not in (shape, shape[:1]):
        raise _build_exposure_error(f"has the shape {insured.shape}, and the forecast has {shape}")
    insured = np.broadcast_to(insured.reshape(shape[0], -1), shape)
    is_invalid = ~(np.isfinite(insured) & (insured >= 0)).all(axis=1)
    if is_invalid.any():
        ages = format_list(table.age_labels[row] for row in np.flatnonzero(is_invalid).tolist())
        raise InputError(t"{_EXPOSURE} is missing or negative at the ages {ages}.")
    return insured


def _select_rows(exposure: Any, labels: Iterable[object], axis_name: str) -> Any:
    exposure = exposure.rename(index=lambda label: str(label).removesuffix(".0"))
    expected_labels = list(map(str, labels))
    if exposure.index.has_duplicates:
        raise _build_exposure_error(f"has duplicate {axis_name}")
    if missing_labels := [label for label in expected_labels if label not in exposure.index]:
        raise _build_exposure_error(f"lacks the {axis_name} {format_list(missing_labels)}")
    return exposure.loc[expected_labels]


def _build_exposure_error(problem: str) -> InputError:
    return InputError(Message(_EXPOSURE, f" {problem}. {_EXPOSURE_HINT}"))
