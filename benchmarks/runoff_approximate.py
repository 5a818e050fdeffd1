"""How closely the approximate method follows the sampler, over every Schedule P triangle of 1988-1997.

    python benchmarks/runoff_approximate.py [--cache FOLDER] [--alone]

Triangles are pooled by line. The sampler runs two chains, which takes about ten minutes; with --cache its
draws are kept. --alone fits every sixth triangle by itself instead. The column "Chance" sets the approximate
method against itself with another seed, to show how much of a gap the draws explain.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import print_table

import claimcast as cc

DRAWS = {"chains": 2, "draws": 1000, "pointwise": False}
INACCURATE_CODE = "approximation-inaccurate"


def draw_reserves(model, paid, **settings):
    """Draws of each group's reserve, and the groups whose approximation is warned of."""
    fit = model.fit(paid, **DRAWS, **settings)
    draws = pd.DataFrame({group: fit.reserve_draws(group).sum(axis=1) for group in fit.totals()["group"]})
    warned = [
        group
        for group in draws
        if any(finding.code == INACCURATE_CODE for finding in fit._get_projection(group).findings)
    ]
    return draws, warned


def load_exact_draws(model, paid, path):
    if path and path.exists():
        return pd.read_csv(path)
    draws = draw_reserves(model, paid, seed=1)[0]
    if path:
        draws.to_csv(path, index=False)
    return draws


def compute_gaps(draws, exact):
    """By group. A shift is in the sds that the sampler's 90% range implies, which no one draw sets."""
    approximated, reference = (
        table.quantile([0.05, 0.5, 0.95, 0.995]).to_numpy() for table in (draws[exact.columns], exact)
    )
    width = reference[2] - reference[0]
    with np.errstate(all="ignore"):
        columns = {
            "Shift of the median, in sds": (approximated[1] - reference[1]) / (width / 3.29),
            "Mean, ratio": draws[exact.columns].mean() / exact.mean(),
            "Width of the 90% range, ratio": (approximated[2] - approximated[0]) / width,
            "99.5% quantile less the median, ratio": (approximated[3] - approximated[1])
            / (reference[3] - reference[1]),
        }
    return pd.DataFrame(columns, index=exact.columns)[width > 0]


def format_quantiles(values):
    return "{1:.2f} ({0:.2f} to {2:.2f})".format(*values.quantile([0.05, 0.5, 0.95]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--alone", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    triangles, model = cc.read_schedule_p(panel="all").as_of(1997), cc.Runoff(alone=arguments.alone)
    selected = list(triangles)[:: 6 if arguments.alone else 1]
    differences, seed_differences, warned = [], [], []
    for line in dict.fromkeys(triangles.segments.values()):
        paid = triangles.select(group for group in selected if triangles.segments[group] == line)
        exact = load_exact_draws(
            model, paid, arguments.cache and arguments.cache / f"{line}{'_alone' if model.alone else ''}.csv"
        )
        (draws, flagged), (other, _) = (
            draw_reserves(model, paid, seed=seed, method="approximate") for seed in (1, 2)
        )
        differences.append(compute_gaps(draws, exact))
        seed_differences.append(compute_gaps(draws, other))
        warned += flagged
    differences, seed_differences = pd.concat(differences), pd.concat(seed_differences)
    flagged = differences.index.isin(warned)
    print(f"{len(selected)} triangles, of which {len(differences)} have a range. Median (5% to 95%):\n")
    print_table(
        ["", f"No warning ({(~flagged).sum()})", "Chance", f"Warned ({flagged.sum()})"],
        [
            [
                name,
                format_quantiles(differences[name][~flagged]),
                format_quantiles(seed_differences[name].drop(warned, errors="ignore")),
                format_quantiles(differences[name][flagged]),
            ]
            for name in differences
        ],
    )


if __name__ == "__main__":
    main()
