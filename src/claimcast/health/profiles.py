"""Age profiles: reading, scaling, mixing the sexes, and estimation from records."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.records import SEXES
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.inputs.health.profile import as_profile
from claimcast.stats.smoothing import smooth_values

UNISEX_COLUMN = "profile"
"""The only column of a profile that does not depend on sex."""
DEFAULT_SMOOTHING = 1000.0
MIN_EXPOSURE_PER_AGE = 100  # years of cover, at which the claims of one age have an error of about 20%
_MAX_ITERATIONS = 1000


@dataclass(frozen=True)
class ProfileEstimator:
    """Estimates one profile for all products. The defaults suit a portfolio of modest size."""

    profile_from: str = "pooled"
    smoothing: float | None = DEFAULT_SMOOTHING

    def describe(self) -> str:
        years = "all years pooled"
        if self.profile_from == "last":
            years = "the last year (and earlier ones for any age that it lacks)"
        if self.smoothing is None:
            return f"{years}, not smoothed"
        return f"{years}, smoothed by Whittaker-Henderson with strength {self.smoothing:g}"

    def estimate_profile(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the claims per insured by age. Smoothing fills in the ages that have no claims yet."""
        sums = self.select_rows(rows).groupby(["age", "product"], observed=True)[["claims", "exposure"]].sum()
        claims, exposure = (sums[name].unstack(fill_value=0.0) for name in ("claims", "exposure"))
        if not claims.to_numpy().sum() > 0:
            raise FitError("The records hold no claims to estimate an age profile from. Give a profile.")
        weights = pd.Series(weight_exposure(claims.to_numpy(), exposure.to_numpy()), index=claims.index)
        profile = (claims.sum(axis=1) / weights).fillna(0.0)
        if self.smoothing is not None:
            ages = pd.RangeIndex(rows["age"].min(), rows["age"].max() + 1, name="age")
            raw_values = profile.reindex(ages, fill_value=0.0).to_numpy()
            age_weights = weights.reindex(ages, fill_value=0.0).to_numpy()
            profile = pd.Series(smooth_whittaker_henderson(raw_values, age_weights, self.smoothing), ages)
        if (profile < 0).any():
            raise FitError(
                f"The estimated age profile is below zero at age {format_list(profile.index[profile < 0])}, "
                "where the exposure is too small. Give a profile, or exclude those ages."
            )
        return profile.to_frame(UNISEX_COLUMN)

    def check_exposure(self, rows: pd.DataFrame) -> Iterator[Finding]:
        """Yield a finding if an unsmoothed estimate rests on too little exposure at some ages."""
        if self.smoothing is not None:
            return
        exposure = self.select_rows(rows).groupby("age")["exposure"].sum()
        sparse_ages = exposure.index[exposure < MIN_EXPOSURE_PER_AGE]
        if len(sparse_ages):
            yield Finding(
                "profile-low-exposure",
                t"The estimated age profile rests on fewer than {MIN_EXPOSURE_PER_AGE} insured at age "
                t"{format_list(sparse_ages)}, so the price basis there is mostly random error. Give a "
                t"profile, or smooth it with {Option('smoothing', 1000)}.",
            )

    def select_rows(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the rows from which the profile is estimated."""
        observed = rows[rows["claims"].notna() & (rows["exposure"] > 0)]
        if self.profile_from == "pooled":
            return observed
        is_last_year = observed["year"] == observed["year"].max()
        return observed[is_last_year | ~observed["age"].isin(observed["age"][is_last_year])]


def to_profile_frame(profile: Any) -> pd.DataFrame | None:
    """Return the user's `profile`, if any, by age, with one column or one for each sex."""
    if profile is None:
        return None
    values = as_profile(profile)
    return values.to_frame(UNISEX_COLUMN) if isinstance(values, pd.Series) else values


def select_sex_profile(profile: pd.DataFrame, sex: str) -> pd.DataFrame:
    return profile if UNISEX_COLUMN in profile else profile[sex].dropna().to_frame(UNISEX_COLUMN)


def scale_profile(profile: pd.DataFrame, reference_age: int) -> pd.DataFrame:
    """Return `profile` with 1 at `reference_age`. Two sexes keep their ratio, and average 1 there."""
    reference_value = profile.reindex([reference_age]).to_numpy().mean()
    if not reference_value > 0:
        raise InputError(
            t"The age profile, which runs from age {profile.index.min()} to {profile.index.max()}, has no "
            t"value above zero at the reference age {reference_age}. Give another {Option('reference_age')}."
        )
    return profile / reference_value


def compute_unisex_profile(profile: pd.DataFrame, female_share: float) -> pd.Series:
    """Return one value for each age. `female_share` applies only if `profile` has a column for each sex."""
    if UNISEX_COLUMN in profile:
        return profile[UNISEX_COLUMN]
    terms = [share * profile[sex] for sex, share in get_shares_by_sex(female_share).items()]
    return pd.concat(terms, axis=1).dropna().sum(axis=1)


def get_shares_by_sex(female_share: float) -> dict[str, float]:
    """Return the share of each sex, omitting a share of zero."""
    return {sex: share for sex, share in zip(SEXES, (female_share, 1 - female_share), strict=True) if share}


def smooth_whittaker_henderson(values: Floats, weights: Floats, strength: float) -> Floats:
    """Minimise sum w (values - s)^2 + strength * sum (second differences of s)^2, where w averages 1."""
    if np.count_nonzero(weights) < 2:
        raise FitError("Smoothing a profile needs insured of at least two ages. Give a profile.")
    return smooth_values(values, weights / weights[weights > 0].mean(), strength)


def weight_exposure(claims: Floats, exposure: Floats) -> Floats:
    """Return the exposure by age, with each product's weighted by its level (method of marginal totals).

    The arguments have the shape (age, product). Without the weights, an expensive product with old insured
    would steepen the profile. For one product they have no effect.
    """
    levels = np.ones(claims.shape[1])
    for _ in range(_MAX_ITERATIONS):
        previous_levels = levels
        profile = divide_or_default(claims.sum(axis=1), np.fmax(exposure @ levels, 0), 0)
        levels = divide_or_default(claims.sum(axis=0), np.fmax(profile @ exposure, 0), 0)
        if np.allclose(levels, previous_levels, rtol=1e-12, atol=0):
            break
    return exposure @ levels
