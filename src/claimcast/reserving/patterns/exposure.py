"""Premium as the exposure to which a pattern is applied."""

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError


def get_premium(triangle: Triangle) -> Floats:
    """Return the premium by origin, NaN where there is none."""
    return np.full(len(triangle.origins), np.nan) if triangle.premium is None else triangle.premium


def require_premium(triangle: Triangle, is_needed: Bools | bool = True) -> Floats:
    """Return the premium by origin, 0 where missing. A needed one that is missing or negative is an error."""
    premium = get_premium(triangle)
    is_invalid = is_needed & ~(premium >= 0)
    if is_invalid.any():
        row = int(is_invalid.argmax())
        problem = "negative" if premium[row] < 0 else "missing"
        raise FitError(f"The premium of origin {triangle.origins[row]} is {problem}. Correct it.")
    return np.nan_to_num(premium)
