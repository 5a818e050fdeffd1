"""How often `check()` raises a false alarm, and what it and a sensitivity study cost.

    python benchmarks/checks.py                       # the timings
    python benchmarks/checks.py alarms 100 [CASE ...]  # the false alarms in 100 data sets of each case

Each data set is one predictive draw of a fit to example data, so it follows that model exactly, with
parameters of a realistic size. The run-off and paid-incurred models have realistic priors, so their data
sets are prior predictive draws.
"""

import sys
import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from measure import measure_seconds, print_table
from scipy.stats import binomtest

import claimcast as cc


def read_products():
    return cc.read_experience(cc.example_path("nine_products_simulated.csv"))


def read_insurers(count):
    paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp.csv")).as_of(1997)
    return paid.select(list(paid)[:count])


def read_lines(count):
    path = cc.example_path("schedule_p_five_lines")
    both = cc.read_triangles(path, columns={"incurred": "cumulative_incurred"}).as_of(1997)
    return cc.Triangles(list(both.values())[-count:])


def read_ages():
    table = pd.read_csv(cc.example_path("claims_by_age_simulated.csv"))
    return cc.read_age_period(table[(table["year"] > table["year"].max() - 6) & (table["age"] % 3 == 0)])


def build_ages(data, cells):
    exposure = data.to_frame()[["age", "year", "exposure"]]
    return cc.read_age_period(
        cells[["age", "year", "value"]].astype({"age": int}).merge(exposure.astype({"age": int}))
    )


def build_products(data, cells):
    frame = data.to_frame().drop(columns="claim")
    return frame.merge(cells.rename(columns={"value": "claim"}), how="left")


def build_triangles(data, cells, *, cumulative):
    def build_triangle(template, group_cells):
        values = group_cells.pivot(index="origin", columns="development", values="value")
        values = values.reindex(index=template.origins, columns=template.ages)
        labels = {
            "origins": template.origins,
            "ages": template.ages,
            "premium": template.premium,
            "group": template.group,
        }
        return cc.Triangle.from_array(values, cumulative=cumulative, **labels)

    groups = cells.groupby("group") if "group" in cells else [(next(iter(data)), cells)]
    return cc.Triangles([build_triangle(data[group], group_cells) for group, group_cells in groups])


def simulate_paid_incurred(fit, sample):
    """Simulate age by age, since the model's replicates are conditional on the observed case reserves."""
    rng, triangles = np.random.default_rng(sample), []
    for forecast in fit._forecasts.values():
        means, template = forecast.means.select_draws(np.array([sample])), forecast.data.triangle
        origins, strength, paid, case = np.arange(len(template.origins)), 1.0, [], []
        for age in range(len(template.ages)):
            log_payment = means.compute_log_steady_payment(age, origins) + means.compute_log_factor(
                age, strength
            )
            paid.append(means.build_distribution(log_payment, age).draw_amounts(rng))
            log_steady_case = means.compute_log_steady_case(np.full(len(origins), age), origins)
            log_case = log_steady_case + means.compute_log_factor(age, strength, is_case=True)
            case.append(means.build_case_distribution(age, log_case, log_payment, paid[-1]).draw_amounts(rng))
            strength = (case[-1] * np.exp(-log_steady_case)) ** fit.model.case_power
        cumulative_paid = np.where(template.observed, means.size * np.hstack(paid).cumsum(axis=1), np.nan)
        labels = {
            "origins": template.origins,
            "ages": template.ages,
            "premium": template.premium,
            "group": template.group,
        }
        incurred = cumulative_paid + means.size * np.hstack(case)
        triangles.append(
            cc.Triangle.from_array(cumulative_paid, cumulative=True, incurred=incurred, **labels)
        )
    return cc.Triangles(triangles)


build_incremental, build_cumulative = (
    partial(build_triangles, cumulative=False),
    partial(build_triangles, cumulative=True),
)
CASES = {
    "ProductInflation": (read_products, build_products, {}),
    "MedicalTrend": (read_products, build_products, {}),
    "AgeTrend": (read_ages, build_ages, {}),
    "Runoff": (partial(read_insurers, 1), build_incremental, {}),
    "Runoff-5-approximate": (partial(read_insurers, 5), build_incremental, {"method": "approximate"}),
    "PaidIncurred": (partial(read_lines, 1), simulate_paid_incurred, {}),
    "PaidIncurred-5-approximate": (partial(read_lines, 5), simulate_paid_incurred, {"method": "approximate"}),
    "CSR": (partial(read_insurers, 1), build_cumulative, {}),
    "GrowthCurve": (partial(read_insurers, 1), build_cumulative, {}),
}


def get_case(name):
    return getattr(cc, name.partition("-")[0])(), *CASES[name]


def count_false_alarms(name, count):
    model, read, rebuild, settings = get_case(name)
    data = read()
    fit = model.fit(data, seed=0, prior_only=isinstance(model, cc.Runoff), progress=False, **settings)
    draws = fit.posterior_predictive()
    alarm_count, statistic_counts, failure_count = 0, Counter(), 0
    for seed, sample in enumerate(np.linspace(0, draws.sizes["sample"] - 1, count).astype(int), 1):
        cells = draws.isel(sample=sample).to_dataframe().reset_index(drop=True)
        try:
            simulated = (
                simulate_paid_incurred(fit, sample)
                if rebuild is simulate_paid_incurred
                else rebuild(data, cells)
            )
            table = model.fit(simulated, seed=seed, progress=False, **settings).check().table()
        except cc.ClaimcastError:
            failure_count += 1
            continue
        alarm_count += bool(table["finding"].any())
        statistic_counts.update(set(table["statistic"][table["finding"]]))
    low, high = binomtest(alarm_count, count - failure_count).proportion_ci(0.9)
    rate = f"{alarm_count / (count - failure_count):.1%} ({low:.1%} to {high:.1%})"
    return name, count - failure_count, failure_count, alarm_count, rate, dict(statistic_counts)


def measure_times(name):
    model, read, _, settings = get_case(name)
    data, timings = read(), []
    for seed in range(4):
        start = time.perf_counter()
        fit = model.fit(data, seed=seed, progress=False, **settings)
        fitted = time.perf_counter()
        fit.check().table()
        timings.append((fitted - start, time.perf_counter() - fitted))
    fit, check = np.median(timings[1:], axis=0)  # the first run compiles and imports
    return name, f"{fit:.2f}", f"{check:.2f}", f"{check / fit:.2f}"


def main(arguments):
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    if arguments[:1] == ["alarms"]:
        rows = [count_false_alarms(name, int(arguments[1])) for name in arguments[2:] or CASES]
        print_table(("Case", "Fits", "Failed", "With a finding", "Rate (90% interval)", "By statistic"), rows)
        return
    print_table(
        ("Case", "Fit (s)", "Check (s)", "Check / fit"), [measure_times(name) for name in arguments or CASES]
    )
    study = partial(cc.sensitivity, cc.ProductInflation(), read_products(), seed=1, progress=False)
    print_table(
        ("Fits in the standard study", "Seconds"),
        [(len(study().fits), f"{measure_seconds(lambda: study().table()):.2f}")],
    )


if __name__ == "__main__":
    main(sys.argv[1:])
