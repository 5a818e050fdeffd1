"""Time for reading a workbook with a simulated triangle and its link ratios on each of 50 sheets.

The baseline is pandas with the same library, which loads the cells but finds and checks no table.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xlsxwriter
from measure import print_table, run_in_new_process

import claimcast as cc

SHEETS, YEARS = 50, 20


def write_workbook(path):
    random, months = np.random.default_rng(1), list(range(12, 12 * YEARS + 1, 12))
    with xlsxwriter.Workbook(path) as workbook:
        for number in range(SHEETS):
            paid = (random.gamma(20, 500, (YEARS, YEARS)) * 0.7 ** np.arange(YEARS)).cumsum(axis=1).round()
            observed = [row[: YEARS - origin] for origin, row in enumerate(paid)]
            rows = [
                ["Paid"],
                ["Accident year", *months],
                *([2004 + n, *row] for n, row in enumerate(observed)),
            ]
            rows += [[], ["Link ratios"], ["Accident year", *(f"{age}-{age + 12}" for age in months[:-1])]]
            rows += [[2004 + n, *(row[1:] / row[:-1])] for n, row in enumerate(observed[:-1])]
            sheet = workbook.add_worksheet(f"Line {number + 1}")
            for row_index, row in enumerate(rows):
                sheet.write_row(row_index, 0, row)


def time_claimcast(path):
    read, start = cc.read_triangles, time.perf_counter()
    count = len(read(path, cumulative=True, sheet="all"))
    return time.perf_counter() - start, count


def time_pandas(path):
    start = time.perf_counter()
    count = len(pd.read_excel(path, sheet_name=None, header=None, engine="calamine"))
    return time.perf_counter() - start, count


def main():
    with tempfile.TemporaryDirectory() as directory:
        write_workbook(path := Path(directory) / "lines.xlsx")
        (reader_seconds, count), _ = run_in_new_process(time_claimcast, path)
        (pandas_seconds, _), _ = run_in_new_process(time_pandas, path)
    print_table(
        ["Triangles", "Seconds", "Times loading the cells"],
        [(str(count), f"{reader_seconds:.1f}", f"{reader_seconds / pandas_seconds:.0f}")],
    )


if __name__ == "__main__":
    main()
