"""Importance weights for posterior draws."""

import numpy as np

from claimcast.core.arrays import Floats


def compute_loo_weights(log_likelihood: Floats) -> Floats:
    """Return unnormalised leave-one-out weights from `log_likelihood`, of shape (draw, observation).

    The weights are inverse likelihoods, truncated at their mean times the square root of the draw count
    (Ionides 2008). That is sufficient for the mean of a bounded quantity.
    """
    weights = np.exp(log_likelihood.min(axis=0) - log_likelihood)
    return np.minimum(weights, weights.mean(axis=0) * np.sqrt(len(weights)))
