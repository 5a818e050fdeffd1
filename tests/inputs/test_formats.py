"""Each ordinary way to save a table gives the clean table's result."""

import csv
import datetime

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from tests.inputs.samples import (
    PAID,
    SAMPLES,
    YEARS,
    as_text,
    assert_same,
    format_number,
    join_reading,
    with_amounts,
)

NUMBERS = {
    "german": lambda x: format_number(x, ".", ","),
    "english": lambda x: format_number(x, ",", "."),
    "french": lambda x: format_number(x, "\u202f", ",") + "\u00a0€",
    "spaces": lambda x: format_number(x, " ", ".").replace("-", "\u2212"),
    "swiss": lambda x: "CHF " + format_number(x, "\u2019" if x % 1 else "'", "."),
    "accounting": lambda x: f" $({-x:,.2f})" if x < 0 else f" ${x:,.2f} ",
    "sap": lambda x: format_number(abs(x), ".", ",") + ("-" if x < 0 else ""),
    "exponent": lambda x: f"{x:.10E}",
}


def with_years(rows, spell):
    return [[spell(cell) if type(cell) is int and cell in YEARS else cell for cell in row] for row in rows]


def build_totals_row(sample, label):
    sums = sample.frame.apply(lambda column: column.sum() if column.dtype == float else None)
    return [label, *(None if pd.isna(total) else float(total) for total in sums.iloc[1:])]


LAYOUTS = {
    "clean": lambda item: item.rows,
    "title": lambda item: [
        ["Claims report; motor, 2023"],
        ["Currency", "EUR"],
        ["Year", 2023],
        [],
        *item.rows,
    ],
    "margins": lambda item: [[], *([None, row[0], None, *row[1:], None] for row in item.rows), [None] * 3],
    "empty rows": lambda item: [line for row in item.rows for line in (row, [])],
    "footnotes": lambda item: [*item.rows, [], ["Source: claims system"], ["Rows:", 12]],
    "totals": lambda item: [*item.rows, build_totals_row(item, "Total")],
    "totals first": lambda item: [item.rows[0], build_totals_row(item, "Gesamtergebnis"), *item.rows[1:]],
    "nameless totals": lambda item: [*item.rows, build_totals_row(item, None)],
    "totals column": lambda item: [[*item.rows[0], "Summe"], *([*row, 1.5] for row in item.rows[1:])],
    "comments": lambda item: [
        [*item.rows[0], "Note"],
        *([*row, 'see "A", B\nand C'] for row in item.rows[1:]),
    ],
    "reversed rows": lambda item: [item.rows[0], *item.rows[:0:-1]],
    "reversed columns": lambda item: [row[::-1] for row in item.rows],
    "row numbers": lambda item: [[number or None, *row] for number, row in enumerate(item.rows)],
    "repeated header": lambda item: [*item.rows[:3], item.rows[0], *item.rows[3:]],
    "capitals": lambda item: [
        [f" {name} ".upper().replace("_", " ") for name in item.rows[0]],
        *item.rows[1:],
    ],
    "german": lambda item: [item.german, *item.rows[1:]],
    "2021.0": lambda item: with_years(item.rows, lambda year: f"{year}.0"),
    "2,021": lambda item: with_years(item.rows, lambda year: f"{year:,}"),
    "first days": lambda item: with_years(item.rows, lambda year: datetime.datetime(year, 1, 1)),
    "last days": lambda item: with_years(item.rows, lambda year: f"31.12.{year}"),
    "excel dates": lambda item: with_years(
        item.rows, lambda year: (datetime.date(year, 1, 1) - datetime.date(1899, 12, 30)).days
    ),
}


