"""The projection methods on BaFin's inpatient data: convergence, forecast errors and coverage."""

import argparse
import warnings
from pathlib import Path

from measure import print_table

import claimcast as cc

FINDING_CODES = ("projection-local-maximum", "projection-extreme-forecast")


def print_convergence(whole):
    rows = []
    for ages in ((21, 80), (20, 100)):
        for length in (4, 5, 10):
            starts = range(whole.years[0], whole.years[-1] - length + 2)
            windows = [whole.select(ages=ages, years=(first, first + length - 1)) for first in starts]
            for model in (cc.GAPC.rh(), cc.GAPC.rusam()):
                fits = [model.fit(window) for window in windows]
                codes = [finding.code for fit in fits for finding in fit.findings]
                finding_counts = [codes.count(code) for code in FINDING_CODES]
                converged = sum(fit.converged for fit in fits)
                rows.append(
                    (model.name, "{}-{}".format(*ages), length, len(fits), converged, *finding_counts)
                )
    header = ["Model", "Ages", "Years", "Windows", "Converged", "Warns of a local maximum", "Warns of a jump"]
    print_table(header, sorted(rows, key=lambda row: row[0]))


def print_comparison(table):
    result = cc.compare_projections(table, replicates=1000, seed=1)
    bands = result.by_band().query("band != 'all'").pivot(index="model", columns="band", values="mae")
    rows = [
        (
            *(row.model, f"{row.mae:.1f}", f"{row.rmse:.1f}", row.mae_rank_sum, row.rmse_rank_sum),
            *(f"{error:.0f}" for error in bands.loc[row.model]),
            *(f"{row.coverage:.0%}", f"{row.total_coverage * row.windows:.0f} of {row.windows}"),
        )
        for row in result.summary().itertuples()
    ]
    header = ["Method", "MAE", "RMSE", "MAE rank sum", "RMSE rank sum", *(f"MAE {band}" for band in bands)]
    print_table([*header, "Ages covered", "Totals covered"], rows)
    yearly = result.errors().query("band == 'all'").pivot(index="year", columns="model", values="mae")
    print(f"plat2 beats rusam2 in {(yearly['plat2'] < yearly['rusam2']).sum()} of {len(yearly)} windows.\n")


def print_window_lengths(table):
    """Every length is scored on the same years."""
    rows, lengths = [], (3, 5, 10)
    for length in lengths:
        part = table.select(years=(table.years[0] + max(lengths) - length, table.years[-1]))
        noiseless, noisy = (
            cc.compare_projections(
                part, ["plat2", "rusam2"], window=length, replicates=1000, noise=noise, seed=1
            )
            .summary()
            .set_index("model")
            for noise in (False, True)
        )
        for name in ("plat2", "rusam2"):
            shares = (f"{scores['coverage'][name]:.0%}" for scores in (noiseless, noisy))
            rows.append((name, length, noiseless["windows"][name], f"{noiseless['mae'][name]:.1f}", *shares))
    print_table(["Method", "Years", "Windows", "MAE", "Ages covered", "With `noise`"], sorted(rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with the BaFin files")
    directory = parser.parse_args().data
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    whole = cc.read_age_period(directory / "bafin_inpatient.csv", exposure=directory / "bafin_exposure.csv")
    print_convergence(whole)
    print_comparison(whole.select(ages=(21, 80)))
    print_window_lengths(whole.select(ages=(21, 80)))


if __name__ == "__main__":
    main()
