"""GAPC fits and bootstraps: their speed beside StMoMo and pystmomo, and their peak memory."""

import argparse
import json
import subprocess
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measure import measure_seconds, print_table, run_in_new_process

import claimcast as cc

PRESETS = ("lc", "rh", "apc", "cbd", "m7", "plat", "plat2", "rusam")
HORIZON, REPLICATES = 10, 1000
STMOMO_PRESETS, STMOMO_BOOTSTRAP = 3.5, 33  # seconds in R: a stated baseline, not timed here


def run_projection(name, table, horizon):
    fit = getattr(cc.GAPC, name)().fit(table)
    return fit, fit.forecast(horizon)["value"].to_numpy()[-len(table.ages) :]


def run_bootstrap(name, table, horizon, resample=None):
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    fit = getattr(cc.GAPC, name)().fit(table)
    simulation = fit.bootstrap(REPLICATES, horizon=horizon, seed=1, resample=resample, progress=False)
    simulation.forecast()
    return simulation.failed


def time_bootstrap(name, table):
    failed = []
    return measure_seconds(lambda: failed.append(run_bootstrap(name, table, HORIZON)), repeats=1), failed[0]


def as_json(table):
    exposure = np.ones(table.values.shape) if table.kind == "value" else table.exposure
    arrays = {"counts": table.values, "exposure": exposure, "ages": table.ages, "years": table.years}
    return {name: array.tolist() for name, array in arrays.items()}


def compute_relative_gap(peer_result, claimcast_result):
    return np.abs(np.array(peer_result) / claimcast_result - 1).max()


def compare_presets(deaths, peer):
    rows, times = [], {}
    for name in PRESETS:
        (fit, forecast), peer_result = run_projection(name, deaths, HORIZON), peer[name]
        claimcast_result = times[name] = measure_seconds(
            partial(run_projection, name, deaths, HORIZON), repeats=7
        )
        result = fit.statistics().iloc[0]
        gaps = (
            compute_relative_gap(peer_result["deviance"], result["deviance"]),
            compute_relative_gap(peer_result["forecast"], forecast),
        )
        agrees = max(gaps) < 1e-3
        rows.append(
            (
                *(name, f"{claimcast_result:.3f}", f"{peer_result['seconds']:.3f}"),
                f"{peer_result['seconds'] / claimcast_result:.1f}" if agrees else "other answer",
                f"{result['deviance']:.2f} / {peer_result['deviance']:.2f}",
                f"{result['parameters']} / {peer_result['parameters']}",
                f"{gaps[1]:.1e}",
            )
        )
    print(f"England and Wales, ages 55-89, 1961-2011: a fit and a forecast of {HORIZON} years.")
    print("Pairs are Claimcast's, which the tests hold to StMoMo's, and then pystmomo's.\n")
    header = ["Model", "Claimcast (s)", "pystmomo (s)", "Times as fast", "Deviance", "Parameters"]
    print_table([*header, "Largest relative gap in the forecast"], rows)
    total = sum(times.values())
    print(
        f"All eight take {total:.3f} s: {STMOMO_PRESETS / total:.0f} times as fast as StMoMo's stated",
        end=" ",
    )
    print(f"{STMOMO_PRESETS} s.\n")


def compare_bootstrap(claims, peer):
    if (difference := compute_relative_gap(peer["forecast"], run_projection("plat2", claims, 2)[1])) > 1e-3:
        raise SystemExit(
            f"pystmomo's PLAT2 forecast is {difference:.1e} from ours, so the times do not compare."
        )
    rows = []
    for resample in ("fitted", "residual"):
        claimcast_result = measure_seconds(partial(run_bootstrap, "plat2", claims, 2, resample), repeats=7)
        rows.append(
            (
                resample,
                f"{claimcast_result:.3f}",
                f"{STMOMO_BOOTSTRAP / claimcast_result:.0f}",
                f"{peer['seconds'] / claimcast_result:.0f}",
            )
        )
    print(f"{REPLICATES:,} refits of PLAT2 on 60 ages x 3 years, each with a simulated path.")
    print(f"pystmomo resamples the fitted values. Its time is scaled up from {peer['timed']} refits.\n")
    peers = [f"Times StMoMo (stated {STMOMO_BOOTSTRAP} s)", f"Times pystmomo ({peer['seconds']:.0f} s)"]
    print_table(["Resampling", "Claimcast (s)", *peers], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", required=True, help="a Python with pystmomo")
    parser.add_argument("--data", type=Path, required=True, help="the folder with the two real tables")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    whole = cc.read_age_period(arguments.data / "england_wales_males.csv")
    deaths = whole.select(ages=(55, 89))
    claims = cc.read_age_period(arguments.data / "bafin_inpatient.csv").select(
        ages=(21, 80), years=(2007, 2009)
    )

    job = {"deaths": as_json(deaths), "claims": as_json(claims), "horizon": HORIZON, "replicates": REPLICATES}
    command = [arguments.peer_python, Path(__file__).with_name("projection_peers.py")]
    answer = subprocess.run(command, input=json.dumps(job), text=True, check=True, stdout=subprocess.PIPE)
    peer = json.loads(answer.stdout)
    compare_presets(deaths, peer["presets"])
    compare_bootstrap(claims, peer["bootstrap"])

    rows = []
    for name in ("lc", "m7", "plat", "plat2"):
        (time, failed), memory = run_in_new_process(time_bootstrap, name, whole)
        rows.append((name, f"{time:.1f}", failed, f"{memory:.0f}"))
    print(f"101 ages x 51 years, {REPLICATES:,} refits, each with a path of {HORIZON} years.\n")
    print_table(["Model", "Seconds", "Failed refits", "Peak memory (MB)"], rows)


if __name__ == "__main__":
    main()
