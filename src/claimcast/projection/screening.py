"""Checks of a table for gaps and outliers, which need no model.

A flexible model fits a mistyped cell and leaves no residual there, so each cell is compared with its
neighbours.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import stdtrit

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Bools, Floats
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option, column_option
from claimcast.projection.cells import MAX_CELLS_IN_MESSAGE, AgeCells, is_banded
from claimcast.stats.robust import (
    compute_column_medians,
    compute_mad,
    compute_median,
    estimate_sd_from_quantile,
)

_OUTLIER_Z_THRESHOLD = 8
_MIN_OUTLIER_RATIO = 1.5  # in smooth data, a deviation of a few per cent can be many standard deviations
_MIN_RELATIVE_ERROR = 0.15
_UNIT_CHANGE_RATIO = 3
_MIN_YEAR_COMPLETENESS = 0.9  # the medians of a sparse year jump by chance
_MIN_CELL_COUNT = 9
_MIN_LAST_YEAR_DECREASE = 0.1
_DECREASE_CONFIDENCE = 0.9995
_MIN_EXPOSURE_DEVIATION = 0.2  # of the median exposure; a few insured come and go by chance
_MEDIAN_POLISH_ITERATIONS = 4


def check_gaps(cells: AgeCells) -> Iterator[Finding]:
    """Yield findings for the years, cells and age bands that the table lacks."""
    is_missing = np.isnan(cells.observed)
    is_empty_year = is_missing.all(axis=0)
    if is_empty_year.any():
        years = cells.table.years[is_empty_year].tolist()
        yield Finding(
            "projection-missing-year",
            f"There are no data for {format_list(years)}. The trend runs across the gap.",
            location=Location(period=years[0]),
        )
    is_missing &= ~is_empty_year
    if is_missing.any():
        yield Finding(
            "projection-missing-cell",
            f"Excluded as missing: {cells.format_cells(is_missing)}.",
            location=cells.locate_first(is_missing),
        )
    if cells.table.exposure is not None and (bands := _find_missing_bands(cells.table)):
        yield Finding(
            "projection-missing-band",
            f"The table has no row for age {format_list(bands)}, so every total excludes those ages.",
            location=Location(age=bands[0]),
        )


def screen_cells(cells: AgeCells, residuals: Floats | None = None) -> list[Finding]:
    """Return findings for implausible figures. `residuals` come from `mask_immaterial_residuals`."""
    with np.errstate(all="ignore"):
        is_outlier, expected = _find_value_outliers(cells)
        findings = []
        if is_outlier.any():
            findings.append(
                Finding(
                    "projection-value-outlier",
                    f"Outliers, over {_OUTLIER_Z_THRESHOLD} standard deviations from the other ages and "
                    f"years: {_format_outliers(cells, is_outlier, cells.observed, expected)}. Such a value "
                    "can dominate the forecast. Correct it, or leave its cell empty.",
                    location=cells.locate_first(is_outlier),
                )
            )
        findings.extend(list(_check_year_units(cells)) or _check_last_year(cells))
        findings.extend(_check_exposures(cells))
        findings.extend(_check_per_person_values(cells))
    if residuals is not None:
        findings.extend(_check_residuals(cells, np.where(is_outlier, 0, residuals)))
    return findings


def mask_immaterial_residuals(residuals: Floats, relative_errors: Floats) -> Floats:
    """Return `residuals` with 0 where the relative error is small, as it is in a nearly exact fit."""
    return np.where(np.abs(relative_errors) > _MIN_RELATIVE_ERROR, residuals, 0)


def _find_missing_bands(table: AgePeriodTable) -> list[str]:
    """Return the ages between consecutive bands. On an even scale, the reader restores them as empty rows."""
    bands = []
    for label, next_age in zip(table.age_labels[:-1], table.ages[1:].tolist(), strict=True):
        if stated_end := str(label).partition("-")[2]:
            first, last = int(stated_end) + 1, next_age - 1
            if first <= last:
                bands.append(str(first) if first == last else f"{first}-{last}")
    return bands


def _run_median_polish(logs: Floats) -> tuple[Floats, Floats]:
    """Return the age effects and the year effects of Tukey's median polish."""
    year_effects = np.zeros((1, logs.shape[1]))
    for _ in range(_MEDIAN_POLISH_ITERATIONS):
        age_effects = compute_column_medians((logs - year_effects).T)[:, None]
        year_effects = compute_column_medians(logs - age_effects)[None]
    return age_effects, year_effects


