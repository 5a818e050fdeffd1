"""Time and memory of the inflation models on simulated products, and of the standard sensitivity study."""

import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from measure import measure_seconds, print_table, run_in_new_process

import claimcast as cc
from claimcast.bayes.engines.embedded import EmbeddedEngine
from claimcast.bayes.engines.engine import SamplerSettings
from claimcast.bayes.model import SINGLE_PART, build_parts

BASELINE_SECONDS = {
    9: 0.35,
    90: 1.8,
    900: 17,
}  # of sampling, by a prototype with the same sufficient statistics


def simulate_products(count):
    rng, years = np.random.default_rng(count), np.arange(2013, 2018)
    lags = np.abs(years[:, None] - years)
    exposure = np.geomspace(60, 6000, count)[:, None]
    errors = rng.multivariate_normal(np.zeros(5), 0.75 * 0.6**lags + 0.25, count) * 2400 / np.sqrt(exposure)
    level, rate = rng.uniform(1000, 2500, (count, 1)), rng.normal(0.03, 0.01, (count, 1))
    columns = (np.arange(count)[:, None], years, exposure, level * (1 + rate * (years - 2018)) + errors)
    names = ("product", "year", "exposure", "claim")
    return pd.DataFrame(
        {name: x.ravel() for name, x in zip(names, np.broadcast_arrays(*columns), strict=True)}
    )


def measure_size(count):
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    model, experience = cc.ProductInflation(), cc.read_experience(simulate_products(count))
    job = model._build_job(build_parts(model, experience)[SINGLE_PART], prior_only=False)
    job = replace(job, data={**job.data, "prior_only": 0, "pointwise": 0})
    settings = SamplerSettings(1, 4, 1000, 1000, job.adapt_delta, 10)
    sampling = measure_seconds(lambda: EmbeddedEngine().sample(job, settings, progress=False))
    start = time.perf_counter()
    fit = model.fit(experience, seed=1, progress=False)
    fit.forecast()
    return sampling, time.perf_counter() - start, fit.diagnostics


def main():
    rows = []
    for count, baseline in BASELINE_SECONDS.items():
        (sampling, total, diagnostics), memory = run_in_new_process(measure_size, count)
        times = (f"{sampling:.2f}", f"{baseline / sampling:.1f}", f"{total:.2f}")
        rows.append((count, *times, f"{diagnostics.ess_bulk:,.0f}", diagnostics.retries, f"{memory:.0f}"))
    header = (
        "Products",
        "Sampling (s)",
        "Baseline / ours",
        "Fit and forecast (s)",
        "Minimum ESS",
        "Retries",
        "MB",
    )
    print_table(header, rows)
    experience = cc.read_experience(cc.example_path("nine_products_simulated.csv"))
    fit_seconds = measure_seconds(lambda: cc.ProductInflation().fit(experience, seed=1, progress=False))
    study_seconds = measure_seconds(
        lambda: cc.sensitivity(cc.ProductInflation(), experience, seed=1, progress=False).table()
    )
    print_table(
        ("Standard sensitivity study (s)", "Times one fit"),
        [(f"{study_seconds:.2f}", f"{study_seconds / fit_seconds:.1f}")],
    )


if __name__ == "__main__":
    main()
