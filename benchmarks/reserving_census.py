"""The outcome of each model without Stan on every Schedule P paid triangle of 1988-1997, as of 1997."""

import re
import warnings
from collections import Counter

import numpy as np
from measure import print_table

import claimcast as cc

REPLICATES = 1000


def iterate_fits(paid):
    for name, model in {
        "Chain ladder": cc.ChainLadder(),
        "Mack": cc.Mack(),
        "Mack, exponential tail": cc.Mack(tail="exponential"),
        "Bornhuetter-Ferguson": cc.BornhuetterFerguson(0.7),
        "Cape Cod": cc.CapeCod(),
        "Tweedie, estimated power": cc.Tweedie("estimate"),
    }.items():
        yield name, model.fit(paid)
    for power in (1, 1.5, 2):
        fit = cc.Tweedie(power).fit(paid)
        yield f"Tweedie, power {power}", fit
        yield f"Tweedie, power {power}, bootstrap", fit.bootstrap(REPLICATES, seed=1)


def main():
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    paid = cc.read_schedule_p(panel="all").as_of(1997)
    counts, reasons = [], []
    for name, fit in iterate_fits(paid):
        totals, failures = fit.totals(), fit.failures()
        amounts = totals[["ultimate", "reserve", *(["sd"] if totals["sd"].notna().any() else [])]]
        finite = int(np.isfinite(amounts).all(axis=1).sum())
        counts.append((name, finite, len(failures), len(paid) + len(paid.rejected) - finite - len(failures)))
        reason_counts = Counter(re.sub(r"\d+", "N", reason.split(". ")[0]) for reason in failures["reason"])
        reasons += [(name, count, reason) for reason, count in reason_counts.most_common()]
    print_table(["Model", "Finite answer", "Failure", "Neither"], counts)
    print_table(["Model", "Triangles", "Reason"], reasons)


if __name__ == "__main__":
    main()
