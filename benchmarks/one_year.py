"""The one-year view against real losses and against refits.

python benchmarks/one_year.py panel    # coverage on the standard panel as of 1997
python benchmarks/one_year.py refits   # the update against exact refits on simulated diagonals
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from measure import print_table
from reserving_draws import build_genins
from scipy.stats import kstest

import claimcast as cc
from claimcast.reserving.result import get_group_projections, get_one_year_view

APPROXIMATE_SETTINGS = {"method": "approximate", "chains": 2}
MODELS = {
    "Run-off, pooled by line": lambda paid: cc.Runoff().fit(paid, seed=1, **APPROXIMATE_SETTINGS),
    "Run-off, each alone": lambda paid: cc.Runoff(alone=True).fit(paid, seed=1, **APPROXIMATE_SETTINGS),
    "Mack": cc.Mack().fit,
    "Over-dispersed Poisson bootstrap": lambda paid: cc.Tweedie().fit(paid).bootstrap(2000, seed=1),
}
REFIT_COUNT = 30


def get_ultimates(fit):
    return fit.totals().set_index("group")["ultimate"]


def measure_coverage():
    """A year later the same ten origins have one more diagonal, so the loss is the ultimate's change."""
    panel, rows = cc.read_schedule_p(), []
    for name, fit_model in MODELS.items():
        opening_fit = fit_model(panel.as_of(1997))
        losses = (get_ultimates(fit_model(panel.as_of(1998))) - get_ultimates(opening_fit)).dropna()
        percentiles = np.array(
            [
                get_one_year_view(opening_fit, group).build_distribution().percentile(loss)
                for group, loss in losses.items()
            ]
        )
        regions = percentiles < 0.05, np.abs(percentiles - 0.5) <= 0.45, percentiles > 0.95
        shares = [f"{region.mean():.1%}" for region in regions]
        ks_distance = kstest(percentiles, "uniform").statistic
        rows.append((name, len(percentiles), *shares, int((percentiles > 0.995).sum()), f"{ks_distance:.3f}"))
    print_table(
        ["Model", "Triangles", "Below", "Inside the 90% interval", "Above", "Above 99.5%", "KS"], rows
    )


def append_diagonal(triangle, payments):
    increments = triangle.incremental.copy()
    for origin, age in enumerate(triangle.latest_index + 1):
        increments[origin, age : age + 1] = payments[origin]
    return replace(triangle, incremental=increments, cumulative=increments.cumsum(axis=1))


def compare_with_refits():
    insurers = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
    (motor,) = cc.read_triangles(cc.example_path("trygg_hansa_motor"), cumulative=False).values()
    rows = []
    for name, triangle in {
        "GenIns": build_genins(),
        "Church Mutual": insurers["Church Mut Ins Co"],
        "Trygg-Hansa motor": motor,
    }.items():
        fit = cc.Runoff().fit(triangle, seed=1)
        losses = get_one_year_view(fit).by_origin.sum(axis=1)
        diagonals = get_group_projections(fit).get_projection(None).draws.next_by_origin
        ranks = ((np.arange(REFIT_COUNT) + 0.5) / REFIT_COUNT * len(losses)).astype(int)
        draw_index = np.argsort(losses)[ranks]
        refits = [
            cc.Runoff().fit(append_diagonal(triangle, payments), seed=2, chains=2, progress=False)
            for payments in diagonals[draw_index]
        ]
        exact = np.array([(get_ultimates(refit) - get_ultimates(fit)).iloc[0] for refit in refits])
        estimated = losses[draw_index]
        correlation, sd_ratio = np.corrcoef(exact, estimated)[0, 1], estimated.std() / exact.std()
        rms_difference = np.sqrt(np.mean((exact - estimated) ** 2)) / losses.std()
        rows.append((name, f"{correlation:.3f}", f"{sd_ratio:.2f}", f"{rms_difference:.2f}"))
    print_table(
        ["Triangle", "Correlation", "The update's sd over the refits'", "RMS difference, in sds"], rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    {"panel": measure_coverage, "refits": compare_with_refits}[sys.argv[1]]()
