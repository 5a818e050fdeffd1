"""Findings about a Tweedie GLM and its bootstrap."""

from collections.abc import Iterator

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding
from claimcast.reserving.models.tweedie.glm import Glm, count_degrees_of_freedom
from claimcast.reserving.models.tweedie.power import PowerProfile
from claimcast.reserving.models.tweedie.sampler import THESIS_GAMMA_FLOOR
from claimcast.reserving.patterns.pattern import CLAIM_FREE_AGES_FINDING, UNPAID_ORIGIN_FINDING
from claimcast.reserving.projection import Projection

MAX_ERROR_UNDERSTATEMENT = 1.1
MAX_REDRAW_SHARE = 0.01
MONTE_CARLO_Z = 4


def check_glm(glm: Glm, profile: PowerProfile | None) -> Iterator[Finding]:
    values, future_cells = np.nan_to_num(glm.future.triangle.incremental), glm.future.cells
    has_level = glm.origin_levels != 0
    if (future_cells.any(axis=1) & ~has_level).any():
        yield UNPAID_ORIGIN_FINDING
    if future_cells[has_level][:, ~glm.observed[has_level].any(axis=0)].any():
        yield CLAIM_FREE_AGES_FINDING
    if (glm.means < 0).any():
        yield Finding(
            "negative-fitted-mean",
            "Some fitted means are negative. Their variance is that of their absolute value.",
        )
    if values[~glm.active].any():
        yield Finding(
            "increments-cancel",
            "The increments of an origin or an age cancel. Their mean is zero, and they add no variance.",
        )
    max_degrees_of_freedom = MAX_ERROR_UNDERSTATEMENT**2 * count_degrees_of_freedom(glm.active)
    if not glm.is_settled and glm.degrees_of_freedom > max_degrees_of_freedom:
        yield Finding(
            "claim-free-degrees-of-freedom",
            "Claim-free origins or ages count in the degrees of freedom. Without them the error would be "
            f"over {MAX_ERROR_UNDERSTATEMENT - 1:.0%} larger.",
        )
    if glm.power == 2 and (values[glm.observed] <= 0).any():
        yield Finding(
            "gamma-nonpositive-increment",
            "A gamma has no zero or negative values, and the data do. Prefer a power below 2.",
            parameter="power",
        )
    if profile and glm.power in (profile.powers[0], profile.powers[-1]):
        yield Finding(
            "power-at-search-limit",
            f"The estimated power is {glm.power:g}, at the end of the range that is searched.",
            parameter="power",
        )


def check_bootstrap(analytic: Projection, totals: Floats, redraw_count: int) -> Iterator[Finding]:
    """Compare the simulated `totals` with the `analytic` reserve and error."""
    sd, analytic_sd = totals.std(ddof=1), analytic.compute_sd()
    tolerance = MONTE_CARLO_Z * sd / np.sqrt(len(totals)) + 1e-9 * abs(analytic.reserve)
    if redraw_count > MAX_REDRAW_SHARE * len(totals):
        yield Finding(
            "bootstrap-redraws",
            f"Over {MAX_REDRAW_SHARE:.0%} of the pseudo-triangles had no fit and were drawn again, which may "
            "narrow the distribution.",
        )
    if not analytic_sd / 2 - tolerance <= sd <= 2 * analytic_sd + tolerance:
        yield Finding(
            "bootstrap-sd-mismatch",
            "The bootstrap's sd is over twice the analytic error, or under half. Neither is reliable.",
        )
    if abs(totals.mean() - analytic.reserve) > sd / 4 + tolerance:
        yield Finding(
            "bootstrap-mean-shift",
            "The bootstrap's mean is over a quarter of its sd from the reserve, which shifts quantiles. "
            "Replacing negative pseudo-data can cause that.",
        )


def check_thesis_floor(glm: Glm) -> Iterator[Finding]:
    if glm.means[glm.active].min() < THESIS_GAMMA_FLOOR:
        yield Finding(
            "thesis-floor-above-mean",
            f"The thesis's floor of {THESIS_GAMMA_FLOOR} is above some means. Use the standard method.",
            parameter="method",
        )
