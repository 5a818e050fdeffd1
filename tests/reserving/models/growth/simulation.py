"""Triangles simulated from a known growth curve."""

import numpy as np
import pandas as pd

import claimcast as cc

TRUTH = {"ulr": 0.7, "omega": 1.7, "theta": 2.2, "sigma": 0.04, "sd_origin": 0.08}


def compute_share_paid(curve, age, omega, theta):
    if curve == "weibull":
        return 1 - np.exp(-((age / theta) ** omega))
    return 1 / (1 + (theta / age) ** omega)


def simulate_frame(companies, years, *, ages_per_year=1, curve="loglogistic", seed=0):
    """Return a frame of triangles with yearly origins from 1981, and ages in months."""
    rng, rows = np.random.default_rng(seed), []
    for company in "ABCDEFGHIJKL"[:companies]:
        company_sds = [0.06, 0.1, 0.2] if companies > 1 else [0, 0, 0]
        ulr, omega, theta = rng.normal([TRUTH["ulr"], TRUTH["omega"], TRUTH["theta"]], company_sds)
        for origin in range(years):
            premium, origin_ulr = 1000.0 + 100 * origin, rng.normal(ulr, TRUTH["sd_origin"])
            for months in range(12 // ages_per_year, 12 * (years - origin) + 1, 12 // ages_per_year):
                ratio = (
                    origin_ulr
                    * compute_share_paid(curve, months / 12, omega, theta)
                    * rng.lognormal(0, TRUTH["sigma"])
                )
                rows.append((company, 1981 + origin, months, premium * ratio, premium))
    return pd.DataFrame(rows, columns=["group", "origin", "development", "cumulative_paid", "premium"])


def simulate_short_tail(first_share, sigma):
    """Return one company that pays `first_share` in the first year and the rest in the second."""
    frame = simulate_frame(1, 6)
    ulr = 0.7 + 0.07 * (frame["origin"] % 3)
    share = np.where(frame["development"] == 12, first_share, 1)
    noise = np.random.default_rng(0).lognormal(0, sigma, len(frame))
    return frame.assign(cumulative_paid=frame["premium"] * ulr * share * noise)


def run_short_fit(frame, model=None, **options):
    settings = {"seed": 1, "chains": 2, "warmup": 200, "draws": 400, "progress": False} | options
    return (model or cc.GrowthCurve()).fit(frame, **settings)