def _compute_logs(values: Floats, is_usable: Bools) -> Floats:
    return np.log(np.where(is_usable & (values > 0), values, np.nan))


def _find_value_outliers(cells: AgeCells) -> tuple[Bools, Floats]:
    """Return a mask of the outliers, and the robustly expected value of every cell."""
    table, logs = cells.table, _compute_logs(cells.observed, cells.used)
    age_effects, year_effects = _run_median_polish(logs)
    # A deviation that neighbouring ages share is not an error in one cell.
    shared = median_filter(np.nan_to_num(logs - age_effects - year_effects), size=(5, 1), mode="mirror")
    expected = np.exp(age_effects + year_effects + shared)
    claims = expected * (1 if table.exposure is None else table.exposure)
    ratio = np.where(cells.used, cells.observed / expected, np.nan)
    # The square root reduces the skewness of a cell with few claims, and is defined at zero.
    deviation = np.abs(np.sign(ratio) * np.sqrt(np.abs(ratio)) - 1)
    distance = deviation / np.sqrt(1 + compute_median(claims) / claims)
    count = int(np.isfinite(distance).sum())
    if count < _MIN_CELL_COUNT:
        return np.zeros_like(cells.used), expected
    sd = estimate_sd_from_quantile(distance, min(0.95, 1 - 3 / count))
    is_material = (ratio > _MIN_OUTLIER_RATIO) | (ratio < 1 / _MIN_OUTLIER_RATIO)
    return (distance > _OUTLIER_Z_THRESHOLD * sd) & is_material, expected


def _check_residuals(cells: AgeCells, residuals: Floats) -> Iterator[Finding]:
    is_outlier = np.abs(residuals) > _OUTLIER_Z_THRESHOLD
    if is_outlier.any():
        yield Finding(
            "projection-residual-outlier",
            f"The residuals at {cells.format_cells(is_outlier)} reach "
            f"{np.abs(residuals[is_outlier]).max():,.0f} standard deviations, and the limit is "
            f"{_OUTLIER_Z_THRESHOLD}. Check the data there, or choose other ages or another model.",
            location=cells.locate_first(is_outlier),
        )


def _check_year_units(cells: AgeCells) -> Iterator[Finding]:
    logs = _compute_logs(cells.observed, cells.used)
    columns = np.flatnonzero(np.isfinite(logs).mean(axis=0) > _MIN_YEAR_COMPLETENESS)
    changes, years = np.diff(logs[:, columns], axis=1), cells.table.years[columns].tolist()
    if not changes.size:
        return
    lower_quartile, upper_quartile = np.nanpercentile(changes, [25, 75], axis=0)
    steps = np.flatnonzero(np.maximum(lower_quartile, -upper_quartile) > np.log(_UNIT_CHANGE_RATIO)).tolist()
    if steps:
        jumps = (
            f"{np.exp(np.nanmedian(changes[:, step])):.3g} from {years[step]} to {years[step + 1]}"
            for step in steps
        )
        yield Finding(
            "projection-unit-change",
            f"Most ages change by a factor of about {format_list(jumps)}. Check the unit.",
            location=Location(period=years[steps[0] + 1]),
        )


