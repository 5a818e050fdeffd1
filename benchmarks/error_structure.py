"""Time and peak memory of 5,000 resamples of persons, against a direct bootstrap.

python benchmarks/error_structure.py [MILLIONS OF PERSON-YEARS ...]
"""

import sys
import time

import numpy as np
from measure import print_table, run_in_new_process

import claimcast as cc

REPLICATES, DIRECT_REPLICATES, YEARS = 5000, 50, 5
SHARES = np.array([0.4, 0.23, 0.15, 0.09, 0.06, 0.035, 0.02, 0.01, 0.005])


def simulate_records(millions):
    return cc.simulate_portfolio((SHARES * millions * 1e6 / YEARS).round().astype(int), years=YEARS, seed=1)


def time_block_bootstrap(millions):
    portfolio = simulate_records(millions)
    wall, cpu = time.perf_counter(), time.process_time()
    cc.ErrorStructure(replicates=REPLICATES).fit(portfolio.records, portfolio.profile, seed=1, progress=False)
    return time.perf_counter() - wall, time.process_time() - cpu


def time_direct_bootstrap(millions):
    """Draw rows of each product's table of persons by year and add them up: a few resamples, scaled up."""
    rng, seconds = np.random.default_rng(1), 0.0
    for size in SHARES * millions * 1e6 / YEARS:
        table = rng.random((int(size), 2 * YEARS))  # claims and weights; their values do not affect the time
        start = time.process_time()
        for _ in range(DIRECT_REPLICATES):
            table[rng.integers(len(table), size=len(table))].sum(axis=0)
        seconds += time.process_time() - start
    return seconds * REPLICATES / DIRECT_REPLICATES


def main(sizes):
    rows = []
    for millions in sizes:
        (wall, cpu), memory = run_in_new_process(time_block_bootstrap, millions)
        ratio = time_direct_bootstrap(millions) / cpu
        rows.append([f"{millions:g} million", f"{wall:.1f}", f"{cpu:.1f}", f"{memory:,.0f}", f"{ratio:.1f}"])
    header = [
        "Person-years",
        "Seconds",
        "CPU seconds",
        "Peak MB, with the simulation",
        "Times as fast as direct NumPy",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main([float(argument) for argument in sys.argv[1:]] or [1, 10])
