"""The paid-incurred model's time to a converged fit, over the run-off model's on the same payments.

    python benchmarks/paid_incurred_speed.py [one] [line]

Times are CPU seconds, with any retry and the projection. `line` takes about two minutes.
"""

import sys
import time
import warnings

from measure import print_table

import claimcast as cc


def time_fit(model, data):
    start = time.process_time()
    fit = model.fit(data, seed=1, progress=False)
    return time.process_time() - start, fit.diagnostics


def main():
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    panel, models, rows = cc.read_schedule_p().as_of(1997), (cc.Runoff(), cc.PaidIncurred()), []
    lines = {
        line: [group for group in panel if panel.segments[group] == line] for line in panel.segments.values()
    }
    cases = {
        "one": [panel.select(groups[0]) for groups in lines.values()],
        "line": [panel.select(lines["workers_compensation"])],
    }
    for model in models:  # loads the engine and the programs
        model.fit(cases["one"][0], seed=1, chains=1, warmup=20, draws=20, progress=False)
    for name in sys.argv[1:] or cases:
        paid, joint = ([time_fit(model, data) for data in cases[name]] for model in models)
        before, after = (sum(run[0] for run in runs) / len(runs) for runs in (paid, joint))
        checks = [run[1] for run in joint]
        state = all(run.converged for run in checks), sum(run.retries for run in checks)
        min_ess = min(run.ess_bulk for run in checks)
        rows.append(
            [name, f"{before:.1f}", f"{after:.1f}", f"{after / before:.1f}", *state, f"{min_ess:.0f}"]
        )
    print_table(["Data", "Run-off", "Paid-incurred", "Ratio", "Converged", "Retries", "Least ESS"], rows)


if __name__ == "__main__":
    main()
