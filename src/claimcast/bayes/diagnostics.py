"""The convergence checks that every Bayesian fit must pass."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from claimcast.core.arrays import Floats

MAX_R_HAT = 1.01
MIN_ESS = 400
MIN_EBFMI = 0.3


@dataclass(frozen=True)
class Diagnostics:
    """The worst value of each check, over all parameters and chains."""

    divergences: int
    treedepth_hits: int
    r_hat: float
    ess_bulk: float
    ess_tail: float
    ebfmi: float
    retries: int

    @classmethod
    def from_run(
        cls, convergence: Floats, stats: Mapping[str, Floats], max_treedepth: int, retries: int
    ) -> Diagnostics:
        """Summarise rows of R-hat, bulk ESS and tail ESS, and the sampler's `stats` by transition."""
        varying = convergence[~np.isnan(convergence).all(axis=1)]
        if not len(varying):
            varying = np.array([[np.inf, 0.0, 0.0]])
        r_hat, ess_bulk, ess_tail = varying.T
        energy = stats["energy"]
        with np.errstate(divide="ignore", invalid="ignore"):
            ebfmi = np.mean(np.diff(energy) ** 2, axis=1) / energy.var(axis=1)
        return cls(
            divergences=int(stats["diverging"].sum()),
            treedepth_hits=int((stats["tree_depth"] >= max_treedepth).sum()),
            r_hat=float(np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf).max()),
            ess_bulk=float(np.nan_to_num(ess_bulk).min()),
            ess_tail=float(np.nan_to_num(ess_tail).min()),
            ebfmi=float(np.nan_to_num(ebfmi).min()),
            retries=retries,
        )

    @classmethod
    def combine(cls, runs: Sequence[Diagnostics]) -> Diagnostics:
        """Return the total of each count over `runs`, and the worst of each other value."""
        return cls(
            divergences=sum(run.divergences for run in runs),
            treedepth_hits=sum(run.treedepth_hits for run in runs),
            r_hat=max(run.r_hat for run in runs),
            ess_bulk=min(run.ess_bulk for run in runs),
            ess_tail=min(run.ess_tail for run in runs),
            ebfmi=min(run.ebfmi for run in runs),
            retries=max(run.retries for run in runs),
        )

    def list_failed_checks(self) -> list[str]:
        """Return a phrase for each failed check, with its value and its limit."""
        checks = (
            (self.divergences > 0, f"{self.divergences} divergent transitions"),
            (self.r_hat > MAX_R_HAT, f"the chains disagree (R-hat {self.r_hat:.3f}, limit {MAX_R_HAT})"),
            (self.ess_bulk < MIN_ESS, f"too few effective draws ({self.ess_bulk:.0f}, {MIN_ESS} needed)"),
            (
                self.ess_tail < MIN_ESS,
                f"too few effective tail draws ({self.ess_tail:.0f}, {MIN_ESS} needed)",
            ),
            (self.treedepth_hits > 0, f"{self.treedepth_hits} transitions reached the tree depth limit"),
            (self.ebfmi < MIN_EBFMI, f"poor exploration (E-BFMI {self.ebfmi:.2f}, {MIN_EBFMI} needed)"),
        )
        return [description for has_failed, description in checks if has_failed]

    @property
    def converged(self) -> bool:
        return not self.list_failed_checks()

    @property
    def has_poor_mixing(self) -> bool:
        return self.r_hat > MAX_R_HAT or min(self.ess_bulk, self.ess_tail) < MIN_ESS

    @property
    def passes_if_doubled(self) -> bool:
        """Whether the same chains, twice as long, can be expected to pass."""
        doubled = replace(
            self, r_hat=(1 + self.r_hat) / 2, ess_bulk=2 * self.ess_bulk, ess_tail=2 * self.ess_tail
        )
        return doubled.converged

    def to_dict(self) -> dict[str, float]:
        """Return the entries of a report's `diagnostics`."""
        return {**asdict(self), "converged": self.converged}
