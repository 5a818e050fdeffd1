"""pystmomo's side of projection.py, which sends the tables as JSON and reads the answers as JSON."""

import json
import sys
import warnings

import numpy as np
import pystmomo as ps
from measure import measure_seconds

TIMED_REFITS = 40


def apply_plat_constraints(alpha, beta, kappa, beta0, gamma, ages, years, cohorts):
    """Move the quadratic trend of gamma into the other terms. Centring kappa would change no forecast."""
    trend = np.polynomial.Polynomial.fit(cohorts, gamma, 2)
    surface = trend(years - ages[:, None])
    level = surface.mean(axis=1)
    moved = np.linalg.lstsq(beta, surface - level[:, None], rcond=None)[0]
    return alpha + level, beta, kappa + moved, beta0, gamma - trend(cohorts)


def build_models():
    """pystmomo has no PLAT or RUSAM, and its RH has a free cohort loading: these are built from its parts."""
    free, constant = ps.NonParametricAgeFun(), ps.ConstantAgeFun()
    falling = ps.CallableAgeFun(lambda ages: ages.mean() - ages)
    young = ps.CallableAgeFun(lambda ages: np.maximum(ages.mean() - ages, 0))
    return {
        "lc": ps.lc("log"),
        "rh": ps.StMoMo("log", True, (free,), constant),
        "apc": ps.apc("log"),
        "cbd": ps.cbd("log"),
        "m7": ps.m7("log"),
        "plat": ps.StMoMo("log", True, (constant, falling, young), constant, apply_plat_constraints),
        "plat2": ps.StMoMo("log", True, (constant, falling), constant, apply_plat_constraints),
        "rusam": ps.StMoMo("log", False, (free,)),
    }


def fit_table(model, table):
    counts, exposure, ages, years = (np.array(table[key]) for key in ("counts", "exposure", "ages", "years"))
    return model.fit(counts, exposure, ages, years, wxt=np.ones(counts.shape))  # its default clips cohorts


def measure_preset(model, table, horizon):
    answer = {}

    def run_task():
        fit = fit_table(model, table)
        forecast = ps.forecast(fit, h=horizon, gc_method="mrwd").rates[:, -1]
        answer.update(deviance=fit.deviance, parameters=int(fit.npar), forecast=forecast.tolist())

    return {"seconds": measure_seconds(run_task, repeats=1), **answer}


def measure_bootstrap(table, replicates):
    fit = fit_table(build_models()["plat2"], table)

    def run_task():
        refits = ps.semiparametric_bootstrap(fit, TIMED_REFITS, seed=1).fits
        assert len(refits) == TIMED_REFITS
        for seed, refit in enumerate(refits):
            ps.simulate(refit, nsim=1, h=2, gc_method="mrwd", seed=seed)

    forecast = ps.forecast(fit, h=2, gc_method="mrwd").rates[:, -1].tolist()
    time = measure_seconds(run_task, repeats=1) * replicates / TIMED_REFITS
    return {"seconds": time, "timed": TIMED_REFITS, "forecast": forecast}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = json.load(sys.stdin)
    small = measure_bootstrap(job["claims"], job["replicates"])
    presets = {
        name: measure_preset(model, job["deaths"], job["horizon"]) for name, model in build_models().items()
    }
    json.dump({"presets": presets, "bootstrap": small}, sys.stdout)
