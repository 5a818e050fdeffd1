"""Forecast error and coverage on portfolios simulated person by person, and so not from the fitted model.

Each has nine products. Five years are fitted, and the claims two years on are forecast.

python benchmarks/repricing_study.py [--portfolios 200] [--cover outpatient|inpatient] [--jobs N] [--trend]

--trend sets MedicalTrend beside the hierarchical model, both on one short chain.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from measure import print_table

import claimcast as cc

LAST_FITTED, PRICING_YEAR = 2022, 2024
COVERS = {  # how illness is simulated, and the rho and lam that an actuary would choose without the truth
    "outpatient": ({}, {"rho": 0.6, "lam": 0.25}),
    "inpatient": ({"chronic": 0.1, "persistence": 0.15, "tail": 1.8}, {"rho": 0.17, "lam": 0.05}),
}
SIZES = {
    "under 500": (0, 499),
    "500 to 1,999": (500, 1999),
    "2,000 and more": (2000, np.inf),
    "all": (0, np.inf),
}
CLASSICAL = {"separate lines": cc.SeparateLines(), "Rusam": cc.Rusam(), "pooled GLS": None}
ORACLE = "true levels known"


def run_portfolio(cover, seed, trend=False):
    """Return each method's forecast of one portfolio, beside the claim observed and the true level."""
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    illness, correlation = COVERS[cover]
    portfolio = cc.simulate_portfolio(years=7, last_year=PRICING_YEAR, seed=seed, **illness)
    sampler = {"chains": 1, "warmup": 150, "draws": 500, "pointwise": False} if trend else {}
    fit = cc.Repricing(cc.ProductInflation(**correlation)).fit(
        portfolio.records, portfolio.profile, as_of=LAST_FITTED, seed=seed, progress=False, **sampler
    )
    claims = normalise_claims(portfolio)
    observed = cc.read_experience(claims).as_of(LAST_FITTED)
    tables = {"hierarchical": fit.forecast()}
    if trend:
        model = cc.MedicalTrend() if cover == "outpatient" else cc.MedicalTrend(**correlation)
        tables["medical trend"] = model.fit(observed, seed=seed, progress=False, **sampler).forecast()
    tables |= {
        name: (model or cc.PooledGLS(**correlation)).fit(observed).forecast()
        for name, model in CLASSICAL.items()
    }
    tables[ORACLE] = compute_oracle_forecast(portfolio, claims)
    table = pd.concat(tables, names=["method", None]).reset_index("method")
    table = table.merge(claims).merge(portfolio.levels()[["product", "year", "level"]])
    return table.assign(portfolio=seed, converged=fit.converged, insured=table["exposure"].round())


def compute_oracle_forecast(portfolio, claims):
    """Return the linear forecast given every true level and the correlation, whose error is all random."""
    rows = []
    for product, group in portfolio.levels().merge(claims[["product", "year", "claim"]]).groupby("product"):
        years, level, sd, claim = group[["year", "level", "sd", "claim"]].to_numpy().T
        correlation = (1 - portfolio.lam) * portfolio.rho ** np.abs(years[:, None] - years) + portfolio.lam
        past = years <= LAST_FITTED
        weights = np.linalg.solve(correlation[np.ix_(past, past)], correlation[past, -1])
        rows.append((product, PRICING_YEAR, level[-1] + sd[-1] * weights @ ((claim - level) / sd)[past]))
    return pd.DataFrame(rows, columns=["product", "year", "mean"])


def normalise_claims(portfolio):
    """The outcome is computed here, independently of the code under test."""
    rows = portfolio.records.to_frame()
    by_sex = portfolio.profile.loc[rows["age"]]
    profile = np.where(rows["sex"] == "female", by_sex["female"], by_sex["male"])
    rows["weight"] = rows["exposure"] * profile
    sums = rows.groupby(["product", "year"], observed=True)[["exposure", "weight", "claims"]].sum()
    return (
        sums[["exposure"]]
        .assign(claim=sums["claims"] / sums["weight"])
        .reset_index()
        .astype({"product": str})
    )


def format_with_error(statistic, by_portfolio):
    """Format a percentage with its standard error, from resampling whole portfolios."""
    resamples = np.random.default_rng(0).integers(len(by_portfolio), size=(500, len(by_portfolio)))
    sd = np.std([statistic(by_portfolio.iloc[rows].mean()) for rows in resamples])
    return f"{100 * statistic(by_portfolio.mean()):.1f}% ± {100 * sd:.1f}"


def print_scores(table, title, forecast, outcome, prefix):
    table = table.assign(
        square=((table[forecast] - table[outcome]) / table["level"]) ** 2,
        covered=table[outcome].between(table[f"{prefix}lower"], table[f"{prefix}upper"]),
    )
    methods, rows = table.dropna(subset=forecast)["method"].unique(), []
    for size, limits in SIZES.items():
        group = table[table["insured"].between(*limits)]
        square, covered = (group.pivot_table(name, "portfolio", "method") for name in ("square", "covered"))
        rows.append(
            [
                size,
                *(f"{square[method].mean() ** 0.5:.1%}" for method in methods),
                format_with_error(
                    lambda mean: 1 - (mean["hierarchical"] / mean["separate lines"]) ** 0.5, square
                ),
                format_with_error(lambda mean: mean["hierarchical"], covered),
                f"{covered['separate lines'].mean():.1%}",
            ]
        )
        if "medical trend" in methods:
            loss = format_with_error(
                lambda mean: (mean["medical trend"] / mean["hierarchical"]) ** 0.5 - 1, square
            )
            rows[-1] += [loss, f"{covered['medical trend'].mean():.1%}"]
    last = ["Less error than separate lines", "80% interval covers", "That of separate lines"]
    print(f"Root mean squared error of {title}, relative to the true level\n")
    if "medical trend" in methods:
        last += ["Medical trend's error above the hierarchical", "Its 80% interval covers"]
    print_table(["Insured", *methods, *last], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=200)
    parser.add_argument("--cover", choices=COVERS, default="outpatient")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--trend", action="store_true")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        table = pd.concat(
            pool.map(partial(run_portfolio, options.cover, trend=options.trend), range(options.portfolios))
        )
    failed = table["portfolio"][~table["converged"]].nunique()
    print(f"{options.portfolios} simulated portfolios; {failed} fits did not converge, and are included.\n")
    print_scores(table, "the claim observed two years on", "mean", "claim", "")
    print_scores(table, "the trend as a forecast of the true level", "trend", "level", "trend_")


if __name__ == "__main__":
    main()
