"""The bias of both default models on stationary simulated books whose payments end, or decline quickly.

    python benchmarks/runoff_cutoff.py

Each entry is the sum of the reserves of ten books over the sum of their outcomes, by the approximate method.
A book has 5,000 claims a year. Its case reserves are 70% of the unpaid amount, with errors of 10%.
"""

import warnings

import numpy as np
import pandas as pd
from measure import print_table
from scipy import stats

import claimcast as cc

BOOK_COUNT, YEARLY_CLAIM_COUNT = 10, 5000
FREQUENCIES = {12: "Y", 3: "Q", 1: "M"}
STUDIES = [  # the delay from loss to payment in months, the months of a period, and the number of periods
    ("Uniform to 24 months", stats.uniform(0, 24), 12, 5),
    ("Uniform to 48 months", stats.uniform(0, 48), 12, 6),
    ("Uniform to 24 months", stats.uniform(0, 24), 3, 11),
    ("Uniform to 6 months", stats.uniform(0, 6), 1, 9),
    ("Weibull(2, 12 months)", stats.weibull_min(2, scale=12), 12, 6),
    ("Exponential, mean 8 months", stats.expon(scale=8), 12, 6),
]
MODELS = {"Run-off": cc.Runoff(), "Paid-incurred": cc.PaidIncurred()}


def simulate_book(delay, step_months, size, rng):
    """The triangles, and the sum of their future payments."""
    loss_months = (np.arange(96) + 0.5) / 96 * step_months
    shares = np.diff(delay.cdf(step_months * np.arange(size + 1)[:, None] - loss_months).mean(axis=1))
    counts = rng.poisson(YEARLY_CLAIM_COUNT * step_months / 12 * shares, (size, size))
    increments = rng.gamma(counts / 2, 2000)
    paid = increments.cumsum(axis=1)
    incurred = paid + 0.7 * (paid[:, -1:] - paid) * rng.lognormal(0, 0.1, paid.shape)
    is_past = np.add.outer(range(size), range(size)) < size
    first_origin = pd.Period("2010-01", FREQUENCIES[step_months])
    frame = pd.DataFrame(
        [
            (str(first_origin + origin), age + 1, paid[origin, age], incurred[origin, age])
            for origin, age in np.argwhere(is_past).tolist()
        ],
        columns=["origin", "development", "paid", "incurred"],
    )
    triangles = cc.read_triangles(frame, cumulative=True, columns={"incurred": "incurred"})
    return triangles, increments[~is_past].sum()


def main():
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    settings = {"method": "approximate", "seed": 1, "draws": 100, "pointwise": False, "progress": False}
    rows = []
    for name, delay, step_months, size in STUDIES:
        rng = np.random.default_rng(1)
        books, outcomes = zip(
            *(simulate_book(delay, step_months, size, rng) for _ in range(BOOK_COUNT)), strict=True
        )
        ratios = [
            sum(model.fit(book, **settings).totals()["reserve"][0] for book in books) / sum(outcomes)
            for model in MODELS.values()
        ]
        rows.append([name, step_months, size, *(f"{ratio:.2f}" for ratio in ratios)])
    print_table(["Delay", "Months in a period", "Origins", *MODELS], rows)


if __name__ == "__main__":
    main()
