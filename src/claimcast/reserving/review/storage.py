"""The saved review, from which the next one rolls forward.

It holds amounts and not fits, so that it gives the same answers in every release: the ultimates, and the
expected payments with their uncertainty.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from claimcast.bayes.storage.archive import Archive, read_archive, report_damage, write_archive
from claimcast.bayes.storage.replacement import GroupIdentity, Identity, make_conflict_finder
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats, Ints
from claimcast.core.overwrite import ConflictFinder, check_replaceable
from claimcast.core.sources import register_source
from claimcast.reserving.future import FutureCells
from claimcast.reserving.patterns.interpolation import DevelopmentCurve
from claimcast.reserving.projection import BAND_PROBABILITIES, PaymentDraws, Projection
from claimcast.reserving.review.config import ConfigTable
from claimcast.reserving.review.data import format_valuation
from claimcast.reserving.review.selection import transfer_uncertainty
from claimcast.reserving.risk.discounting import Discount

KIND = "review"
MONTHS_WITH_DRAWS = 36
"""For later periods, an outcome's percentile comes from the mean and the sd."""
STORED_DRAW_COUNT = 4000
MAX_ORIGIN_SCALE = 3


@dataclass(frozen=True, eq=False)
class SavedLine:
    """One line's selection. Payments are cumulative from the valuation, and for whole origins.

    The fields are the layout of the file: a renamed one needs a migration, and a new one a default.
    """

    origins: list[str]
    origin_months: int
    valuation: int
    label: str
    """The valuation as text."""
    last_age_months: int
    starts: Ints
    paid: Floats
    ultimate: Floats
    unexpired: Floats
    exposed: Floats
    """The elapsed share of each origin's period."""
    periods: Ints
    expected: Floats
    """Origins by periods."""
    sd: Floats
    """Origins by periods, NaN where it is unknown."""
    total_sd: Floats
    total_draws: Floats | None = None
    """Draws by the first periods."""
    next_draws: Floats | None = None
    """Draws by origins, of the first period."""
    ages: list[int | float] | None = None
    """The labels of the triangle's ages. None in an older file, as are the following fields."""
    age_months: Ints | None = None
    earned: Floats | None = None
    """As `expected`, for the losses up to the valuation."""

    @classmethod
    def from_selection(cls, selected: Projection, model: Projection | None, scale: float) -> Self:
        """`model` is the projection whose uncertainty, times `scale`, applies to `selected`."""
        whole, future, triangle = selected.whole or selected, selected.future, selected.triangle
        expected = _sum_by_origin_and_period(future, whole.expected).cumsum(axis=1)
        sd, total_sd = np.full(expected.shape, np.nan), np.full(len(future.periods), np.nan)
        total_draws = next_draws = None
        if model is not None:
            model = model.whole or model
            whole = transfer_uncertainty(whole, model, scale)
            sd = scale * _estimate_cumulative_sd(model, future.periods)
            total_sd = np.array([whole.compute_sd(1.0 * (future.periods <= end)) for end in future.periods])
            if isinstance(whole.uncertainty, PaymentDraws):
                draws = whole.uncertainty
                has_draws = future.periods <= triangle.latest_valuation + MONTHS_WITH_DRAWS
                rows = slice(None, None, max(1, len(draws.by_period) // STORED_DRAW_COUNT))
                total_draws = draws.by_period[rows, has_draws].cumsum(axis=1)
                next_draws = _select_next_draws(model.draws, draws, rows) if has_draws.any() else None
        return cls(
            origins=list(map(str, triangle.origins)),
            origin_months=triangle.timeline.origin_months,
            valuation=triangle.latest_valuation,
            label=format_valuation(triangle),
            last_age_months=int(triangle.timeline.age_months[-1]),
            starts=triangle.timeline.starts,
            paid=future.paid,
            ultimate=selected.origin_ultimates,
            unexpired=selected.unexpired,
            exposed=future.exposed_share,
            periods=future.periods,
            expected=expected,
            sd=sd,
            total_sd=total_sd,
            total_draws=total_draws,
            next_draws=next_draws,
            ages=list(triangle.ages),
            age_months=np.array(triangle.timeline.age_months),
            earned=_sum_by_origin_and_period(future, selected.expected).cumsum(axis=1),
        )

    def get_earned_payments(self) -> Floats:
        """Return `earned`, or for an older file `expected`, reduced in proportion by the unexpired part."""
        if self.earned is not None:
            return self.earned
        unexpired_shares = divide_or_default(self.unexpired[:, None], self.expected[:, -1:], 0)
        return self.expected * (1 - unexpired_shares)

    def interpolate_payments(self, payments: Floats, dates: Ints) -> Floats:
        """Return cumulative `payments`, which are origins by `periods`, at later `dates`: origins by dates.

        Within a period, an origin's payments follow the line's development pattern at that origin's age.
        """
        knots = np.append(self.valuation, self.periods)
        cumulative = np.c_[np.zeros(len(payments)), payments]
        dates = np.minimum(dates, knots[-1])
        indices = np.searchsorted(knots, dates, side="right") - 1
        result = cumulative[:, indices]
        is_between = dates > knots[indices]
        if is_between.any():
            indices = indices[is_between]
            bounds = np.array([knots[indices], dates[is_between], knots[indices + 1]])
            ages = bounds[:, None, :] - self.starts[:, None]
            curve = self._build_curve()
            step_numbers = np.arange(1.0, len(curve.shares) + 1)
            start, position, end = curve.interpolate_values(ages.ravel(), step_numbers).reshape(ages.shape)
            elapsed = (bounds[1] - bounds[0]) / (bounds[2] - bounds[0])
            fractions = np.where(end > start, divide_or_default(position - start, end - start, 0), elapsed)
            result[:, is_between] += fractions * np.diff(cumulative)[:, indices]
        return result

    def _build_curve(self) -> DevelopmentCurve:
        """Return the pattern that the expected payments imply, whichever methods gave them."""
        ages = np.append(self.valuation, self.periods) - self.starts[:, None]
        amounts = np.nan_to_num(np.c_[self.paid, np.diff(self.expected, prepend=0)])
        ultimates = np.abs(amounts.sum(axis=1, keepdims=True)) * np.ones(ages.shape)
        last_age = ages[amounts != 0].max(initial=max(self.last_age_months, ages[-1, 1]))
        mask = (ages > 0) & (ages <= last_age)
        # The amount paid to date is an increment only at the first age.
        mask[:, 0] &= ages[:, 0] == ages[ages > 0].min()
        curve_ages, age_index = np.unique(ages[mask], return_inverse=True)
        increments = divide_or_default(
            np.bincount(age_index, amounts[mask]), np.bincount(age_index, ultimates[mask]), 0
        )
        return DevelopmentCurve(curve_ages.astype(float), increments.cumsum(), self.origin_months)


@dataclass(frozen=True, eq=False)
class SavedReview:
    settings: Mapping[str, Any]
    """The configuration, without the data and their paths."""
    lines: Mapping[str, SavedLine]

    @property
    def discount(self) -> Discount | None:
        return ConfigTable(self.settings).get_table("risk").parse_value("discount")

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        import xarray as xr

        identity = {
            name: _identify_line(line.label, line.origins, line.paid) for name, line in self.lines.items()
        }
        check_replaceable(path, make_review_conflict_finder(identity), overwrite=overwrite)
        metadata, groups = {}, {}
        for index, (name, line) in enumerate(self.lines.items()):
            arrays = {key: value for key, value in vars(line).items() if isinstance(value, np.ndarray)}
            metadata[name] = {key: value for key, value in vars(line).items() if key not in arrays}
            groups[f"line_{index}"] = xr.Dataset(
                {
                    key: ([f"{key}_{axis}" for axis in range(array.ndim)], array)
                    for key, array in arrays.items()
                }
            )
        return write_archive(path, KIND, {"settings": self.settings, "lines": metadata}, groups)

    @classmethod
    def read(cls, path: Path) -> Self:
        archive = read_archive(path, KIND)
        register_source(path)
        with report_damage(path, KIND):
            lines = {}
            for index, (name, metadata) in enumerate(archive.manifest["lines"].items()):
                array_names = {field.name: f"line_{index}/{field.name}" for field in fields(SavedLine)}
                arrays = {
                    key: archive.arrays[array_name]
                    for key, array_name in array_names.items()
                    if array_name in archive.arrays
                }
                lines[name] = SavedLine(**metadata, **arrays)
            return cls(archive.manifest["settings"], lines)


def make_review_conflict_finder(identity: Identity) -> ConflictFinder:
    return make_conflict_finder(KIND, identity, _identify_archive)


def _identify_archive(archive: Archive) -> Identity:
    return {
        name: _identify_line(line["label"], line["origins"], archive.arrays[f"line_{index}/paid"])
        for index, (name, line) in enumerate(archive.manifest["lines"].items())
    }


def _identify_line(valuation: str, origins: list[str], paid: Floats) -> GroupIdentity:
    return GroupIdentity("triangles", valuation, dict(zip(origins, paid.tolist(), strict=True)))


def _select_next_draws(model_draws: PaymentDraws, selected_draws: PaymentDraws, rows: slice) -> Floats | None:
    """Return the first period's draws by origin, as the model's times the ratio of the means.

    The shifted `selected_draws` could exclude small payments, so they serve only where that ratio is extreme.
    """
    model, selected = model_draws.next_by_origin, selected_draws.next_by_origin
    if model is None or selected is None:
        return None
    ratios = divide_or_default(selected.mean(axis=0), model.mean(axis=0), np.inf)
    is_moderate = (ratios > 1 / MAX_ORIGIN_SCALE) & (ratios < MAX_ORIGIN_SCALE)
    return np.where(is_moderate, model[rows] * np.where(is_moderate, ratios, 1), selected[rows])


def _sum_by_origin_and_period(future: FutureCells, amounts: Floats) -> Floats:
    totals = np.zeros((len(future.paid), len(future.periods)))
    np.add.at(totals, (future.origin_index, future.period_index), amounts)
    return totals


def _estimate_cumulative_sd(model: Projection, periods: Ints) -> Floats:
    """Return the sd of the cumulative payments, origins by `periods`, from the quantiles in `model.band`."""
    future = model.future
    if model.band is None:
        return np.full((len(future.paid), len(periods)), np.nan)
    lower, upper = model.band - future.paid[future.origin_index]
    mean = np.nan_to_num(model.increments).cumsum(axis=1)[future.cells]
    z_range = NormalDist().inv_cdf(BAND_PROBABILITIES[1]) - NormalDist().inv_cdf(BAND_PROBABILITIES[0])
    with np.errstate(all="ignore"):
        lognormal_sd = mean * np.sqrt(np.expm1((np.log(upper / lower) / z_range) ** 2))
    cell_sds = np.where((lower > 0) & (mean > 0), lognormal_sd, (upper - lower) / z_range)
    sds = np.zeros((len(future.paid), len(periods)))
    for origin, end, sd in zip(
        future.origin_index, future.periods[future.period_index], cell_sds, strict=True
    ):
        sds[origin, periods >= end] = sd
    return sds
