"""Reverse sensitivity: how far one assumption must move to change the answer by a given fraction."""

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

from claimcast.bayes.priors import Prior
from claimcast.bayes.sensitivity.perturbations import scale_value, shift_prior, widen_prior
from claimcast.core.errors import ClaimcastError, InputError

MAX_REFINEMENTS = 6
RELATIVE_TOLERANCE = 0.05
"""Relative to the target change. A larger Monte Carlo error widens it, up to `MAX_RELATIVE_TOLERANCE`."""
MAX_RELATIVE_TOLERANCE = 0.2
STEP_FROM_ZERO = 0.01
"""The first step of a number that is 0, and so has no scale."""
MIN_INTERPOLATION_WEIGHT = 0.15
MAX_INTERPOLATION_WEIGHT = 0.85


class SearchPath(NamedTuple):
    """One direction in which an assumption can move."""

    direction: str
    distances: tuple[float, ...]
    """The distances to try, in ascending order."""
    get_value: Callable[[float], Any]
    describe_move: Callable[[float], str]


class Evaluation(NamedTuple):
    """The largest change of the answer at one distance."""

    distance: float
    label: str | None
    change: float
    error: float


def build_search_paths(name: str, initial_value: object) -> list[SearchPath]:
    """Return the directions in which the argument `name` can move from `initial_value`."""
    if isinstance(initial_value, Prior):
        return [path for sign in (-1, 1) for path in _generate_prior_paths(initial_value, sign)]
    if not isinstance(initial_value, Real) or isinstance(initial_value, bool):
        raise InputError(f"{name} is {initial_value!r}. Name an argument that is a prior or a number.")
    return [_build_number_path(float(initial_value), sign) for sign in (-1, 1)]


def _generate_prior_paths(prior: Prior, sign: int) -> Iterator[SearchPath]:
    yield SearchPath(
        "higher" if sign > 0 else "lower",
        (2, 8, 32),
        lambda distance: shift_prior(prior, sign * distance),
        lambda distance: f"{sign * distance:+.3g} spreads",
    )
    yield SearchPath(
        "wider" if sign > 0 else "narrower",
        (2, 5),
        lambda distance: widen_prior(prior, 2 ** (sign * distance)),
        lambda distance: f"{2 ** (sign * distance):.3g} times",
    )


def _build_number_path(number: float, sign: int) -> SearchPath:
    direction = "higher" if sign > 0 else "lower"
    if number == 0:
        step = sign * STEP_FROM_ZERO
        return SearchPath(
            direction,
            (1, 4, 16, 64),
            lambda distance: step * distance,
            lambda distance: f"{step * distance:+.3g}",
        )
    exponent_sign = math.copysign(1, sign * number)
    return SearchPath(
        direction,
        (1, 3, 5),
        lambda distance: scale_value(number, 2 ** (exponent_sign * distance)),
        lambda distance: f"{2 ** (exponent_sign * distance):.3g} times",
    )


def find_tipping_point(
    path: SearchPath, evaluate: Callable[[float], Evaluation], target: float
) -> tuple[Evaluation, str]:
    """Return the evaluation whose change is nearest to `target`, and the outcome of the search.

    The search steps outwards until it brackets `target`, and then interpolates. If the model rejects a value
    or its fit fails, the search bisects the interval below that distance.
    """
    below, above = Evaluation(0, None, 0, 0), None
    failed_distance, failure = math.inf, ""
    remaining_distances = list(path.distances)
    for _ in range(len(path.distances) + MAX_REFINEMENTS):
        if above and above.distance < failed_distance:
            weight = (target - abs(below.change)) / (abs(above.change) - abs(below.change))
            weight = min(max(weight, MIN_INTERPOLATION_WEIGHT), MAX_INTERPOLATION_WEIGHT)
            distance = below.distance + (above.distance - below.distance) * weight
        elif failure:
            distance = (below.distance + failed_distance) / 2
        elif remaining_distances:
            distance = remaining_distances.pop(0)
        else:
            break
        try:
            evaluation = evaluate(distance)
        except ClaimcastError as error:
            failed_distance, failure = distance, str(error)
            continue
        tolerance = max(RELATIVE_TOLERANCE * target, min(evaluation.error, MAX_RELATIVE_TOLERANCE * target))
        if abs(abs(evaluation.change) - target) <= tolerance:
            return evaluation, "reached"
        if abs(evaluation.change) < target:
            below = evaluation
        else:
            above = evaluation
    if above is None:
        return below, f"not reached. Further out: {failure}" if failure else "not reached"
    outcome = f"passed. At {path.describe_move(below.distance)} the change is {below.change:+.1%}."
    return above, f"{outcome} In between: {failure}" if failed_distance < above.distance else outcome
