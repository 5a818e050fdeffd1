"""The run-off model on data unlike its priors': other countries, quarters and months, three periods ahead.

    python benchmarks/runoff_abroad.py [--exact]

These are checks: nothing was tuned on them. They need the folder ../shared/data. Each triangle is fitted
alone at several cuts, each three periods before the next. By default the method is approximate.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from measure import print_table

import claimcast as cc

DATA = Path(__file__).parents[2] / "shared" / "data"
HORIZON, MIN_ORIGIN_COUNT = 3, 6
FILES = {
    "world_triangles": ({"columns": {"value": "cumulative_paid"}}, 3),
    "czech_quarterly": ({}, 4),
    "us_medical_monthly": ({}, 7),
}


def generate_outcomes(paid, cuts, **settings):
    models = {"Run-off": cc.Runoff(), "Mack": cc.Mack()}
    for triangle in paid.values():
        for origin in triangle.origins[MIN_ORIGIN_COUNT - 1 :][-1 - HORIZON :: -HORIZON][:cuts]:
            result = cc.backtest(
                models, triangle, origin, horizon=HORIZON, seed=1, progress=False, **settings
            )
            yield result.outcomes().assign(cut=origin)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--exact", action="store_true")
    settings = {} if parser.parse_args().exact else {"method": "approximate", "draws": 250}
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    rows = []
    for name, (read_options, cuts) in FILES.items():
        table = pd.concat(
            generate_outcomes(cc.read_triangles(DATA / f"{name}.csv", **read_options), cuts, **settings)
        )
        for model, scored in table.dropna(subset="percentile").groupby("model", sort=False):
            ratios, covered = scored["actual"] / scored["expected"], scored["percentile"].between(0.05, 0.95)
            figures = (covered.mean(), ratios.median(), (ratios - 1).abs().median())
            rows.append([name, model, len(scored), *(f"{figure:.2f}" for figure in figures)])
    print_table(
        ["Data", "Model", "Outcomes", "90% coverage", "Actual over expected", "Its distance from 1"], rows
    )


if __name__ == "__main__":
    main()
