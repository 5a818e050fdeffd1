"""CPU time and memory for reading one and ten million simulated payments as triangles.

The baseline is a pandas script for this specific file, without validation.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from measure import print_table, run_in_new_process

import claimcast as cc

FIRST_DAY, LAST_DAY = (np.datetime64(day).astype(int) for day in ("2000-01-01", "2024-12-31"))
LINES = pa.array(["liability", "motor", "property"])


def write_payments(path, count):
    rng = np.random.default_rng(1)
    accident = rng.integers(FIRST_DAY, LAST_DAY + 1, count)
    payment = accident + (rng.beta(1, 4, count) * (LAST_DAY - accident + 1)).astype(int)
    columns = {
        "claim_id": np.arange(count),
        "line": LINES.take(rng.integers(len(LINES), size=count)),
        "accident_date": pa.array(accident.astype(np.int32), pa.date32()),
        "payment_date": pa.array(payment.astype(np.int32), pa.date32()),
        "amount": rng.lognormal(7, 1.5, count).round(2),
    }
    pyarrow.csv.write_csv(pa.table(columns), path)


def read_with_claimcast(path):
    read, start = cc.read_triangles, time.process_time()
    triangles = read(path)
    return time.process_time() - start, np.nan_to_num(triangles["motor"].incremental)


def read_with_pandas(path):
    start = time.process_time()
    frame = pd.read_csv(path, parse_dates=["accident_date", "payment_date"])
    origin = frame["accident_date"].dt.year
    sums = frame.groupby(["line", origin, frame["payment_date"].dt.year - origin])["amount"].sum()
    cells = sums["motor"].unstack().reindex(columns=range(25)).fillna(0)
    return time.process_time() - start, cells.to_numpy()


def main():
    rows, times = [], []
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "payments.csv"
        for count in (1_000_000, 10_000_000):
            run_in_new_process(write_payments, path, count)
            (seconds, actual), memory = run_in_new_process(read_with_claimcast, path)
            (baseline_seconds, expected), _ = run_in_new_process(read_with_pandas, path)
            np.testing.assert_allclose(actual, expected)
            times.append(seconds)
            size = path.stat().st_size / 1e6
            figures = (
                f"{seconds:.1f}",
                f"{seconds / times[0]:.1f}",
                f"{memory:,.0f}",
                f"{seconds / baseline_seconds:.2f}",
            )
            rows.append((f"{count:,}", f"{size:,.0f}", *figures))
    header = [
        "Payments",
        "File, MB",
        "CPU seconds",
        "Times one million",
        "Peak MB",
        "Times the pandas script",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
