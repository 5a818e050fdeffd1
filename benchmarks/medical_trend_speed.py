"""Time and memory of MedicalTrend's whole fit and forecast, beside ProductInflation's.

python benchmarks/medical_trend_speed.py [PRODUCTS ...]     by default 9, 90 and 900; 9 is run on 20 seeds
"""

import sys
import time
import warnings

import numpy as np
from inflation import simulate_products
from measure import print_table, run_in_new_process

import claimcast as cc


def measure_fits(model, count):
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    source = cc.example_path("nine_products_simulated") if count == 9 else simulate_products(count)
    experience, runs = cc.read_experience(source), []
    model.fit(experience, seed=0, chains=1, warmup=20, draws=10, max_treedepth=2, progress=False)  # compiles
    for seed in range(20 if count == 9 and isinstance(model, cc.MedicalTrend) else 1):
        start, cpu = time.perf_counter(), time.process_time()
        fit = model.fit(experience, seed=seed, progress=False)
        fit.forecast()
        converged_without_retry = fit.converged and not fit.diagnostics.retries
        runs.append((time.perf_counter() - start, time.process_time() - cpu, converged_without_retry))
        del fit
    return np.array(runs)


def main():
    rows = []
    for count in map(int, sys.argv[1:] or (9, 90, 900)):
        runs, memory = run_in_new_process(measure_fits, cc.MedicalTrend(), count)
        paper, _ = run_in_new_process(measure_fits, cc.ProductInflation(), count)
        wall, cpu = np.median(runs[:, :2], axis=0)
        times = (f"{wall:.1f}", f"{runs[:, 0].max():.1f}", f"{cpu:.1f}", f"{cpu / paper[0, 1]:.1f}")
        counts = (f"{x.sum():.0f} of {len(runs)}" for x in (runs[:, 2], runs[:, 2] * (runs[:, 0] < 2)))
        rows.append((count, *times, *counts, f"{memory:.0f}"))
    header = (
        "Products",
        "Seconds",
        "Slowest",
        "CPU seconds",
        "Times ProductInflation's",
        "Converged at once",
        "And in under 2 s",
        "MB",
    )
    print_table(header, rows)


if __name__ == "__main__":
    main()
