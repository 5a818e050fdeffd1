"""AgeTrend on real data: errors and coverage, from windows of three, five and ten years."""

import argparse
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from measure import print_table

import claimcast as cc

HORIZON = 2


def load_tables(directory):
    """Return each data set's tables, and the first year in which a window ends."""
    german = cc.read_age_period(directory / "bafin_inpatient.csv", exposure=directory / "bafin_exposure.csv")
    parts = pd.read_csv(directory / "dutch_costs_by_age.csv").groupby(["benefit", "sex"])
    dutch = [cc.read_age_period(part.drop(columns=["benefit", "sex"])) for _, part in parts]
    return {"BaFin": ([german.select(ages=(21, 80))], 1997), "Dutch": (dutch, 2015)}


@cache
def fit_window(model, table, last, length):
    settings = {"pointwise": False} if model.abilities.sampling else {}
    return model.fit(table.select(years=(last - length + 1, last)), seed=last, progress=False, **settings)


def score_window(model, table, last, length, horizon):
    """Return one window's errors, and the coverage of its ages and of its total, without and with noise."""
    fit = fit_window(model, table, last, length)
    column = last + horizon - table.years[0]
    actual, insured = table.values[:, column], table.exposure[:, column]
    result = {"converged": fit.converged, "warned": bool(fit.warnings)}
    for noise in (False, True):
        if model.abilities.sampling:
            cells, total = (
                fit.forecast(horizon, noise=noise),
                fit.total(horizon, exposure=insured, noise=noise),
            )
        else:
            simulation = fit.bootstrap(1000, horizon=horizon, seed=last, noise=noise, progress=False)
            cells, total = simulation.forecast(), simulation.total(exposure=insured)
        cells, total = cells.tail(len(actual)), total.iloc[-1]
        result[f"ages {noise}"] = ((cells["lower"] <= actual) & (actual <= cells["upper"])).mean()
        result[f"total {noise}"] = total["lower"] <= insured @ actual <= total["upper"]
    errors = np.abs(cells["value"] - actual)
    return result | {"error": errors.mean(), "relative": (errors / actual).mean()}


def build_row(data, name, model, length=3, horizon=HORIZON):
    result = pd.DataFrame(
        score_window(model, table, last, length, horizon)
        for table in data[0]
        for last in range(max(data[1], table.years[0] + length - 1), table.years[-1] - horizon + 1)
    )
    mean = result.mean()
    shares = (f"{mean[column]:.1%}" for column in ("relative", "ages False", "ages True", "total False"))
    return (
        name,
        length,
        horizon,
        len(result),
        f"{mean['error']:.1f}",
        *shares,
        *result[["converged", "warned"]].sum(),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with the BaFin and Dutch files")
    parser.add_argument("--brief", action="store_true", help="only three years, and the default priors")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    models = {"AgeTrend": cc.AgeTrend(), "Rusam": cc.ClassicalRusam()}
    level = cc.AgeTrend(drift_prior=cc.Normal(0, 0.02))
    header = ["Model", "Years", "Horizon", "Windows", "MAE", "Relative", "Ages covered", "With `noise`"]
    for title, data in load_tables(arguments.data).items():
        rows = [build_row(data, *model) for model in models.items()]
        if not arguments.brief:
            rows.append(build_row(data, "AgeTrend, prior drift 0%", level))
            rows += [build_row(data, *model, length) for length in (5, 10) for model in models.items()]
            horizons = (5, 10) if title == "BaFin" else (5,)  # the Dutch years are too few for ten
            rows += [
                build_row(data, *model, horizon=horizon_years)
                for horizon_years in horizons
                for model in models.items()
            ]
        print(title)
        print_table([*header, "Totals covered", "Converged", "Warned"], rows)


if __name__ == "__main__":
    main()
