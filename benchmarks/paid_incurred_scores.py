"""The scores of docs/validation/default-reserving-models.md for the paid-incurred model.

    python benchmarks/paid_incurred_scores.py [STUDY ...]

`agreement` samples with Stan. The others use the approximate method with 500 draws. Each takes up to a few
minutes. `meyers` and `world` need the folder `shared` beside the checkout.
"""

import argparse
import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import paid_incurred_priors
import pandas as pd
import runoff_approximate
import runoff_priors
from measure import print_table

import claimcast as cc
from claimcast.reserving.risk.distributions import match_moments
from claimcast.stats.calibration import compute_ks_distance

SHARED = Path(__file__).parents[2] / "shared"
BOTH = {"columns": {"value": "cumulative_paid", "incurred": "cumulative_incurred"}}
QUICK = {"method": "approximate", "chains": 1, "draws": 500, "seed": 1, "progress": False}
JOINT, PAID = "Paid-incurred", "Run-off"
MODELS = {JOINT: cc.PaidIncurred(), PAID: cc.Runoff()}
HEADER = ["Study", "Scored", "KS", "90% coverage", "CRPS", "Median", "Run-off's CRPS", "Less the run-off's"]


def format_scores(item):
    percentiles = item["percentile"].dropna().to_numpy()
    coverage = np.mean(np.abs(percentiles - 0.5) <= 0.45)
    ks = compute_ks_distance(percentiles, percentiles)
    return [
        len(item),
        f"{ks:.3f}",
        f"{coverage:.3f}",
        f"{item['crps'].mean():.4f}",
        f"{item['crps'].median():.4f}",
    ]


def format_paired_difference(item, other):
    gaps = (item.set_index("group")["crps"] - other.set_index("group")["crps"]).dropna()
    return f"{gaps.mean():+.4f} ± {gaps.sem():.4f}"


def build_row(study, outcomes):
    joint, paid = (outcomes[outcomes["model"] == name] for name in (JOINT, PAID))
    return [study, *format_scores(joint), f"{paid['crps'].mean():.4f}", format_paired_difference(joint, paid)]


def build_subgroup_rows(study, outcomes, panel):
    premium = pd.Series({group: item.premium.sum() for group, item in panel.items()})
    thirds = pd.qcut(premium, 3, labels=["Smallest third", "Middle third", "Largest third"])
    lines = outcomes.groupby(outcomes["group"].map(dict(panel.segments)))
    sizes = outcomes.groupby(outcomes["group"].map(thirds), observed=True)
    return [build_row(study, outcomes), *(build_row(name, part) for name, part in (*lines, *sizes))]


def score_agreement():
    """The approximate method against the sampler, on the panel's workers' compensation."""
    line, model = cc.read_schedule_p("workers_compensation"), cc.PaidIncurred(tail=1)
    methods = ({}, {"method": "approximate"})
    fits = [model.fit(line.as_of(1997), seed=1, progress=False, **item) for item in methods]
    exact, approximate = (
        pd.DataFrame({group: fit.reserve_draws(group).sum(axis=1) for group in line}) for fit in fits
    )
    results = runoff_approximate.compute_gaps(approximate, exact)
    print_table(
        ["", "Median (5% to 95%)"],
        [[name, runoff_approximate.format_quantiles(results[name])] for name in results],
    )
    print(f"The sampler converged: {fits[0].diagnostics.converged}\n")


def score_cross_validated():
    """All priors from one half of the insurers, and reserves for the other, as in runoff_scores.py."""
    panel, pooled, alone = cc.read_schedule_p(), [], []
    half = {code: index % 2 for index, code in enumerate(sorted({name.split("/")[1] for name in panel}))}
    halves = [panel.select(name for name in panel if half[name.split("/")[1]] == side) for side in (0, 1)]
    for training, held_out in (halves, halves[::-1]):
        runoff = runoff_priors.estimate_priors(training)
        models = {JOINT: paid_incurred_priors.estimate_priors(training, runoff), PAID: runoff}
        pooled.append(cc.backtest(models, held_out, 1997, **QUICK).outcomes())
        alone.append(cc.backtest(models, held_out, 1997, alone=True, **QUICK).outcomes())
    for study, results in (("Pooled by line", pooled), ("Each triangle alone", alone)):
        print_table(HEADER, build_subgroup_rows(study, pd.concat(results), panel))


