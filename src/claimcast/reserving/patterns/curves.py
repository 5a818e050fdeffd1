"""Parametric patterns: growth curves for the share of the ultimate that is paid by an age."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.special import log_expit

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Choice, Number
from claimcast.reserving.future import get_age_step
from claimcast.reserving.patterns.tails import LUMPED_SHARE, MAX_TAIL_YEARS

CURVE_NAMES = {"loglogistic": "log-logistic", "weibull": "Weibull"}
CURVE_FORMULAS = {
    "loglogistic": "t^omega / (t^omega + theta^omega)",
    "weibull": "1 - exp(-(t / theta)^omega)",
}
LONG_TAIL_SHARE = 0.25
"""A curve that leaves more than this share of the ultimate unpaid at the last age gets a warning."""
AGE_IN_YEARS = Number(above=0, at_most=math.inf, unit="years")


def declare_curve() -> Any:
    """Return the field `curve` of a growth curve model."""
    help_text = "The growth curve. The log-logistic has the heavier tail."
    return parameter(Choice(*CURVE_NAMES), help_text, default="loglogistic", label="Curve")


def declare_to_age() -> Any:
    """Return the field `to_age` of a growth curve model."""
    return parameter(
        AGE_IN_YEARS,
        "The age to which reserves run, in years whatever the triangle's unit. It may be infinity (inf).",
        default=None,
        default_text="each triangle's last age",
        label="Tail",
        kw_only=True,
    )


def format_age(age: float) -> str:
    if math.isinf(age):
        return "infinity"
    return "an age of 1 year" if age == 1 else f"an age of {age:g} years"


def describe_curve_tail(to_age: float | None) -> str:
    if to_age is None:
        return "None: payments end at the last age."
    return f"The curve continues to {format_age(to_age)}. No data test it beyond the last age."


def check_to_age(to_age: float | None, triangles: Iterable[Triangle], hint: str = "") -> None:
    """Raise an InputError, which ends with `hint`, if `to_age` precedes the last age of a triangle."""
    last_age = max(triangle.age_years[-1] for triangle in triangles)
    if to_age is not None and to_age < last_age - 1e-9:
        raise InputError(
            t"{Option('to_age', to_age)} lies before the last age in the data, {last_age:g} years. "
            t"Give at least that.{hint}"
        )


def extend_ages(
    triangle: Triangle,
    to_age: float | None,
    compute_share_paid: Callable[[Floats], Floats],
    max_tail_years: float = MAX_TAIL_YEARS,
    lumped_share: float = LUMPED_SHARE,
) -> Floats:
    """Return the triangle's ages in years, then the tail's. The last step pays the rest up to `to_age`."""
    ages, step = triangle.age_years, get_age_step(triangle) / 12
    end_age = ages[-1] if to_age is None else to_age
    step_count = math.ceil(min(end_age - ages[-1], max_tail_years) / step - 1e-9)
    if step_count <= 0:
        return ages
    tail_ages = ages[-1] + step * np.arange(step_count)
    shares = compute_share_paid(np.append(tail_ages, end_age))
    remaining = shares[-1] - shares[:-1]
    return np.concatenate([ages, tail_ages[1:][remaining[1:] > lumped_share * remaining[0]], [end_age]])


def compute_log_growth(curve: str, age: Floats | float, omega: Floats, theta: Floats) -> Floats:
    """Return log G at `age` in years. It is 0 at an infinite age."""
    x = omega * np.log(age / theta)
    if curve == "loglogistic":
        return np.asarray(log_expit(x))
    # Beyond these limits G equals exp(x), or 1, to machine precision.
    return np.where(x < -40, x, np.log(-np.expm1(-np.exp(np.clip(x, -40, 40)))))
