"""MedicalTrend on simulated portfolios with an event that is declared, and with an outlier that is not.

python benchmarks/medical_trend_events.py [--portfolios 60]

The shared case files, if they are there, are fitted at the default settings. The others get one short chain.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import print_table

import claimcast as cc

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases" / "health"
SHORT_CHAIN = {"chains": 1, "warmup": 100, "draws": 400}
INSURED = np.array([20_000, 8000, 3000, 1000, 300, 100])
LEVELS = np.array([1500, 1300, 1700, 1400, 1600, 1500])
NOISE = 1.5  # the sd of one person's claims over their mean
COVID = {"disrupted": (2020, 2021)}
EVENTS = {  # by the name of its case file: years, growth, what is declared
    "clean": (range(2018, 2023), 0.03, {}),
    "covid_first": (range(2020, 2025), 0.03, COVID),
    "covid_last": (range(2017, 2022), 0.03, COVID),
    "benefit": (range(2018, 2023), 0.03, {"benefit_changes": {"P1": 2021}}),
    "exp10": (range(2013, 2023), 0.1, {}),
    "outlier": (range(2018, 2023), 0.03, {}),
}


def simulate_event(event, seed):
    years, growth, declared = EVENTS[event]
    years, rng = np.array(years), np.random.default_rng(seed)
    correlation = 0.75 * 0.6 ** np.abs(years[:, None] - years) + 0.25
    errors = rng.multivariate_normal(np.zeros(len(years)), correlation, 6) * NOISE / np.sqrt(INSURED)[:, None]
    claims = LEVELS[:, None] * (1 + growth) ** (years - years[0]) * (1 + errors)
    if "disrupted" in declared:
        claims *= 1 - 0.12 * (years == 2020) - 0.06 * (years == 2021)
    if "benefit_changes" in declared:
        claims[0, years >= 2021] *= 1.2
    if event == "outlier":
        claims[3, -1] *= 2
    rows = pd.MultiIndex.from_product([[f"P{n}" for n in range(1, 7)], years], names=["product", "year"])
    return pd.DataFrame({"exposure": INSURED.repeat(len(years)), "claim": claims.ravel()}, rows).reset_index()


def measure_event(event, claims, seed, **sampler):
    """Return the errors of both models' inflation, P1's true level and its 90% interval, and P4's prices."""
    years, growth, declared = EVENTS[event]
    level = LEVELS[0] * (1 + growth) ** (len(years) + 1) * (1.2 if "benefit_changes" in declared else 1)
    result = {"event": event, "seed": seed, "level": level}
    for prefix, model in (("paper_", cc.ProductInflation()), ("", cc.MedicalTrend(**declared))):
        fit = model.fit(claims, seed=seed, pointwise=False, progress=False, **sampler)
        forecast = fit.forecast(interval=0.9).set_index("product")
        lower, upper = forecast.loc["P1", ["trend_lower", "trend_upper"]]
        result[f"{prefix}error"] = 100 * (fit.summary().set_index("parameter")["mean"]["inflation"] - growth)
        result[f"{prefix}covered"] = lower < level < upper
        result[f"{prefix}price"] = forecast["mean"]["P4"]
    return result | {"lower": lower, "upper": upper, "trend": forecast["trend"]["P1"]}


def print_outlier(table):
    for model, column in (("MedicalTrend", "price"), ("ProductInflation", "paper_price")):
        prices = table.pivot_table(column, "seed", "event")
        changes = prices["outlier"] / prices["clean"] - 1
        print(
            f"{model}: a doubled last claim changes P4's price by {changes.mean():+.1%}, at most by "
            f"{changes.abs().max():.1%}, and by under 20% in {(changes.abs() < 0.2).sum()} of {len(changes)}."
        )
    print()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=60)
    seeds = range(parser.parse_args().portfolios)
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    if CASES.exists():
        files = pd.DataFrame(measure_event(event, CASES / f"{event}.csv", 1) for event in EVENTS)
        rows = [
            (x.event, f"{x.error:+.2f}", f"{x.level:,.0f}", f"{x.lower:,.0f} to {x.upper:,.0f}")
            for x in files.itertuples()
        ]
        print_table(("File", "Error of inflation (points)", "P1's true level", "90% interval"), rows)
        print_outlier(files)
    table = pd.DataFrame(
        measure_event(x, simulate_event(x, seed), seed, **SHORT_CHAIN) for x in EVENTS for seed in seeds
    )
    rows = [
        (
            event,
            f"{group['error'].mean():+.2f} ± {group['error'].std():.2f}",
            (group["error"].abs() < 1).sum(),
            group["covered"].sum(),
            f"{(group['trend'] / group['level'] - 1).mean():+.1%}",
            f"{((group['upper'] - group['lower']) / group['level']).mean() / 2:.1%}",
            f"{group['paper_error'].mean():+.2f}",
            group["paper_covered"].sum(),
        )
        for event, group in table.groupby("event", sort=False)
    ]
    header = ("Error of inflation (mean ± sd)", "Within a point", "90% holds P1's level", "Its bias")
    print_table(("Event", *header, "Half its width", "ProductInflation: error", "Holds the level"), rows)
    print_outlier(table)


if __name__ == "__main__":
    main()
