"""The Tweedie bootstrap: its speed beside statsmodels, and its peak memory."""

import argparse
import json
import subprocess
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measure import measure_seconds, print_table, run_in_new_process

import claimcast as cc

MOTOR, REPLICATES = cc.example_path("trygg_hansa_motor"), 10_000


def load_motor():
    return cc.read_triangles(MOTOR, cumulative=False)


def simulate_monthly_triangle():
    ages = np.arange(120)
    values = np.random.default_rng(1).gamma(8, 1000 * np.exp(-ages / 40), (120, 120))
    return cc.Triangle.from_array(np.where(ages[:, None] + ages < 120, values, np.nan), cumulative=False)


def run_bootstrap(paid, power, replicates):
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    return cc.Tweedie(power).fit(paid).bootstrap(replicates, seed=1, progress=False).quantile(0.995)


def time_bootstrap(read, power, replicates):
    return measure_seconds(partial(run_bootstrap, read(), power, replicates), repeats=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", required=True, help="a Python with statsmodels")
    script = Path(__file__).with_name("tweedie_peers.py")
    command = [parser.parse_args().peer_python, script, MOTOR, str(REPLICATES)]
    peers = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)

    rows = []
    for power, (peer, peer_seconds) in peers.items():
        claimcast_seconds = measure_seconds(
            partial(run_bootstrap, load_motor(), float(power), REPLICATES), repeats=7
        )
        rows.append(
            (
                power,
                f"{claimcast_seconds:.3f}",
                peer,
                f"{peer_seconds:.2f}",
                f"{peer_seconds / claimcast_seconds:.0f}",
            )
        )
    print(f"{REPLICATES:,} replicates of the 18 x 18 motor triangle, with the fit and a quantile.")
    print("The time of statsmodels is scaled up from 200 refits, and has no simulation in it.\n")
    print_table(["Power", "Claimcast (s)", "Peer", "Peer (s)", "Times as fast"], rows)

    rows = []
    for name, read, replicates in (
        ("18 x 18", load_motor, 1_000_000),
        ("120 x 120, simulated", simulate_monthly_triangle, 1000),
    ):
        for power in (1, 1.5, 2):
            time, memory = run_in_new_process(time_bootstrap, read, power, replicates)
            rows.append((name, power, f"{replicates:,}", f"{time:.1f}", f"{memory:.0f}"))
    print_table(["Triangle", "Power", "Replicates", "Seconds", "Peak memory (MB)"], rows)


if __name__ == "__main__":
    main()
