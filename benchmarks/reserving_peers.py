"""The same reserving jobs in Claimcast, prospicio and chainladder, in one run, with each one's answer.

Each job goes from a triangle in memory to the sd of the total reserve.
The peers run in a separate environment.
"""

import argparse
import json
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from measure import measure_seconds, print_table

DATA = Path(__file__).parents[1] / "data"
REPLICATES, DRAWS = 10_000, 2000
MACKS_RULE = {"sigma_interpolation": "mack"}  # for the last variance, as Claimcast has it
POISSON, MACK_BOOTSTRAP, MACK, CSR = "Poisson bootstrap", "Mack's bootstrap", "Mack's formulas", "CSR"


def load_motor():
    cells = pd.read_csv(DATA / "trygg_hansa_motor.csv", index_col="origin").cumsum(axis=1).reset_index()
    return cells.melt("origin", var_name="age", value_name="paid").dropna().astype({"age": int})


def load_insurer():
    rows = pd.read_csv(DATA / "schedule_p_workers_comp.csv")
    rows.columns = ["group", "origin", "age", "paid", "premium"]
    rows = rows[(rows["group"] == rows["group"][0]) & (rows["origin"] + rows["age"] <= 1998)]
    return rows.drop(columns="group").astype({"paid": float, "premium": float})


def build_claimcast_jobs():
    import claimcast as cc

    large, small = (cc.read_triangles(cells, cumulative=True) for cells in (load_motor(), load_insurer()))
    fit_options = {"seed": 1, "progress": False}
    fits = {
        POISSON: lambda: cc.Tweedie(1).fit(large).bootstrap(REPLICATES, **fit_options),
        MACK_BOOTSTRAP: lambda: cc.MackBootstrap(replicates=REPLICATES).fit(large, **fit_options),
        MACK: lambda: cc.Mack().fit(large),
        CSR: lambda: cc.CSR().fit(small, draws=DRAWS, **fit_options),
    }
    return {job: lambda fit=fit: fit().totals()["sd"].item() for job, fit in fits.items()}


def build_prospicio_jobs():
    from prospicio import reserving

    def build_triangle(cells):
        amounts = {name: list(cells[name]) for name in cells.columns[2:]}
        return reserving.Triangle.from_long(list(cells["origin"]), list(12 * cells["age"]), amounts)

    def compute_sd(model, *data):
        return model.fit(*data).reserves.variance() ** 0.5

    large, small = build_triangle(load_motor()), build_triangle(load_insurer())
    simulation_options = {"n_sims": REPLICATES, "seed": 1}
    return {
        POISSON: lambda: compute_sd(reserving.OdpBootstrap(**simulation_options), large, "paid"),
        MACK_BOOTSTRAP: lambda: compute_sd(
            reserving.MackBootstrap(**simulation_options, **MACKS_RULE), large, "paid"
        ),
        MACK: lambda: reserving.Mack(**MACKS_RULE).fit(large, "paid").total_standard_error,
        CSR: lambda: compute_sd(
            reserving.Meyers("csr", draws=DRAWS, **simulation_options), small, "paid", "premium"
        ),
    }


def build_chainladder_jobs():
    import chainladder as cl

    cells = load_motor().eval("valuation = origin + age - 1")
    large = cl.Triangle(cells, origin="origin", development="valuation", columns="paid", cumulative=True)

    def run_bootstrap():
        samples = cl.BootstrapODPSample(n_sims=REPLICATES, random_state=1).fit_transform(large)
        return cl.Chainladder().fit(samples).ibnr_.sum("origin").values.std()

    def run_mack():
        factors = cl.Development(**MACKS_RULE).fit_transform(large)
        return cl.MackChainladder().fit(factors).total_mack_std_err_.to_numpy().item()

    return {POISSON: run_bootstrap, MACK: run_mack}


PACKAGES = {
    "claimcast": build_claimcast_jobs,
    "prospicio": build_prospicio_jobs,
    "chainladder": build_chainladder_jobs,
}


def measure_package(package):
    """The first call gives the answer, so that no import or compiling is timed."""
    warnings.simplefilter("ignore")
    jobs = {
        job: (float(run_job()), measure_seconds(run_job, repeats=5))
        for job, run_job in PACKAGES[package]().items()
    }
    return f"{package} {version(package)}", jobs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python with prospicio and chainladder")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure_package(arguments.measure)))
        return
    peer = arguments.peer_python or parser.error("--peer-python is needed")
    (_, claimcast_results), *peers = (
        json.loads(subprocess.check_output([python, __file__, "--measure", package]))
        for package, python in zip(PACKAGES, (sys.executable, peer, peer), strict=True)
    )
    rows = [
        (
            job,
            f"{time:.2g}",
            name,
            f"{peer_results[job][1]:.2g}",
            f"{peer_results[job][1] / time:.3g}",
            f"{sd / peer_results[job][0]:.3f}",
        )
        for job, (sd, time) in claimcast_results.items()
        for name, peer_results in peers
        if job in peer_results
    ]
    print_table(["Job", "Claimcast, s", "Peer", "Peer, s", "Times as fast", "Our sd over theirs"], rows)


if __name__ == "__main__":
    main()
