"""Elementwise arithmetic with a defined result for zero denominators."""

import numpy as np

from claimcast.core.arrays import Floats


def divide_or_default(numerator: Floats, denominator: Floats, default: float) -> Floats:
    """Return `numerator / denominator`, with `default` where `denominator` is zero."""
    if np.all(denominator):  # fast path: unmasked division
        return numerator / denominator
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    return np.divide(numerator, denominator, out=np.full(shape, default, dtype=float), where=denominator != 0)
