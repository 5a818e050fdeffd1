"""The scores of docs/validation/default-reserving-models.md for the run-off model.

    python benchmarks/runoff_scores.py [STUDY ...] [--checkpoint FILE]

`standard` samples at the default settings and takes about three minutes. The others take one or two each,
because they use short chains: a score averages over 200 triangles, and needs few draws of each.
"""

import argparse
import re
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from measure import print_table
from runoff_priors import estimate_priors

import claimcast as cc
from claimcast.stats.calibration import compute_ks_distance

SHORT = {"chains": 2, "warmup": 150, "draws": 250, "seed": 1}
COLUMNS = ["Scored", "Failed", "KS", "90% coverage", "CRPS"]


def format_scores(row):
    return [row.n, row.failed, f"{row.ks:.3f}", f"{row.coverage_90:.3f}", f"{row.crps:.4f}"]


def score_standard(checkpoint=None):
    model = {"Run-off, pooled by line": cc.Runoff()}
    result = cc.backtest(model, cc.read_schedule_p(), 1997, seed=1, checkpoint=checkpoint)
    scores = pd.concat([result.scores().assign(segment="all"), result.scores(by_segment=True)])
    rows = [[row.segment, *format_scores(row), row.unconverged] for row in scores.itertuples()]
    print_table(["Line", *COLUMNS, "Not converged"], rows)
    kinds = Counter(text.rpartition(": ")[2].split(". ")[0] for text in result.fit_warnings().iloc[:, -1])
    print_table(["Warning", "Lines"], kinds.most_common())


def score_variant(as_of=1997, lines=True, **assumptions):
    panel = cc.read_schedule_p()
    paid = panel if lines else cc.Triangles(panel.values())
    result = cc.backtest([cc.Runoff(**assumptions), cc.Mack()], paid, as_of, **SHORT)
    print_table(
        ["Model", *COLUMNS], [[row.model, *format_scores(row)] for row in result.scores().itertuples()]
    )


def score_cross_validated():
    """Priors from one half of the insurers, and reserves for the other. An insurer's lines stay together."""
    panel = cc.read_schedule_p()
    half = {code: index % 2 for index, code in enumerate(sorted({name.split("/")[1] for name in panel}))}
    halves = [panel.select(name for name in panel if half[name.split("/")[1]] == side) for side in (0, 1)]
    results = [
        cc.backtest(estimate_priors(training), held_out, 1997, **SHORT)
        for training, held_out in (halves, halves[::-1])
    ]
    scores = pd.concat(result.scores() for result in results)
    percentiles = pd.concat(result.outcomes() for result in results)["percentile"].dropna().to_numpy()
    coverage, crps = (np.average(scores[name], weights=scores["n"]) for name in ("coverage_90", "crps"))
    ks = compute_ks_distance(percentiles, percentiles)
    print_table(COLUMNS, [[*scores[["n", "failed"]].sum(), f"{ks:.3f}", f"{coverage:.3f}", f"{crps:.4f}"]])


def score_census():
    """Every Schedule P triangle. Those outside the panel had no part in the priors."""
    triangles, panel = cc.read_schedule_p(panel="all"), cc.read_schedule_p()
    for alone in (False, True):
        model = cc.Runoff(alone=alone)
        fit = model.fit(triangles.as_of(1997), seed=1, chains=1, warmup=100, draws=200)
        totals = fit.totals().set_index("group")
        finite = int(np.isfinite(totals).all(axis=1).sum())
        reasons = Counter(re.sub(r"\d+", "N", text.split(". ")[0]) for text in fit.failures()["reason"])
        bounds = fit.quantile([0.05, 0.95]).groupby("group")["reserve"].agg(["min", "max"])
        others = [name for name in totals.index[totals["sd"] > 0] if name not in panel]
        actual = [triangles[name].cumulative[:, -1].sum() for name in others] - totals["latest"][others]
        covered = actual.between(bounds["min"][others], bounds["max"][others]).mean()
        print_table(
            ["Alone", "Triangles", "Finite", "Zero", "Named reasons", "Others", "Their 90% coverage"],
            [[alone, len(triangles), finite, (totals["sd"] == 0).sum(), dict(reasons), len(others), covered]],
        )


def score_sweden():
    """The Trygg-Hansa triangles without their last four diagonals."""
    rows = []
    for line in ("civil", "motor", "accident"):
        paid = cc.read_triangles(cc.example_path(f"trygg_hansa_{line}"), cumulative=False)
        cut = next(iter(paid.values())).origins[-5]
        outcomes = cc.backtest([cc.Runoff(), cc.Mack()], paid, cut, horizon=4, seed=1).outcomes()
        rows += [
            [line, row.model, f"{row.actual / row.expected:.2f}", f"{row.percentile:.3f}"]
            for row in outcomes.itertuples()
        ]
    print_table(["Triangle", "Model", "Actual over expected", "Percentile"], rows)


STUDIES = {
    "standard": score_standard,
    "cross-validated": score_cross_validated,
    "alone": partial(score_variant, alone=True),
    "no-premium": partial(score_variant, use_premium=False),
    "no-premium-no-lines": partial(score_variant, lines=False, use_premium=False),
    "alone-no-premium": partial(score_variant, alone=True, use_premium=False),
    "1995": partial(score_variant, 1995),
    "1993": partial(score_variant, 1993),
    "census": score_census,
    "sweden": score_sweden,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", help=f"by default all of: {', '.join(STUDIES)}")
    parser.add_argument("--checkpoint", help="for `standard`, which shares its fits with backtest_panel.py")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown study: {', '.join(unknown)}")
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    studies = STUDIES | {"standard": partial(score_standard, arguments.checkpoint)}
    for name in arguments.studies or studies:
        print(f"### {name}\n", flush=True)
        studies[name]()


if __name__ == "__main__":
    main()
