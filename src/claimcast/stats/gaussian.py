"""Leave-one-out conditionals of a multivariate normal (Rasmussen and Williams 2006, section 5.4.2)."""

import numpy as np

from claimcast.core.arrays import Floats


def compute_loo_from_precision(information: Floats, precision_diagonal: Floats) -> tuple[Floats, Floats]:
    """Return each observation's error against its mean given all the others, and its conditional sd.

    `information` is the precision matrix times the residuals from the unconditional mean.
    """
    return information / precision_diagonal, precision_diagonal**-0.5


def compute_loo_from_covariance(residuals: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Return `compute_loo_from_precision` for `residuals` (..., n) with `covariance` (..., n, n)."""
    precision = np.linalg.inv(covariance)
    information = (precision @ residuals[..., None])[..., 0]
    return compute_loo_from_precision(information, np.diagonal(precision, axis1=-2, axis2=-1))