def score_earlier():
    panel = cc.read_schedule_p()
    print_table(
        HEADER,
        [build_row(f"As of {y}", cc.backtest(MODELS, panel, y, **QUICK).outcomes()) for y in (1995, 1993)],
    )


def score_changed():
    """Simulated changes to the real case reserves. The payments stay as they were."""
    panel, rng = cc.read_schedule_p(), np.random.default_rng(1)
    period = np.add.outer(np.arange(10), np.arange(10))
    changes = {
        "All 30% stronger over 1996-1997": lambda: np.log(1.3) * np.clip((period - 7) / 2, 0, 1),
        "Each insurer drifts": lambda: (0.15 * rng.normal() * rng.normal(size=19).cumsum())[period],
    }
    paid, rows = cc.backtest({PAID: MODELS[PAID]}, panel, 1997, **QUICK).outcomes(), []
    for name, change in changes.items():
        modified = cc.Triangles(
            (
                replace(t, incurred=t.cumulative + (t.incurred - t.cumulative) * np.exp(change()))
                for t in panel.values()
            ),
            segments=panel.segments,
        )
        models = {JOINT: MODELS[JOINT], "Mack": cc.Mack(basis="incurred")}
        outcomes = pd.concat([cc.backtest(models, modified, 1997, **QUICK).outcomes(), paid])
        rows.append([*build_row(name, outcomes), f"{outcomes.groupby('model')['crps'].mean()['Mack']:.4f}"])
    print_table([*HEADER, "Mack on incurred"], rows)


def score_meyers():
    """His own 200. His CRPS is that of a lognormal ultimate with his published estimate and error."""
    data = cc.read_triangles(SHARED / "data" / "meyers_200.csv", **BOTH)
    scored = cc.backtest(MODELS, data, 1997, **QUICK).outcomes()
    scored["group"] = scored["group"].str.rpartition("/")[2]
    published = pd.read_csv(SHARED / "reference" / "meyers_200_published.csv")
    published = published[published["model"].str.endswith("paid")].assign(
        group=lambda rows: rows["line"] + "_" + rows["group"].astype(int).astype(str),
        percentile=lambda rows: rows["percentile"] / 100,
        crps=lambda rows: [
            match_moments(r.estimate, r.se).crps(r.outcome) / r.premium for r in rows.itertuples()
        ],
    )
    joint, rows = scored[scored["model"] == JOINT], []
    worst = joint.set_index("group")["crps"].idxmax()
    for name, item in pd.concat([scored, published], ignore_index=True).groupby("model", sort=False):
        gaps = joint.set_index("group")["crps"] - item.set_index("group")["crps"]
        comparison = (
            ["", "", ""]
            if name == JOINT
            else [format_paired_difference(joint, item), f"{gaps.median():+.4f}", (gaps < 0).sum()]
        )
        rest = item["group"] != worst
        rows.append([name, *format_scores(item), f"{item['crps'][rest].mean():.4f}", *comparison])
    print_table(
        ["Model", *HEADER[1:6], f"Without {worst}", "Ours less it", "Its median", "Ours better"], rows
    )


def score_world():
    """Three years ahead, from up to three cuts of each triangle, as in runoff_abroad.py."""
    data, results = cc.read_triangles(SHARED / "data" / "world_triangles.csv", **BOTH), []
    for item in (item for item in data.values() if item.incurred is not None):
        for cut in item.origins[5:][-4::-3][:3]:
            result = cc.backtest(MODELS, item, cut, horizon=3, **QUICK)
            results.append(result.outcomes().assign(cut=cut))
    outcomes = pd.concat(results).assign(
        inside=lambda rows: rows["actual"].between(rows["lower"], rows["upper"]),
        error=lambda rows: np.abs(np.log(rows["expected"] / rows["actual"])),
        width=lambda rows: (rows["upper"] - rows["lower"]) / rows["expected"],
    )
    rows = [
        [
            name,
            item["group"].nunique(),
            len(item),
            item["inside"].sum(),
            *item[["error", "width", "percentile"]].median().round(3),
        ]
        for name, item in outcomes.groupby("model")
    ]
    print_table(
        ["Model", "Triangles", "Outcomes", "In the 90% interval", "Error", "Width", "Percentile"], rows
    )
    print(outcomes.pivot_table("percentile", ["group", "cut"], "model").round(2), "\n")


