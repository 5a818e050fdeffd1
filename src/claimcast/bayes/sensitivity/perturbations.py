"""Changes to a prior or a number, for scenarios that start from the user's model."""

import math
from dataclasses import replace
from typing import Any

from scipy.special import expit, logit

from claimcast.bayes.priors import Beta, LogNormal, Normal, Prior, Uniform


def scale_value[Value: Prior | float](value: Value, factor: float) -> Value:
    """Return a number times `factor`, or the prior of a parameter times `factor`."""
    match value:
        case LogNormal():
            return _replace_rounded(value, log_mean=value.log_mean + math.log(factor))
        case Uniform():
            return _replace_rounded(value, lower=value.lower * factor, upper=value.upper * factor)
        case Beta():
            raise TypeError("A beta prior cannot be scaled. Use shift_prior.")
        case Prior():
            names = _get_location_scale_fields(value)
            return _replace_rounded(value, **{name: getattr(value, name) * factor for name in names})
    return _round_decimal(value * factor)  # type: ignore[return-value]


def shift_prior[Value: Prior | float](prior: Value, distance: float) -> Value:
    """Return `prior` moved by `distance` times its sd or scale. A beta prior moves on the logit scale."""
    if isinstance(prior, Uniform):
        step = distance * (prior.upper - prior.lower) / math.sqrt(12)
        return _replace_rounded(prior, lower=prior.lower + step, upper=prior.upper + step)
    if isinstance(prior, Beta):
        mean = float(expit(logit(prior.mean) + distance * prior.sd / (prior.mean * (1 - prior.mean))))
        return _replace_rounded(prior, a=mean * (prior.a + prior.b), b=(1 - mean) * (prior.a + prior.b))
    location, scale = _get_location_scale_fields(prior)
    shifted = round(getattr(prior, location) + distance * getattr(prior, scale), 14)
    return _replace_rounded(prior, **{location: shifted})


def widen_prior[Value: Prior | float](prior: Value, factor: float) -> Value:
    """Return `prior` with the same location, and about `factor` times its scale."""
    if isinstance(prior, Uniform):
        step = (factor - 1) * (prior.upper - prior.lower) / 2
        return _replace_rounded(prior, lower=prior.lower - step, upper=prior.upper + step)
    if isinstance(prior, Beta):
        return _replace_rounded(prior, a=prior.a / factor**2, b=prior.b / factor**2)
    _, scale = _get_location_scale_fields(prior)
    return _replace_rounded(prior, **{scale: getattr(prior, scale) * factor})


def _get_location_scale_fields(prior: object) -> tuple[str, str]:
    if isinstance(prior, LogNormal):
        return "log_mean", "log_sd"
    return ("mean", "sd") if isinstance(prior, Normal) else ("location", "scale")


def _replace_rounded(prior: Any, **numbers: float) -> Any:
    return replace(prior, **{name: _round_decimal(number) for name, number in numbers.items()})


def _round_decimal(number: float) -> float:
    """Remove floating-point error, so that 0.03 + 0.02 is the 0.05 that a user would type."""
    return float(f"{number:.12g}")
