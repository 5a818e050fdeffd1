"""An actuary's judgement of one figure: a number is certain, and a normal prior is uncertain."""

from collections.abc import Iterator

from claimcast.bayes.priors import Normal
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.messages import Option

Judgement = float | Normal

MIN_RATE_GAP = 0.1
"""The smallest gap between a future and a past yearly rate that is reported."""


def parse_judgement_text(text: str) -> Judgement:
    """Parse `VALUE` or `VALUE~SD`. Both may be percentages, as in `4%~1%`."""
    parts = [part.strip() for part in text.split("~")]
    if len({part.endswith("%") for part in parts}) > 1:
        raise InputError(f"{text!r} mixes a percentage with a plain number. Write both alike.")
    try:
        value, *sd = (float(part[:-1]) / 100 if part.endswith("%") else float(part) for part in parts)
        return value if sd in ([], [0]) else Normal(value, *sd)
    except ValueError, TypeError:
        raise InputError(
            f"{text!r} is not of the form VALUE or VALUE~SD, such as 1.05~0.02. The decimal mark is a point."
        ) from None


def get_mean_and_sd(judgement: Judgement) -> tuple[float, float]:
    return (judgement.mean, judgement.sd) if isinstance(judgement, Normal) else (judgement, 0.0)


def format_judgement(judgement: Judgement, *, percent: bool = False) -> str:
    """Return text such as "1.05 (sd 0.02)" or "4% (taken as certain)"."""
    mean, sd = (f"{100 * x:.4g}%" if percent else f"{x:,.6g}" for x in get_mean_and_sd(judgement))
    return f"{mean} (sd {sd})" if isinstance(judgement, Normal) else f"{mean} (taken as certain)"


def check_future_rate(
    name: str, judgement: Judgement | None, past_rate: float, source: str
) -> Iterator[Finding]:
    """Yield a finding if the future rate in parameter `name` is so unlike `past_rate` that it looks mistyped.

    No observation can contradict a future rate, and the forecast follows it. `source` says where `past_rate`
    was estimated, such as "the claims".
    """
    if judgement is None:
        return
    rate, _ = get_mean_and_sd(judgement)
    if abs(rate - past_rate) > max(MIN_RATE_GAP, abs(past_rate)):
        yield Finding(
            "future-rate-implausible",
            t"{Option(name)} is {rate:+.1%} a year, against {past_rate:+.1%} so far in {source}, and the "
            t"forecast follows it. Check that it is a fraction, such as 0.04 for 4%.",
        )
