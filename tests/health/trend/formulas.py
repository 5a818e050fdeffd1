"""MedicalTrend written out with one dense covariance for all claims, independently of the package."""

import numpy as np
import pandas as pd

SCALES = ("sigma_a", "sigma_b", "sigma_walk", "sigma_lasting", "sigma_passing")


def compute_log_factor_moments(mean, sd):
    variance = np.log1p((sd / (1 + mean)) ** 2)
    return np.log1p(mean) - variance / 2, variance


UNKNOWN = (-(0.3**2) / 2, 0.3**2)


def compute_log_claim_moments(rows, values, rate, effects, per_year=1):
    """The mean and the covariance of the log claims over their unit, given the scales and the raw weights.

    `rows` has product, year, exposure, time (from the first period), `disrupted` and, by quarter, `quarter`.
    `rate` is the mean and the variance of the log rate, and `effects` has (column, mean, variance) for each
    disruption and benefit change.
    """
    time, year = rows["time"].to_numpy(), rows["year"].to_numpy()
    product = pd.factorize(rows["product"])[0]
    years = np.arange(year.min(), year.max() + 1)
    tail_weights = np.exp(1.2 * values["raw_shock"] - 1.2**2 / 2)
    columns = [(np.ones(len(rows)), 0, 1), (time - values["middle"], *rate), *effects]
    for shock_year, weight in zip(years[1:], tail_weights, strict=False):
        variance = np.log1p(values["sigma_lasting"] ** 2 * weight)
        columns.append((year >= shock_year, -variance / 2, variance))
    for shock_year, weight in zip(years, tail_weights[len(years) - 1 :], strict=True):
        variance = np.log1p(values["sigma_passing"] ** 2 * weight)
        columns.append((year == shock_year, -variance / 2, variance))
    for quarter in range(1, per_year + 1) if per_year > 1 else ():
        columns.append(((rows["quarter"] == quarter).to_numpy() - 1 / 4, 0, values["sigma_season"] ** 2))
    shared = sum(variance * np.outer(column, column) for column, _, variance in columns)

    relative = (values["relative_noise"] * np.exp(0.18 * values["raw_noise"][product])) ** 2
    relative = relative / rows["exposure"].to_numpy()
    one_off = 0.12 * per_year * np.exp(2 * values["raw_one_off"] - 2)
    independent = np.log1p(relative * (one_off + (per_year - 1) * values.get("period_noise", 0) ** 2))
    independent += 0.001**2 + 0.03**2 * rows["disrupted"].to_numpy()
    sd = np.sqrt(np.log1p(relative))
    correlation = (1 - values["lam"]) * values["rho"] ** np.abs(time[:, None] - time) + values["lam"]
    product_covariance = (
        values["sigma_a"] ** 2
        + values["sigma_b"] ** 2 * np.outer(time, time)
        + np.outer(sd, sd) * correlation
    )
    product_covariance += values["sigma_walk"] ** 2 * np.minimum.outer(time, time)
    product_covariance = product_covariance * (product[:, None] == product) + np.diag(independent)
    mean = sum(size * np.asarray(column, float) for column, size, _ in columns) - (sd**2 + independent) / 2
    return mean, shared + product_covariance


def simulate_quarters(seed=1, years=4, growth=0.06, seasons=(1.1, 1.0, 0.85, 1.05)):
    """Simulated claims per person and quarter, of three products."""
    rng, rows = np.random.default_rng(seed), []
    for product, level, insured in (("A", 300, 20_000), ("B", 400, 5000), ("C", 250, 600)):
        for step in range(4 * years):
            claim = level * (1 + growth) ** (step / 4) * seasons[step % 4] * rng.normal(1, 2 / insured**0.5)
            rows.append((product, f"{2020 + step // 4}Q{step % 4 + 1}", insured, claim))
    return pd.DataFrame(rows, columns=["product", "period", "exposure", "claim"])
