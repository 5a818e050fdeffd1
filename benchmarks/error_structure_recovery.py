"""Does the bootstrap of persons recover the true rho, lam and iota within its stated uncertainty?

python benchmarks/error_structure_recovery.py [PORTFOLIOS]
"""

import sys
import warnings

import pandas as pd
from measure import print_table

import claimcast as cc

SETTINGS = {
    "13,000 insured, 5 years": {},
    "2,600 insured, 5 years": {"insured": [1500, 800, 300]},
    "10,000 insured, 10 years": {"insured": [10_000], "years": 10},
    "13,000 insured, little persistence": {"chronic": 0.1, "persistence": 0.15},
    "13,000 insured, very heavy tail": {"tail": 1.8},
}


def estimate_portfolio(settings, seed):
    portfolio = cc.simulate_portfolio(**settings, seed=seed)
    fit = cc.ErrorStructure(replicates=300).fit(
        portfolio.records, portfolio.profile, seed=seed, progress=False
    )
    table = fit.summary()
    return table.assign(truth=[getattr(portfolio, name) for name in table["parameter"]])


def main(portfolios=200):
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    rows = []
    for name, settings in SETTINGS.items():
        table = pd.concat(estimate_portfolio(settings, seed) for seed in range(portfolios))
        for parameter, group in table.groupby("parameter", sort=False):
            error = group["estimate"] - group["truth"]
            figures = [group["truth"].mean(), error.mean(), error.std(), (group["sd"] ** 2).mean() ** 0.5]
            shares = [group["truth"].between(group["lower"], group["upper"]), error.abs() < 2 * group["sd"]]
            rows.append(
                [name, parameter, *(f"{x:.3f}" for x in figures), *(f"{x.mean():.0%}" for x in shares)]
            )
    header = ["True", "Bias", "Real sd", "Stated sd", "80% interval covers", "Within 2 sd"]
    print_table([f"{portfolios} simulated portfolios of", "Parameter", *header], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
