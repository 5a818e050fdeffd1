"""The curve of a custom program, as a table of its `log_growth`, so that forecasts need no Stan."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from claimcast.bayes.custom_program import evaluate_function
from claimcast.bayes.engines.program import Program, ProgramError
from claimcast.core.arrays import Floats

GRID_LIMIT = 6.0
"""The grid is uniform in asinh(x), so it is finest where G changes most, and reaches an x of about 200."""
GRID_SIZE = 2401
TOLERANCE = 1e-5
"""The limit on the interpolation error of G, and on its distance from 0 and 1 at the ends of the grid."""


class TabulatedCurve:
    """G as a function of x = omega * log(t / theta)."""

    def __init__(self, x: Sequence[float], share_paid: Sequence[float]) -> None:
        self._bounds = x[0], x[-1]
        # The slopes of G's far tails are subnormal, and their reciprocals overflow harmlessly.
        with np.errstate(over="ignore"):
            self._interpolator = PchipInterpolator(x, share_paid)

    def compute_share_paid(self, x: Floats) -> Floats:
        return np.asarray(self._interpolator(np.clip(x, *self._bounds)))


def tabulate_curve(program: Program, engine: str, *, is_weibull: bool) -> dict[str, Sequence[float]]:
    """Return the arguments of a `TabulatedCurve`, from `log_growth` in `program` as `engine` evaluates it."""
    points = np.sinh(np.linspace(-GRID_LIMIT, GRID_LIMIT, 2 * GRID_SIZE - 1))
    # The midpoints test the table. They are a separate call, in reverse order, which also exposes a function
    # that is not elementwise.
    x, midpoints = points[::2], points[1::2][::-1]
    share_paid, expected = (
        np.exp(evaluate_function(program, engine, f"log_growth(x, {int(is_weibull)})", argument))
        for argument in (x, midpoints)
    )
    subject = f"log_growth ({program.locate_variable('log_growth')})"
    is_finite = np.isfinite(share_paid)  # a formula may overflow where G has already reached 0 or 1
    x, share_paid = x[is_finite], share_paid[is_finite]
    has_limits = len(x) > 1 and share_paid[0] < TOLERANCE and abs(share_paid[-1] - 1) < TOLERANCE
    if not has_limits or (share_paid < np.maximum.accumulate(share_paid) - TOLERANCE).any():
        raise ProgramError(
            f"{subject} must be the logarithm of a curve that rises from 0 to 1 as x goes from "
            f"{points[0]:.0f} to {points[-1]:.0f}, since it is the share of the ultimate that is paid."
        )
    table: dict[str, Sequence[float]] = {"x": tuple(x.tolist()), "share_paid": tuple(share_paid.tolist())}
    errors = np.abs(TabulatedCurve(**table).compute_share_paid(midpoints) - expected)
    if not (errors[(midpoints > x[0]) & (midpoints < x[-1])] < TOLERANCE).all():
        raise ProgramError(
            f"{subject} cannot be interpolated to within {TOLERANCE:g} for the forecasts. Make it a smooth "
            "function of each element of x alone."
        )
    return table
