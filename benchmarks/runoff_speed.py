"""The run-off model's time at its default settings, by both methods, beside an earlier release.

    python benchmarks/runoff_speed.py [CASE ...] [--baseline PYTHON]

PYTHON is the interpreter of an environment with that release. Each timing has a new process. `line` times the
whole command; the others time the fit and its reserves. The cases `60` and `120` are triangles of that size:
the first of ../shared/data/czech_quarterly.csv, and a simulated one. `500` is the line ten times over, each
copy with other simulated noise, and is timed by the approximate method only. All take about ten minutes.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

CZECH = Path(__file__).parents[2] / "shared" / "data" / "czech_quarterly.csv"
CASES = {
    "one": "One 10 x 10 triangle, the median of ten",
    "line": "A line of 50, the whole command",
    "60": "60 x 60",
    "120": "120 x 120",
    "500": "A simulated market of 500",
}
TOO_SLOW = {("120", "baseline"), ("500", "baseline"), ("500", "exact")}


def build_triangles(case):
    import numpy as np
    import pandas as pd

    import claimcast as cc

    rng = np.random.default_rng(1)
    if case == "one":
        return list(cc.read_schedule_p().as_of(1997).values())[::20]
    if case == "60":
        return [next(iter(cc.read_triangles(CZECH).values()))]
    if case == "120":
        steps = np.arange(120)
        means = 1e4 * np.outer(1.005**steps, (steps + 1) * np.exp(-(steps**0.7) / 2.5))
        values = np.where(np.add.outer(steps, steps) < 120, rng.gamma(means / 300, 300), np.nan)
        months = pd.period_range("2010-01", periods=120, freq="M").astype(str)
        return [cc.Triangle.from_array(values, cumulative=False, origins=months)]
    line = cc.read_schedule_p("workers_compensation").as_of(1997)
    if case == "line":
        return line
    copies = [
        cc.Triangle.from_array(
            t.incremental * rng.lognormal(0, 0.05, t.incremental.shape),
            cumulative=False,
            premium=t.premium,
            group=f"{name} {copy}",
        )
        for copy in range(10)
        for name, t in line.items()
    ]
    return [copies]


def measure_case(case, method, seed):
    """In the process that is timed: seconds, CPU seconds, MB, retries and whether it converged."""
    import claimcast as cc

    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    settings, runs = {"method": method} if method == "approximate" else {}, []
    if case == "line":
        return _measure_command(
            build_triangles(case), [f"--{name}={value}" for name, value in {**settings, "seed": seed}.items()]
        )
    for paid in build_triangles(case):
        wall, cpu = time.perf_counter(), time.process_time()
        fit = cc.Runoff().fit(paid, seed=seed, progress=False, **settings)
        fit.reserves()
        times = time.perf_counter() - wall, time.process_time() - cpu
        runs.append(
            [
                *times,
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
                fit.diagnostics.retries,
                fit.converged,
            ]
        )
    return sorted(runs)[len(runs) // 2]


def _measure_command(line, options):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "line.csv")
        line.to_frame()[["group", "origin", "development", "cumulative", "premium"]].to_csv(path, index=False)
        command, start = (
            [sys.executable, "-m", "claimcast", "reserve", path, "--json", *options],
            time.perf_counter(),
        )
        checks = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)["diagnostics"]
    wall, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return [
        wall,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss / 1e3,
        checks.get("retries", 0),
        checks.get("converged", True),
    ]


def main():
    from measure import print_table

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--baseline", metavar="PYTHON")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure_case(*arguments.cases, arguments.measure, arguments.seed)))
        return
    pythons, rows = (
        {"baseline": arguments.baseline, "exact": sys.executable, "approximate": sys.executable},
        [],
    )
    for case in arguments.cases or CASES:
        before = None
        for method, python in pythons.items():
            if python and (case, method) not in TOO_SLOW:
                command = [python, __file__, case, "--measure", method, "--seed", str(arguments.seed)]
                wall, cpu, memory, retries, converged = json.loads(subprocess.check_output(command))
                before = wall if method == "baseline" else before
                ratio = f"{before / wall:.1f}" if before else ""
                rows.append(
                    [
                        CASES[case],
                        method,
                        f"{wall:.3g}",
                        f"{cpu:.3g}",
                        ratio,
                        f"{memory:.0f}",
                        retries,
                        converged,
                    ]
                )
                print(*rows[-1], file=sys.stderr)
    print_table(
        ["Fit", "Method", "Seconds", "CPU seconds", "Times as fast", "MB", "Retries", "Converged"], rows
    )


if __name__ == "__main__":
    main()
