"""Coverage of the price basis by age, with an estimated profile, on portfolios simulated person by person.

Five years are fitted, and the price two years on is compared with the true level times the true profile. The
products share one inflation rate and take no shocks, so that the quick pooled model suits them.

python benchmarks/profile_coverage.py [--portfolios 200] [--scale 1] [--first-seed 0]
"""

import argparse
import warnings

import pandas as pd

import claimcast as cc

LAST_FITTED, PRICING_YEAR = 2022, 2024
SIZES = (1200, 600, 300, 150, 80)
AGES = (25, 40, 60, 80)
SAMPLER = {"chains": 1, "warmup": 150, "draws": 400, "pointwise": False, "progress": False}


def score_portfolio(seed, scale):
    """Return by product and age if the 80% band holds the truth, with and without the profile's error."""
    sizes = [scale * size for size in SIZES]
    portfolio = cc.simulate_portfolio(
        sizes, years=7, last_year=PRICING_YEAR, inflation_spread=0, shock=0, seed=seed
    )
    model = cc.Repricing(cc.ProductInflation("pooled"))
    fit = model.fit(portfolio.records, as_of=LAST_FITTED, seed=seed, **SAMPLER)
    basis = fit.price_basis().query("age in @AGES").merge(portfolio.levels()[["product", "year", "level"]])
    truth = basis["level"] * basis["age"].map(portfolio.profile.mean(axis=1))  # half are women at every age
    forecast = fit.forecast().set_index("product").loc[basis["product"]].set_axis(basis.index)
    level_truth = truth * forecast["trend"] / basis["trend"]
    return basis[["age"]].assign(
        portfolio=seed,
        coverage=truth.between(basis["trend_lower"], basis["trend_upper"]),
        exact_profile=level_truth.between(forecast["trend_lower"], forecast["trend_upper"]),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=200)
    parser.add_argument("--scale", type=int, default=1, help="A factor on the number of insured.")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    tables = []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.portfolios):
        try:
            tables.append(score_portfolio(seed, arguments.scale))
        except cc.FitError as error:
            print(f"Portfolio {seed} has no fit: {error}")
    by_age = pd.concat(tables).groupby(["age", "portfolio"]).mean().groupby("age")
    table = by_age.mean().assign(standard_error=by_age["coverage"].sem(), portfolios=by_age.size())
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
