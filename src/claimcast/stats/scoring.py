"""Proper scoring rules. A lower score is better."""

import numpy as np

from claimcast.core.arrays import Floats


def compute_sample_crps(sorted_draws: Floats, observed: Floats | float) -> Floats:
    """Return the continuous ranked probability score of an empirical distribution, in the unit of `observed`.

    The score is E|X - observed| - E|X - X'| / 2. `sorted_draws` must be ascending along axis 0, and a matrix
    has one column for each element of `observed`.
    """
    draw_count = len(sorted_draws)
    rank_weights = 2 * np.arange(draw_count) + 1 - draw_count
    return np.abs(sorted_draws - observed).mean(axis=0) - rank_weights @ sorted_draws / draw_count**2
