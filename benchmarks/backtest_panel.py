"""The tables of docs/validation/backtest.md: every stochastic model on the standard panel, as of 1997.

    python benchmarks/backtest_panel.py [MODEL ...] [--method approximate] [--jobs N] [--checkpoint FILE]

This measures accuracy, not speed, and each Stan model takes minutes. A checkpoint lets a run resume.
"""

import argparse
import warnings

from measure import print_table

import claimcast as cc
from claimcast.cli.executor_options import open_executor

MODELS = {
    "paid-incurred": ("Paid-incurred, pooled by line", cc.PaidIncurred()),
    "runoff": ("Run-off, pooled by line", cc.Runoff()),
    "csr": ("Changing settlement rate", cc.CSR()),
    "growth": ("Growth curve as published, pooled by line", cc.GrowthCurve()),
    "mack": ("Mack, lognormal reserve", cc.Mack()),
    "odp": ("Over-dispersed Poisson bootstrap", cc.Tweedie(power=1)),
    "compound": ("Tweedie bootstrap, power 1.5", cc.Tweedie(power=1.5)),
    "gamma": ("Gamma bootstrap", cc.Tweedie(power=2)),
    "estimated": ("Tweedie bootstrap, estimated power", cc.Tweedie(power="estimate")),
}
BASELINE = MODELS["mack"][0]


def print_scores(result):
    scores = result.scores()
    differences = {}
    if BASELINE in set(scores["model"]):
        for row in result.differences(BASELINE).itertuples():
            differences[row.model] = f"{row.difference:+.4f} ± {row.difference_se:.4f}"
    header = ["Model", "Scored", "Failed", "Not converged", "KS", "90% coverage", "CRPS"]
    print_table(
        [*header, "Less Mack's", "Next diagonal, A/E"],
        [
            [
                *(row.model, row.n, row.failed, row.unconverged, *format_scores(row)),
                *(differences.get(row.model, ""), f"{row.actual_to_expected:.2f}"),
            ]
            for row in scores.itertuples()
        ],
    )


def print_scores_by_line(result):
    scores = result.scores(by_segment=True)
    print_table(
        ["KS, coverage, CRPS", *(line.replace("_", " ").capitalize() for line in scores["segment"].unique())],
        [
            [model, *(", ".join(format_scores(row)) for row in rows.itertuples())]
            for model, rows in scores.groupby("model", sort=False)
        ],
    )


def format_scores(row):
    return f"{row.ks:.3f}", f"{row.coverage_90:.3f}", f"{row.crps:.4f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", help=f"by default all of: {', '.join(MODELS)}")
    parser.add_argument("--method", default="exact")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--checkpoint")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"unknown model: {', '.join(unknown)}")
    models = dict(MODELS[name] for name in arguments.models or MODELS)

    warnings.simplefilter("ignore", cc.ClaimcastWarning)  # the table counts failed and unconverged fits
    with open_executor(arguments.jobs, None) as executor:
        result = cc.backtest(
            models,
            cc.read_schedule_p(),
            1997,
            seed=1,
            method=arguments.method,
            checkpoint=arguments.checkpoint,
            executor=executor,
        )
    print_scores(result)
    print_scores_by_line(result)


if __name__ == "__main__":
    main()
