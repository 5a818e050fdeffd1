"""The cost of tail quantiles and of a report relative to a fit, and the variation of capital by seed."""

import tempfile
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from measure import print_table

import claimcast as cc

SEEDS = range(1, 13)
# The increments of Taylor and Ashe (1983), which R's ChainLadder calls GenIns.
GENINS = [
    [357848, 766940, 610542, 482940, 527326, 574398, 146342, 139950, 227229, 67948],
    [352118, 884021, 933894, 1183289, 445745, 320996, 527804, 266172, 425046],
    [290507, 1001799, 926219, 1016654, 750816, 146923, 495992, 280405],
    [310608, 1108250, 776189, 1562400, 272482, 352053, 206286],
    [443160, 693190, 991983, 769488, 504851, 470639],
    [396132, 937085, 847498, 805037, 705960],
    [440832, 847631, 1131398, 1063269],
    [359480, 1061648, 1443370],
    [376686, 986608],
    [344014],
]


def time_call(function, *arguments, **options):
    """Return the result of the call, and its processor and wall-clock seconds."""
    start = np.array([time.process_time(), time.perf_counter()])
    return function(*arguments, **options), np.array([time.process_time(), time.perf_counter()]) - start


def build_genins():
    return cc.Triangle.from_array([row + [np.nan] * (10 - len(row)) for row in GENINS], cumulative=False)


def measure_capital_error():
    capitals, errors, costs = [], [], []
    for seed in SEEDS:
        fit, fit_time = time_call(cc.Runoff().fit, build_genins(), seed=seed, progress=False)
        table, quantile_time = time_call(fit.quantile, 0.995)
        capitals.append(table["reserve"][0] - fit.totals()["reserve"][0])
        errors.append(table["mc_error"][0])
        costs.append(quantile_time[0] / fit_time[0])
    shares = np.array([np.std(capitals, ddof=1), np.mean(errors)]) / np.mean(capitals)
    row = (f"{np.mean(capitals):,.0f}", *(f"{share:.1%}" for share in shares), f"{np.median(costs):.1f}")
    print_table(["Capital", "Its sd over seeds", "Mean mc_error", "Processor time over the fit's"], [row])


def measure_report_cost():
    insurers = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
    rows = []
    for name, paid in {
        "GenIns": build_genins(),
        "Five triangles": insurers.select(list(insurers)[:5]),
    }.items():
        ratios = []
        for seed in SEEDS[:3]:
            fit, fit_time = time_call(cc.Runoff().fit, paid, seed=seed, progress=False)
            with tempfile.TemporaryDirectory() as directory:
                ratios.append(time_call(fit.export, Path(directory) / "report.html")[1] / fit_time)
        rows.append((name, *(f"{ratio:.2f}" for ratio in np.median(ratios, axis=0))))
    print_table(["An HTML report over its fit", "Processor time", "Clock time"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    plt.switch_backend("agg")
    measure_report_cost()
    measure_capital_error()