def _check_last_year(cells: AgeCells) -> Iterator[Finding]:
    """Yield a finding if all ages decrease in the last year, which usually means unsettled claims."""
    table, has_both_years = cells.table, cells.used[:, -2:].all(axis=1)
    age_count = int(has_both_years.sum())
    if table.kind != "value" or age_count < 2:
        return
    insured = 1 if table.exposure is None else np.nan_to_num(table.exposure[has_both_years, -2:]).min(axis=1)
    previous, latest = insured * cells.observed[has_both_years, -2:].T
    decrease = 1 - latest.sum() / previous.sum()
    # The jackknife standard error, which is large for a sparse table or with one outlier.
    error = np.sqrt(age_count - 1) * np.std((latest.sum() - latest) / (previous.sum() - previous))
    threshold = max(_MIN_LAST_YEAR_DECREASE, stdtrit(age_count - 1, _DECREASE_CONFIDENCE) * error)
    if previous.sum() > 0 and decrease > threshold:
        yield Finding(
            "projection-unsettled-year",
            t"Over all ages, claims per person fell by {decrease:.0%} in {table.years[-1]}. If that year is "
            t"not fully settled, or the decrease is transient, the forecast is too low. Add the outstanding "
            t"claims, or exclude the year with {Option('years')}, or for age-trend and fdm with "
            t"{Option('disrupted')}.",
            location=Location(period=int(table.years[-1])),
        )


def _check_exposures(cells: AgeCells) -> Iterator[Finding]:
    """Yield a finding for exposures outside the range of the nearest years, at the same age and cohort."""
    table = cells.table
    if table.exposure is None:
        return
    growth = np.exp(_run_median_polish(_compute_logs(table.exposure, table.exposure > 0))[1])
    level = table.exposure / growth
    (age_count, year_count), padded = level.shape, np.pad(level, 2, constant_values=np.nan)
    offsets = [(0, -2), (0, -1), (0, 1), (0, 2)]
    if not is_banded(table):
        offsets += [(-1, -1), (1, 1)]
    neighbours = np.array(
        [padded[2 + row :, 2 + column :][:age_count, :year_count] for row, column in offsets]
    )
    nearest = np.clip(level, np.fmin.reduce(neighbours), np.fmax.reduce(neighbours))
    is_outlier = (
        (np.maximum(level, nearest) > _MIN_OUTLIER_RATIO * np.minimum(level, nearest))
        & (np.abs(level - nearest) > _MIN_EXPOSURE_DEVIATION * compute_median(level))
        & (np.abs(level**0.5 - nearest**0.5) > _OUTLIER_Z_THRESHOLD * compute_mad(np.diff(level**0.5)))
        & ~np.isnan(table.values)
    )
    if is_outlier.any():
        outliers = _format_outliers(cells, is_outlier, table.exposure, nearest * growth)
        yield Finding(
            "projection-exposure-outlier",
            f"The exposure is an outlier at {outliers}. Weights, rates and totals depend on it. Check it.",
            location=cells.locate_first(is_outlier),
        )


def _check_per_person_values(cells: AgeCells) -> Iterator[Finding]:
    """Yield a finding if the values fluctuate with the exposure, which amounts per person do not."""
    table = cells.table
    if table.exposure is None or table.kind != "value":
        return
    # The yearly change of the curvature over the ages isolates irregularities that move with a cohort.
    value_changes, exposure_changes = (
        np.diff(np.diff(_compute_logs(array, cells.used), 2, axis=0), axis=1)
        for array in (table.values, table.exposure)
    )
    is_finite = np.isfinite(value_changes + exposure_changes)
    response, regressor = value_changes[is_finite], exposure_changes[is_finite]
    slope = response @ regressor / (regressor @ regressor)
    error = np.sqrt((regressor**2) @ (response - slope * regressor) ** 2) / (regressor @ regressor)
    is_unit_slope = 0.7 < slope < 1.3 and error < 0.15
    if len(response) >= 2 * _MIN_CELL_COUNT and is_unit_slope:
        yield Finding(
            "projection-totals-as-values",
            t"The values rise and fall with the exposure, as totals or counts do, but are read as amounts "
            t"per person. If they are totals or counts, give {column_option('count')}.",
        )


def _format_outliers(cells: AgeCells, mask: Bools, observed: Floats, expected: Floats) -> str:
    ages, years = cells.table.age_labels, cells.table.years
    entries = (
        f"age {ages[row]} in {years[column]} ({_format_significant(observed[row, column], 6)}, expected "
        f"about {_format_significant(expected[row, column], 3)})"
        for row, column in np.argwhere(mask).tolist()
    )
    return format_list(entries, MAX_CELLS_IN_MESSAGE)


def _format_significant(value: float, digit_count: int) -> str:
    rounded = float(f"{value:.{digit_count}g}")
    return f"{rounded:,.15g}"
