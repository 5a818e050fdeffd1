"""Both Bayesian inflation models on real portfolios: every run of five years, forecast two years on.

python benchmarks/medical_trend_scores.py [--full] [--jobs N]

MedicalTrend is run with three sets of priors, and "left out" scores each benefit with the set that does best
on the other five. Each fit has one short chain. --full runs the two default models at default settings.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from measure import print_table

import claimcast as cc

PORTFOLIOS = Path(__file__).resolve().parents[2] / "shared" / "data" / "health_portfolios.csv"
SIZES = ["2,000 and more", "500 to 1,999", "under 500", "the total"]
DEFAULT_MODELS = {"ProductInflation": cc.ProductInflation(), "default": cc.MedicalTrend()}
CANDIDATES = {
    "narrow": cc.MedicalTrend(
        inflation_prior=cc.Normal(0.03, 0.03),
        sigma_walk_prior=cc.LogNormal(-4, 0.8),
        sigma_lasting_prior=cc.LogNormal(-3.7, 0.8),
        sigma_passing_prior=cc.LogNormal(-4, 0.8),
    ),
    "default": cc.MedicalTrend(),
    "wide": cc.MedicalTrend(
        inflation_prior=cc.Normal(0.045, 0.04),
        sigma_walk_prior=cc.LogNormal(-3.6, 0.9),
        sigma_lasting_prior=cc.LogNormal(-3, 1.1),
    ),
}


def print_scores(outcomes):
    rows = []
    for model, group in outcomes.groupby("model", sort=False):
        off_centre, total = (group["percentile"] - 0.5).abs(), group["size"] == "the total"
        covered = [
            *(off_centre <= 0.4).groupby(group["size"]).mean()[SIZES],
            (off_centre[total] <= 0.475).mean(),
        ]
        crps = (f"{group['crps'][part].mean():.4f}" for part in (~total, total))
        rows.append([model, *(f"{share:.2f}" for share in covered), *crps])
    print_table(["Model", *SIZES, "95% covers the total", "CRPS", "CRPS of the total"], rows)


def print_benefits(outcomes):
    """Each cell holds ProductInflation's figure, and then MedicalTrend's."""
    rows = []
    for benefit, group in outcomes[outcomes["model"].isin(DEFAULT_MODELS)].groupby("benefit"):
        group = group.assign(covered=(group["percentile"] - 0.5).abs() <= 0.4)
        totals, products = (
            group[(group["size"] == "the total") == x].groupby("model") for x in (True, False)
        )
        cells = [
            " / ".join(f"{part[column].mean()[model]:.{digits}f}" for model in DEFAULT_MODELS)
            for column, digits in (("covered", 2), ("crps", 3))
            for part in (products, totals)
        ]
        rows.append([benefit, totals.size().iloc[0], *cells])
    print_table(["Benefit", "Runs", "80% covers: products", "the total", "CRPS: products", "the total"], rows)


def print_gain(outcomes):
    """Its standard error takes whole portfolios as independent, as a portfolio's runs overlap."""
    products = outcomes[outcomes["size"] != "the total"]
    paper, trend = (
        products[products["model"] == x].groupby("portfolio")["crps"].sum() for x in DEFAULT_MODELS
    )
    ratio = trend.sum() / paper.sum()
    error = (trend - ratio * paper).sem() / paper.mean()
    print(f"MedicalTrend's CRPS is {1 - ratio:.1%} lower, with a standard error of {100 * error:.1f} points.")


def select_leave_one_out(outcomes):
    products = outcomes[(outcomes["size"] != "the total") & outcomes["model"].isin(CANDIDATES)]
    for benefit in outcomes["benefit"].unique():
        best = products[products["benefit"] != benefit].groupby("model")["crps"].mean().idxmin()
        print(f"{benefit}: {best}")
        yield outcomes[(outcomes["benefit"] == benefit) & (outcomes["model"] == best)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    data = {
        name: rows.drop(columns="portfolio") for name, rows in pd.read_csv(PORTFOLIOS).groupby("portfolio")
    }
    models = DEFAULT_MODELS if options.full else DEFAULT_MODELS | CANDIDATES
    sampler = {} if options.full else {"chains": 1, "warmup": 100, "draws": 500}
    with ProcessPoolExecutor(options.jobs) as pool:
        backtest = cc.backtest_inflation(data, models, seed=1, executor=pool, **sampler)
    print(*backtest.warnings, sep="\n")  # short chains have too few draws to pass as converged
    outcomes = backtest.outcomes()
    outcomes["benefit"] = outcomes["portfolio"].str.rpartition("-")[0]
    if not options.full:
        selected = pd.concat(select_leave_one_out(outcomes)).assign(model="left out")
        outcomes = pd.concat([outcomes, selected], ignore_index=True)
    print_scores(outcomes)
    print_benefits(outcomes)
    print_gain(outcomes)


if __name__ == "__main__":
    main()
