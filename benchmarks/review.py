"""The whole `claimcast review` command with one-year risk and a workbook, for five lines and for fifty.

Give the methods to time, by default both: python benchmarks/review.py approximate
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from measure import print_table

import claimcast as cc

CHOICES = """\
seed = 1
weights = { paid = 0.5, incurred = 0.5 }
distribution = "runoff"
origins.1997.weights = { cape-cod = 0.5, incurred = 0.5 }

[data]
file = "lines.csv"
columns = { value = "cumulative_paid", incurred = "cumulative_incurred" }
valued_at = 1997

[methods]
paid = { model = "mack" }
incurred = { model = "mack", basis = "incurred" }
cape-cod = {}
runoff = {}

[risk]
one_year = true
correlation = 0.25
discount = 0.05
risk_adjustment = "quantile"
cost_of_capital = 0.06
"""


def time_review(directory, *options):
    """The clock's and the processor's seconds."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command = [sys.executable, "-m", "claimcast", "review", "review.toml", "--out", "review.xlsx", *options]
    subprocess.run(command, cwd=directory, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(methods):
    five, rows = pd.read_csv(cc.example_path("schedule_p_five_lines")), []
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "review.toml").write_text(CHOICES)
        for method in methods:
            times = []
            for copies, jobs in ((1, 1), (10, 1), (10, 2)):
                lines = pd.concat(five.assign(line=five["line"] + f" {copy}") for copy in range(copies))
                lines.to_csv(Path(directory, "lines.csv"), index=False)
                wall, cpu = time_review(directory, "--method", method, "--jobs", str(jobs))
                times.append(wall)
                rows.append((method, 5 * copies, jobs, f"{wall:.1f}", f"{cpu:.1f}", f"{wall / times[0]:.1f}"))
    print_table(("Method", "Lines", "Jobs", "Seconds", "CPU seconds", "Times five lines"), rows)


if __name__ == "__main__":
    main(sys.argv[1:] or ("approximate", "exact"))
