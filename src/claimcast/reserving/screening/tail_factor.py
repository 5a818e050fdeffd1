"""The plausibility of a selected tail factor."""

from collections.abc import Iterator

from claimcast.core.findings import Finding

MIN_CHECKED_TAIL_FACTOR = 1.1
MAX_TAIL_LENGTH_RATIO = 5
"""A plausible tail pays at most a late age's share for this many times the number of ages in the data."""


def check_tail_factor(factor: float, late_age_share: float, age_count: int) -> Iterator[Finding]:
    """Yield a finding if `factor` is far above what the last ages suggest.

    `late_age_share` is the increment of one of the last ages, as a share of the ultimate.
    """
    if factor > MIN_CHECKED_TAIL_FACTOR and factor - 1 > late_age_share * MAX_TAIL_LENGTH_RATIO * age_count:
        yield Finding(
            "large-tail-factor",
            f"The tail factor {factor:g} adds {factor - 1:.0%} to every ultimate, though a late age adds "
            f"only {late_age_share:.2%}. Check it: a tail of 5% is 1.05.",
            parameter="tail",
        )
