"""Periods as steps, counted from the start of year 0, so that years, quarters and months share one axis."""

import numpy as np
import pandas as pd

from claimcast.containers.experience import Experience
from claimcast.containers.timeline import format_period
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.messages import Option

PERIOD_NAMES = {1: "year", 2: "half", 4: "quarter", 12: "month"}
"""By the number of periods in a year."""
PRICING_HORIZON = 2
"""The years from the last observed year to the pricing year."""
_FIRST_CALENDAR_YEAR = 1000


def build_step_frame(experience: Experience) -> pd.DataFrame:
    """Return the rows of `experience` with the column `step`."""
    frame, per_year = experience.to_frame(), experience.per_year
    index_in_year = frame[PERIOD_NAMES[per_year]] - 1 if per_year > 1 else 0
    return frame.assign(step=frame["year"] * per_year + index_in_year)


def build_year_axis_frame(experience: Experience) -> pd.DataFrame:
    """Return the rows of `experience` with `year` as the plot coordinate of each period."""
    rows = build_step_frame(experience)
    return rows.assign(year=convert_steps_to_years(rows["step"].to_numpy(), experience.per_year))


def convert_steps_to_years(steps: Ints, per_year: int) -> Floats:
    """Return the midpoints of `steps` on an axis where a whole number is the middle of its year."""
    return (steps + 0.5) / per_year - 0.5


def get_axis_labels(per_year: int) -> tuple[str, str]:
    if per_year == 1:
        return "Year", "Age-normalised claim"
    return "Year (marked at its middle)", f"Age-normalised claim per {PERIOD_NAMES[per_year]}"


def get_rate_period(experience: Experience) -> str:
    """Return the time unit of a fitted rate. Periods numbered 1, 2, 3 may have any length."""
    return "period" if experience.per_year == 1 and experience.last_year < _FIRST_CALENDAR_YEAR else "year"


def format_step(step: int, per_year: int) -> int | str:
    """Return the user's label of a step, such as 2021 or "2021Q3"."""
    return format_period(int(step) * 12 // per_year, 12 // per_year)


def carry_forward(steps: Ints, values: Floats, target_steps: Ints) -> Floats:
    """Return the latest of `values` at each of `target_steps`, or the first before `steps` begin."""
    return values[np.maximum(np.searchsorted(steps, target_steps, side="right") - 1, 0)]


def require_yearly_claims(experience: Experience, method: str) -> Experience:
    if experience.per_year > 1:
        raise InputError(
            t"{method} takes yearly claims, and these are by {PERIOD_NAMES[experience.per_year]}. Aggregate "
            t"them with {Option('grain', 'year')}, or use MedicalTrend (--model medical-trend) alone."
        )
    return experience