@pytest.mark.parametrize("spelling", NUMBERS)
def test_numbers(sample, saved, spelling):
    rows = with_amounts(sample.rows, NUMBERS[spelling])
    assert_same(
        sample.read(saved(rows, ";" if spelling in ("german", "sap") else ",")), sample.read(sample.frame)
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(sample, saved, layout):
    result = sample.read(saved(LAYOUTS[layout](sample)))
    assert_same(result, sample.read(sample.frame))
    if "totals" in layout:
        assert "Left out totals" in join_reading(result) or "Left out the totals column" in join_reading(
            result
        )


TEXTS = {
    "mark": lambda rows: as_text(rows).encode("utf-8-sig"),
    "unicode text": lambda rows: as_text(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: as_text(rows).encode("utf-16-be"),
    "windows": lambda rows: as_text(rows, ";", "\r\n").encode("cp1252"),
    "old mac": lambda rows: as_text(rows, ending="\r").encode(),
    "doubled returns": lambda rows: as_text(rows, ending="\r\r\n").encode(),
    "sep line": lambda rows: ("sep=;\r\n" + as_text(rows, ";")).encode("utf-8-sig"),
    "bars": lambda rows: as_text(rows, "|").rstrip().encode(),
    "all quoted": lambda rows: as_text(rows, quoting=csv.QUOTE_ALL).replace('","', '", "').encode(),
    "ragged": lambda rows: "\n".join(line.rstrip(",") for line in as_text(rows).splitlines()).encode(),
    "from r": lambda rows: as_text(
        [["NA" if cell is None else cell for cell in row] for row in rows]
    ).encode(),
    "decomposed": lambda rows: as_text(rows).replace("Ü", "U\u0308").encode(),
    "kept zeros": lambda rows: as_text(rows).replace("007,", '="007",').encode(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_files(sample, tmp_path, form):
    (path := tmp_path / "table.txt").write_bytes(TEXTS[form](sample.rows))
    assert_same(sample.read(path), sample.read(sample.frame))


def test_parquet_and_frames(sample, tmp_path):
    frame = sample.frame.rename(columns=str)
    indexed = frame.set_index(frame.columns[0])
    frame.to_parquet(tmp_path / "plain.parquet")
    indexed.to_parquet(tmp_path / "indexed.parquet")
    titled = pd.DataFrame([["A title", *[None] * (len(sample.rows[0]) - 1)], *sample.rows])
    for source in (
        *tmp_path.iterdir(),
        indexed,
        frame.convert_dtypes(),
        frame.astype(object),
        frame[::-1],
        titled,
    ):
        assert_same(sample.read(source), sample.read(sample.frame))


def test_the_clean_tables_hold_what_was_typed():
    read = {name: sample.read(sample.frame) for name, sample in SAMPLES.items()}
    assert read["products"].products == ("007", "NA", "Zahn Ü")
    pd.testing.assert_frame_equal(read["products"].to_frame(), SAMPLES["products"].frame)
    pd.testing.assert_frame_equal(read["statistics"].to_frame(), SAMPLES["statistics"].frame)
    persons = SAMPLES["persons"].frame
    assert read["persons"].to_frame()[persons.columns].to_numpy().tolist() == persons.to_numpy().tolist()
    for triangle in (read["wide"]["all"], read["long"]["007"]):
        np.testing.assert_array_equal(triangle.cumulative, np.array(PAID, dtype=float))
        assert (triangle.origins, triangle.ages) == (tuple(YEARS), (1, 2, 3, 4))
    assert read["long"]["007"].premium.tolist() == [7020, 7021, 7022, 7023]
    np.testing.assert_array_equal(read["ages"].values, SAMPLES["ages"].frame[YEARS])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("label", ["Société Générale", "Größe", "Ü", "£ €", "ÅÄÖ"])
def test_detects_encoding_without_byte_order_mark(file, label, encoding):
    result = cc.read_experience(file(f"product,year,exposure,claim / {label},2020,5,6", encoding))
    assert result.products == (label,)
    has_note = any(finding.parameter == "encoding" for finding in result.findings)
    assert has_note == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_detects_encoding_from_last_line(file, encoding):
    ascii_lines = f"A,2020,5,6,{'x' * 100_000} / "
    path = file(f"product,year,exposure,claim,note / {ascii_lines}Größe,2020,5,6,x", encoding)
    assert cc.read_experience(path).products == ("A", "Größe")


def test_findings_have_code_severity_and_location(saved):
    rows = [["Report"], *SAMPLES["products"].replace_cell(1, 3, None)]
    path = saved(rows)
    with pytest.warns(cc.ClaimcastWarning):
        findings = cc.read_experience(path).findings
    assert [(finding.code, finding.severity) for finding in findings[:2]] == [("input-summary", "note")] * 2
    (warning,) = (finding for finding in findings if finding.severity == "warning")
    assert warning.code == "claim-missing"
    assert (warning.location.source, warning.location.row, warning.location.column) == (path.name, 3, "claim")


def test_the_reading_names_layout_columns_basis_grain_counts_and_omissions(saved):
    rows = [
        ["Motor"],
        ["AY", 12, 24, "Total", "Checked by"],
        [2020, 1, 2, 3, "x"],
        [2021, 4, None, 4],
        ["Sum", 5, 2],
    ]
    text = join_reading(cc.read_triangles(saved(rows), cumulative=False))
    for part in (
        "wide: 2 rows, incremental, in 1 triangle",
        "Origins 2020 to 2021 by year, ages 12 to 24 months, as of 2021",
        "origin = 'AY'",
        "totals column 'Total'",
        "column 'Checked by'",
        "above the header: 'Motor'",
        "totals: row 5",
    ):
        assert part in text
