"""A small invented table of each kind, and ways to save one."""

import csv
import io
from dataclasses import dataclass, field

import openpyxl
import pandas as pd

import claimcast as cc

PAID = [
    [1200.5, 2350.25, 2900.0, 3010.75],
    [1340.0, 2500.5, 2480.25, None],
    [980.75, 1001200.5, None, None],
    [0.0, None, None, None],
]
YEARS = [2020, 2021, 2022, 2023]


@dataclass(frozen=True)
class Sample:
    """Amounts are floats, and years and ages are ints."""

    reader: object
    rows: list
    german: list
    options: dict = field(default_factory=dict)

    def read(self, source, **options):
        return self.reader(source, **self.options | options)

    @property
    def frame(self):
        return pd.DataFrame(self.rows[1:], columns=self.rows[0])

    @property
    def number_column(self):
        return next(index for index, cell in enumerate(self.rows[1]) if isinstance(cell, float))

    def replace_cell(self, row, column, cell):
        rows = [list(item) for item in self.rows]
        rows[row][column] = cell
        return rows


SAMPLES = {
    "products": Sample(
        cc.read_experience,
        [["product", "year", "exposure", "claim"]]
        + [
            [
                product,
                year,
                1500.0 * size + year - 2000,
                None if year == 2023 else 1410.25 + size * (year - 2019),
            ]
            for size, product in enumerate(["007", "NA", "Zahn Ü"], 1)
            for year in YEARS
        ],
        ["Tarif", "Jahr", "Bestand", "Kopfschaden"],
    ),
    "persons": Sample(
        cc.read_records,
        [["person", "product", "year", "age", "sex", "claims", "exposure"]]
        + [
            [
                f"00{person}",
                "NA",
                year,
                year - 1980 + person,
                sex,
                1250.5 * person - 1300,
                0.5 * (1 + person % 2),
            ]
            for person, sex in enumerate(["female", "male", "male"], 1)
            for year in YEARS[:2]
        ],
        ["Versicherten-Nr.", "Tarif", "Jahr", "Alter", "Geschlecht", "Schäden", "Bestand"],
    ),
    "wide": Sample(
        cc.read_triangles,
        [["origin", 1, 2, 3, 4]] + [[year, *row] for year, row in zip(YEARS, PAID, strict=True)],
        ["Schadenjahr", 1, 2, 3, 4],
        {"cumulative": True},
    ),
    "long": Sample(
        cc.read_triangles,
        [["group", "origin", "development", "cumulative_paid", "premium"]]
        + [
            ["007", year, age, paid, 5000.0 + year]
            for year, row in zip(YEARS, PAID, strict=True)
            for age, paid in enumerate(row, 1)
            if paid is not None
        ],
        ["Gesellschaft", "Anfalljahr", "Abwicklungsjahr", "Zahlungen kumuliert", "Prämie"],
    ),
    "ages": Sample(
        cc.read_age_period,
        [["age", *YEARS]] + [[age, *(1000.25 + 10 * age + year for year in YEARS)] for age in range(40, 45)],
        ["Alter", *YEARS],
    ),
    "statistics": Sample(
        cc.read_excess_statistics,
        [["year", "volume", "average_claim", "excess_count", "excess_amount"]]
        + [[year, 89000.0 + year, 2571.5, 6.0, 4657000.0 + year] for year in YEARS],
        ["Jahr", "Volumen", "Schadendurchschnitt", "Anzahl Exzessschäden", "Exzessschadenaufwand"],
    ),
}


def as_text(rows, separator=",", ending="\n", quoting=csv.QUOTE_MINIMAL):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    return text.getvalue()


def save_rows(path, rows, separator=","):
    """As CSV or xlsx, by the suffix."""
    if path.suffix == ".xlsx":
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        workbook.save(path)
    else:
        path.write_bytes(as_text(rows, separator).encode())
    return path


def with_amounts(rows, spell):
    return [[spell(cell) if isinstance(cell, float) else cell for cell in row] for row in rows]


def format_number(number, thousands, decimal, decimal_count=2):
    return f"{number:,.{decimal_count}f}".translate({ord(","): thousands, ord("."): decimal})


def assert_same(result, expected):
    result, expected = (item.to_frame() for item in (result, expected))
    if "person" in result:  # records stay in the order of the file
        result, expected = (
            item.astype({"person": str}).sort_values(["person", "year"], ignore_index=True)
            for item in (result, expected)
        )
    pd.testing.assert_frame_equal(result, expected, check_exact=True)


def join_reading(data):
    return "\n".join(data.reading)
