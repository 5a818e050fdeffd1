"""A simulated triangle, and ways to lay it out in a workbook."""

import warnings

import numpy as np
import xlsxwriter

import claimcast as cc

PAID = [
    [5040, 7273, 8303, 8911, 9312, 9534, 9702, 9843],
    [3156, 5437, 6703, 7384, 7734, 8097, 8293],
    [5138, 7249, 8305, 9013, 9402, 9711],
    [4025, 6257, 7369, 8061, 8395],
    [5262, 8159, 9705, 10302],
    [5557, 8350, 9760],
    [6052, 8756],
    [6592],
]
RESERVE = 15_445.14
CASE = [[round(4000 * 0.55**age) + 37 * origin for age in range(8 - origin)] for origin in range(8)]
INCURRED = [np.add(paid, case).tolist() for paid, case in zip(PAID, CASE, strict=True)]
INCREMENTS = [np.diff(row, prepend=0).tolist() for row in PAID]
RATIOS = [np.round(np.divide(row[1:], row[:-1]), 4).tolist() for row in PAID[:-1]]
YEARS, MONTHS, NUMBERS = list(range(2016, 2024)), list(range(12, 97, 12)), list(range(1, 9))
PREMIUM = list(range(15_000, 17_801, 400))
STEPS = [f"{age}-{age + 12}" for age in MONTHS[:-1]]


def pad_rows(rows, width=8):
    return [[*row, *[None] * (width - len(row))] for row in rows]


def build_matrix(rows):
    return np.array(pad_rows(rows), dtype=float)


def build_wide_table(cells=PAID, origins=YEARS, ages=MONTHS, corner="Accident year", title=None):
    body = [[origin, *row] for origin, row in zip(origins, pad_rows(cells, len(ages)), strict=False)]
    title_rows = [[title]] if title else []
    return [*title_rows, [corner, *ages], *body]


def transpose_rows(rows):
    return [list(row) for row in zip(*pad_rows(rows, max(map(len, rows))), strict=True)]


def build_long_table(*measures, names=("Paid",)):
    body = [
        [year, age + 1, *(cells[origin][age] for cells in measures or [PAID])]
        for origin, year in enumerate(YEARS)
        for age in range(8 - origin)
    ]
    return [["Accident year", "Lag", *names], *body]


def join_horizontally(left, right, gap=1, down=0):
    right, width = [[]] * down + right, max(map(len, left)) + gap
    left = pad_rows(left + [[]] * (len(right) - len(left)), width)
    return [one + other for one, other in zip(left, right + [[]] * len(left), strict=False)]


def write_workbook(path, sheets, change=None):
    """Save rows, or a dictionary of them by sheet. `change` gets the open workbook."""
    with xlsxwriter.Workbook(path) as workbook:
        for name, rows in (sheets if isinstance(sheets, dict) else {"Sheet1": sheets}).items():
            sheet = workbook.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
        if change:
            change(workbook)
    return path


def read_with_warnings(source, cumulative=True, **options):
    """The triangles, and their warnings as one text."""
    with warnings.catch_warnings(record=True, action="always", category=cc.ClaimcastWarning) as caught:
        triangles = cc.read_triangles(source, cumulative=cumulative, **options)
    return triangles, "\n".join(str(item.message) for item in caught)


def compute_reserve(triangles):
    """The chain ladder's, worked out here."""
    total = 0
    for item in triangles.values():
        cells = item.cumulative.copy()
        for age in range(1, cells.shape[1]):
            observed = ~np.isnan(cells[:, age])
            cells[~observed, age] = (
                cells[~observed, age - 1] * cells[observed, age].sum() / cells[observed, age - 1].sum()
            )
        total += (cells[:, -1] - item.latest).sum()
    return round(total, 2)
