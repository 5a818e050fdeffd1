"""Findings about one triangle's fit by Clark's method."""

from collections.abc import Iterator

import numpy as np

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.reserving.models.clark.likelihood import CurveEstimate
from claimcast.reserving.patterns.curves import LONG_TAIL_SHARE
from claimcast.reserving.projection import Projection

MAX_MISFIT_SHARE = 0.25  # of the reserve


def check_curve(estimate: CurveEstimate, projection: Projection, *, cape_cod: bool) -> Iterator[Finding]:
    triangle, future_cells = estimate.triangle, projection.future.cells
    is_excluded = (estimate.exposure == 0) & future_cells.any(axis=1)
    if cape_cod:
        is_excluded &= np.nan_to_num(triangle.incremental).any(axis=1)
    origins = [triangle.origins[row] for row in np.flatnonzero(is_excluded).tolist()]
    if origins:
        problem = "payments but no premium" if cape_cod else "no positive amount paid"
        yield Finding(
            "clark-origin-excluded",
            f"Origin {format_list(origins)} has {problem}, so it is left out of the fit and gets a reserve "
            "of zero.",
            location=Location(origin=origins[0]),
        )

    age_count = len(triangle.ages)
    if future_cells.shape[1] > age_count and estimate.age_shares.sum() < 1 - LONG_TAIL_SHARE:
        yield Finding(
            "clark-long-tail",
            f"The curve leaves more than {LONG_TAIL_SHARE:.0%} of the ultimate unpaid at the last age, so "
            "the tail depends on its form. Compare with the other curve.",
            parameter="curve",
        )

    # Two parameters cannot fit every pattern, and the prediction error does not allow for that.
    fitted_sums = (estimate.used * estimate.means).sum(axis=0)
    relative_misfit = divide_or_default(estimate.increments.sum(axis=0), fitted_sums, 1) - 1
    future_sums = np.nan_to_num(projection.increments[:, :age_count]).sum(axis=0)
    shortfall = relative_misfit @ future_sums
    if abs(shortfall) > max(MAX_MISFIT_SHARE * future_sums.sum(), projection.compute_sd()):
        yield Finding(
            "clark-curve-misfit",
            f"The curve lies {'below' if shortfall > 0 else 'above'} the observed payments at the ages "
            f"still to come, by over {MAX_MISFIT_SHARE:.0%} of the reserve and more than its error. Inspect "
            "the residuals by age, and try the other curve.",
            parameter="curve",
        )
