"""Findings about an estimated error structure."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding
from claimcast.core.messages import Option
from claimcast.health.error_structure.estimates import POWER_RANGE
from claimcast.report.table_format import format_amount

MAX_VARIANCE_SHARE = 0.25  # of the ten largest claims
MAX_CORRELATION_SD = 0.15  # of rho or lam; above it, a preset is more informative


def check_largest_claims(ten_largest: pd.DataFrame) -> Iterator[Finding]:
    claims, share = ten_largest["claims"], ten_largest["variance_share"].sum()
    if share > MAX_VARIANCE_SHARE:
        yield Finding(
            "large-claims-dominate",
            t"The ten largest yearly claims, from {format_amount(claims.min())} to "
            t"{format_amount(claims.max())}, make {share:.0%} of the variance, above the limit of "
            t"{MAX_VARIANCE_SHARE:.0%}. The error structure rests on a few persons, and its intervals are "
            t"too narrow. Consider {Option('cap')} or {Option('drop')}.",
        )


def check_estimates(
    estimates: Mapping[str, float], replicates: Mapping[str, Floats], iota_range: tuple[float, float]
) -> Iterator[Finding]:
    correlation_sd = max(replicates["rho"].std(), replicates["lam"].std())
    if correlation_sd > MAX_CORRELATION_SD:
        yield Finding(
            "correlation-weakly-identified",
            t"These records barely distinguish rho from lam: the larger sd is {correlation_sd:.2f}, above "
            t"the limit of {MAX_CORRELATION_SD}. That needs many persons over many years. Carry the "
            t"uncertainty with {Option('uncertain_correlation', True)}, or use a preset.",
        )
    if np.isclose(estimates["iota"], iota_range).any():
        yield Finding(
            "iota-at-bound",
            f"The sd per person does not grow linearly: iota is at its bound of {estimates['iota']:.3f}.",
        )
    if np.isclose(estimates["power"], POWER_RANGE).any():
        yield Finding(
            "variance-power-at-bound",
            f"These records give no variance power: {estimates['power']:g} is the bound of its search. "
            "Their levels differ too little, or a large claim determines it. No forecast uses it.",
        )
