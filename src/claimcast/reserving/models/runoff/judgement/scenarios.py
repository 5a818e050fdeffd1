"""The variations of the judgement in the standard sensitivity study."""

from collections.abc import Mapping
from typing import Any

from claimcast.bayes.judgement import get_mean_and_sd
from claimcast.bayes.priors import Normal
from claimcast.reserving.models.runoff.judgement.spec import MAX_TAIL_FACTOR, JudgementSpec, get_judgements

_OMITTED_PARAMETERS = {
    "tail": ("tail", "to_age"),
    "plan": ("loss_ratio",),
    "benchmark": ("benchmark_factors", "benchmark_shares", "benchmark_strength"),
    "inflation index": ("inflation_index", "future_inflation"),
    "extra inflation": ("extra_inflation",),
    "one-off": ("one_off",),
}
_SHIFTED_PARAMETERS = {
    "tail": "tail",
    "plan": "loss_ratio",
    "future inflation": "future_inflation",
    "extra inflation": "extra_inflation",
}
# Just inside the bounds of the value types, so that a shifted value is valid
_MAX_TAIL_SD_RATIO = 2.9
_MIN_RATE, _MAX_RATE = -0.49, 0.99


def build_judgement_scenarios(spec: JudgementSpec) -> dict[str, dict[str, Any]]:
    """Return the changed fields by scenario: each judgement omitted, and each value lower and higher."""
    judgements = get_judgements(spec)
    scenarios: dict[str, dict[str, Any]] = {}
    for label, names in _OMITTED_PARAMETERS.items():
        if judgements.keys() & set(names):
            scenarios[f"without the {label}"] = dict.fromkeys(names)
    for label, name in _SHIFTED_PARAMETERS.items():
        if name not in judgements:
            continue
        for direction, sign in (("lower", -1), ("higher", 1)):
            shifted = _shift_value(name, judgements[name], sign)
            if shifted != judgements[name]:
                scenarios[f"{direction} {label}"] = {name: shifted}
    return scenarios


def _shift_value(name: str, value: Any, sign: int) -> Any:
    """Shift by the sd, or if there is none by half a tail, a tenth of a plan or one point of inflation."""
    if isinstance(value, Mapping):
        return {key: _shift_value(name, item, sign) for key, item in value.items()}
    if isinstance(value, str):
        return value
    mean, sd = get_mean_and_sd(value)
    if name == "tail":
        shifted = min(mean + sign * min(sd or mean, (mean - 1) / 2), MAX_TAIL_FACTOR)
        sd = min(sd, _MAX_TAIL_SD_RATIO * (shifted - 1))
    elif name == "loss_ratio":
        shifted = mean + sign * min(sd or mean / 10, mean / 2)
    else:
        shifted = min(max(mean + sign * (sd or 0.01), _MIN_RATE), _MAX_RATE)
    return Normal(round(shifted, 12), sd) if sd else round(shifted, 12)
