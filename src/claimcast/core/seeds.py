"""Seeds and random streams that do not depend on the order of tasks or on the worker that runs them."""

import hashlib
import secrets

import numpy as np

from claimcast.core.validation import check_integer

MAX_SEED = 2**31 - 1  # the largest that every Stan interface takes


def resolve_seed(seed: int | None) -> int:
    """Return `seed`, or a new random seed if it is None."""
    if seed is None:
        return secrets.randbelow(MAX_SEED)
    return check_integer("seed", seed, at_least=0, at_most=MAX_SEED)


def derive_seed(seed: int, *purpose: object) -> int:
    """Return the seed for one `purpose`, such as a group or a block of replicates."""
    digest = hashlib.sha256(repr([str(part) for part in (seed, *purpose)]).encode()).digest()
    return int.from_bytes(digest[:8], "big") % MAX_SEED


def create_generator(seed: int, *purpose: object) -> np.random.Generator:
    """Return the random stream for one `purpose`. Changing those strings changes the draws."""
    return np.random.default_rng([seed, derive_seed(seed, *purpose)])
