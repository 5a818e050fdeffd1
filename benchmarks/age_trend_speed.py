"""AgeTrend's time and memory at its default settings, from a simulated table to a forecast with intervals.

The baselines are stated ones: 3 s for 60 ages in 3 years, and 20 s and 1 GB for 80 ages in 15 years.
"""

import time

import numpy as np
import pandas as pd
from measure import print_table, run_in_new_process

import claimcast as cc


def simulate_table(ages, years):
    random, age = np.random.default_rng(1), np.arange(21, 21 + ages)[:, None]
    tilt = random.normal(0, 0.0005, years) * (age - 50)
    means = (330 + 4200 / (1 + np.exp((70 - age) / 8))) * np.exp(
        (random.normal(0.03, 0.02, years) + tilt).cumsum(axis=1)
    )
    insured = np.repeat(1000 + 20_000 * np.exp(-(((age - 46) / 18) ** 2)), years, axis=1)
    values = random.gamma(random.poisson(insured * means / 3000), 3000) / insured
    cells = pd.MultiIndex.from_product([age.ravel(), range(2000, 2000 + years)], names=["age", "year"])
    return cc.read_age_period(
        cells.to_frame(index=False).assign(value=values.ravel(), exposure=insured.ravel())
    )


def time_fit(ages, years):
    table, model = simulate_table(ages, years), cc.AgeTrend()
    wall, cpu = time.perf_counter(), time.process_time()
    fit = model.fit(table, seed=1, progress=False)
    fit.forecast(2)
    return time.perf_counter() - wall, time.process_time() - cpu, fit.converged, fit.diagnostics.retries


def main():
    rows = []
    for ages, years, baseline in ((60, 3, 3), (80, 15, 20)):
        (wall, cpu, converged, retries), memory = run_in_new_process(time_fit, ages, years)
        times = (f"{wall:.1f}", f"{cpu:.1f}", f"{wall / baseline:.2f}", f"{memory:.0f}")
        rows.append((f"{ages} x {years}", *times, converged, retries))
    print_table(
        ["Ages x years", "Seconds", "CPU seconds", "Over the baseline", "MB", "Converged", "Retries"], rows
    )


if __name__ == "__main__":
    main()
