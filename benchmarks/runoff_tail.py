"""`tail="curve"` on real outcomes: triangles are cut at an age, and scored on what they paid after it.

    python benchmarks/runoff_tail.py [--exact]

The curve's constants were chosen on the standard panel. The long triangles of ../shared/data, where that
folder is present, are a check. An error is that of the mean, over the amount paid by the cut. By default the
method is approximate, and it takes about a minute.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from measure import print_table

import claimcast as cc

WORLD = Path(__file__).parents[2] / "shared" / "data" / "world_triangles.csv"


def truncate_ages(triangle, ages):
    line = triangle.timeline.head(len(triangle.origins), ages)
    arrays = {name: getattr(triangle, name)[:, :ages].copy() for name in ("cumulative", "incremental")}
    return replace(triangle, **arrays, incurred=None, timeline=line)


def build_panel_cases(as_of):
    """The triangles up to age 6, with all of their payments at ages 7 to 10 as the tail."""
    whole = cc.read_schedule_p()
    as_of_triangles = whole.as_of(as_of)
    observed = cc.Triangles(
        [truncate_ages(triangle, 6) for triangle in as_of_triangles.values()],
        segments=as_of_triangles.segments,
    )
    return [
        (observed, {group: whole[group].incremental[: len(observed[group].origins)] for group in observed})
    ]


def build_world_cases():
    """Up to age 10. Each origin that has gone further is scored up to its latest age."""
    paid = cc.read_triangles(WORLD, columns={"value": "cumulative_paid"})
    long = [item for item in paid.values() if len(item.ages) > 10]
    return [(cc.Triangles([truncate_ages(item, 10)]), {item.group: item.incremental}) for item in long]


def generate_outcomes(observed, actuals, **settings):
    """A row for each triangle and each part of its payments."""
    ages, last = len(next(iter(observed.values())).ages), next(iter(actuals.values())).shape[1]
    fit = cc.Runoff(tail="curve", to_age=last).fit(
        observed, seed=1, progress=False, pointwise=False, **settings
    )
    try:
        classical = cc.ChainLadder(tail="exponential").fit(observed).completed()
    except cc.FitError:
        classical = pd.DataFrame(columns=["group", "incremental"])
    for group, actual_cells in actuals.items():
        forecast, triangle = fit._forecasts[group], observed[group]
        later = np.isfinite(actual_cells) & ~np.pad(triangle.observed, ((0, 0), (0, last - ages)))
        cells = np.zeros((*actual_cells.shape, forecast.means.draw_count))
        for age, origins, amounts in (*forecast.simulate_ages(), *forecast.simulate_tail(last - ages)):
            cells[origins, age] = amounts
        exponential = (
            classical["incremental"][classical["group"] == group].to_numpy().reshape(len(actual_cells), -1)
        )
        exponential = (
            np.pad(exponential, ((0, 0), (0, last)))[:, :last] if exponential.size else np.nan * actual_cells
        )
        for part, scored in (("reserve", later), ("tail alone", later & (np.arange(last) >= ages))):
            draws, actual, unit = (
                cells[scored].sum(axis=0),
                actual_cells[scored].sum(),
                np.nansum(triangle.latest),
            )
            low, high = np.quantile(draws, [0.05, 0.95])
            errors = np.array([draws.mean(), exponential[scored].sum()], dtype=float) - actual
            yield part, low <= actual <= high, (draws < actual).mean(), *np.abs(errors) / unit


def generate_rows(name, cases, **settings):
    outcomes = [row for case in cases for row in generate_outcomes(*case, **settings)]
    table = pd.DataFrame(outcomes, columns=["part", "covered", "percentile", "curve", "exponential"])
    for part, item in table.groupby("part"):
        both = item.dropna()
        errors = (
            f"{both[method].mean():.4f} ({both[method].median():.4f})" for method in ("curve", "exponential")
        )
        yield [
            name,
            part,
            len(item),
            f"{item['covered'].mean():.2f}",
            f"{item['percentile'].median():.2f}",
            len(both),
            *errors,
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--exact", action="store_true")
    settings = {} if parser.parse_args().exact else {"method": "approximate"}
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    table = [
        row
        for year in (1997, 1993)
        for row in generate_rows(f"Panel as of {year}", build_panel_cases(year), **settings)
    ]
    if WORLD.exists():
        table += [
            row
            for row in generate_rows("Long triangles", build_world_cases(), **settings)
            if row[1] == "tail alone"
        ]
    errors = ["Error: mean (median)", "The exponential tail's"]
    print_table(
        ["Data", "Scored", "Triangles", "90% coverage", "Median percentile", "Compared", *errors], table
    )


if __name__ == "__main__":
    main()