def score_tail():
    """Cut at age 6 in 1997. The outcome is all that was paid from then to age 10, and what was then open."""
    panel = cc.read_schedule_p()
    names = ("cumulative", "incremental", "incurred")
    cut = [
        replace(
            item,
            **{name: getattr(item, name)[:, :6].copy() for name in names},
            timeline=item.timeline.head(10, 6),
        )
        for item in panel.as_of(1997).values()
    ]
    fit = cc.PaidIncurred().fit(cc.Triangles(cut, segments=panel.segments), **QUICK)
    rows = []
    for name, origins in (("All origins", slice(None)), ("The tail alone: 1988-1992", slice(5))):
        draws = [fit.reserve_draws(item.group).to_numpy()[:, origins].sum(axis=1) for item in cut]
        actual = [(panel[item.group].incurred[:, -1] - item.latest)[origins].sum() for item in cut]
        probabilities = np.array(
            [[(x < y).mean(), (x <= y).mean()] for x, y in zip(draws, actual, strict=True)]
        )
        covered = np.mean((probabilities[:, 0] <= 0.95) & (probabilities[:, 1] >= 0.05))
        rows.append(
            [
                name,
                f"{covered:.3f}",
                f"{np.median(probabilities):.2f}",
                f"{sum(actual) / np.mean(draws, axis=1).sum():.2f}",
            ]
        )
    print_table(["Scored", "90% coverage", "Median percentile", "Actual over expected"], rows)


def score_census():
    """Every Schedule P pair. Those outside the panel had no part in the priors."""
    triangles, panel = cc.read_schedule_p(panel="all"), cc.read_schedule_p()
    fit = cc.PaidIncurred().fit(triangles.as_of(1997), **QUICK | {"draws": 200})
    totals = fit.totals().set_index("group")
    finite = int(np.isfinite(totals[["reserve", "sd", "case", "ibnr"]]).all(axis=1).sum())
    reasons = Counter(re.sub(r"\d[\d,.]*", "N", text.split(". ")[0]) for text in fit.failures()["reason"])
    others = [name for name in totals.index[totals["sd"] > 0] if name not in panel]
    actual = [triangles[name].incurred[:, -1].sum() for name in others] - totals["latest"][others]
    bounds = fit.quantile([0.05, 0.95]).groupby("group")["reserve"].agg(["min", "max"])
    covered = actual.between(bounds["min"][others], bounds["max"][others]).mean()
    print_table(
        ["Pairs", "Finite", "Zero", "Named reasons", "Others", "Their 90% coverage"],
        [[len(triangles), finite, (totals["sd"] == 0).sum(), dict(reasons), len(others), f"{covered:.3f}"]],
    )
    munich = cc.MunichChainLadder().fit(triangles.as_of(1997), progress=False)
    print(
        f"Munich: {np.isfinite(munich.totals()['reserve']).sum()} finite, {len(munich.failures())} reasons\n"
    )


STUDIES = {
    "agreement": score_agreement,
    "cross-validated": score_cross_validated,
    "earlier": score_earlier,
    "changed": score_changed,
    "meyers": score_meyers,
    "world": score_world,
    "tail": score_tail,
    "census": score_census,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", help=f"by default all of: {', '.join(STUDIES)}")
    studies = parser.parse_args().studies
    if unknown := set(studies) - set(STUDIES):
        parser.error(f"unknown study: {', '.join(unknown)}")
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    for name in studies or STUDIES:
        print(f"### {name}\n", flush=True)
        STUDIES[name]()


if __name__ == "__main__":
    main()
