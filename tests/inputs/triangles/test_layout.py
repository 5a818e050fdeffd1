"""The measure, the groups and the origins of a table."""

import pandas as pd
import pytest

from tests.inputs.layouts import (
    NUMBERS,
    RESERVE,
    YEARS,
    build_long_table,
    build_wide_table,
    compute_reserve,
    read_with_warnings,
    write_workbook,
)
from tests.inputs.samples import save_rows
from tests.inputs.triangles.helpers import build_frame


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        *(
            (name, "incurred")
            for name in (
                "Incurred",
                "IncurLoss",
                "Case incurred",
                "Reported claims",
                "Schadenaufwand",
                "Paid + case reserves",
            )
        ),
        *(
            (name, "paid")
            for name in (
                "Paid",
                "CumPaidLoss",
                "Paid claims by incurred month",
                "Zahlungen",
                "Payments as reported",
            )
        ),
        *((name, "count") for name in ("Claim count", "Number of claims reported", "Schadenanzahl")),
        *((name, "case") for name in ("Case reserves", "Outstanding")),
        *((name, "unknown") for name in ("Amount", "Reserve review", "Paid and incurred", "Year of account")),
    ],
)
def test_measure_is_inferred_from_column_title_or_sheet(name, measure, tmp_path):
    sources = [
        (build_frame(build_long_table(names=[name])), {"columns": {"value": name}}),
        (save_rows(tmp_path / "a.csv", build_wide_table(title=name)), {}),
        (write_workbook(tmp_path / "a.xlsx", {name: build_wide_table()}), {}),
    ]
    assert [read_with_warnings(source, **options)[0]["all"].measure for source, options in sources] == [
        measure
    ] * 3


def test_segment_may_also_be_group():
    lines = pd.concat([build_frame(build_long_table()).assign(Line=name) for name in ("Fire", "Motor")])
    for columns in ({"segment": "Line"}, {"segment": "Line", "group": "Line"}):
        assert read_with_warnings(lines, columns=columns)[0].segments == {"Fire": "Fire", "Motor": "Motor"}
    assert read_with_warnings(lines)[0].segments == {}


def test_groups_may_have_different_origin_forms():
    cells = build_frame(build_long_table()).rename(columns={"Accident year": "Origin"})
    kinds = {"a": NUMBERS, "b": [f"{2022 + n // 4}Q{n % 4 + 1}" for n in range(8)], "c": YEARS}
    rows = [
        cells.assign(Line=name, Origin=cells["Origin"].map(dict(zip(YEARS, origins, strict=True))))
        for name, origins in kinds.items()
    ]
    triangles, _ = read_with_warnings(pd.concat(rows, ignore_index=True))
    assert {name: list(triangle.origins) for name, triangle in triangles.items()} == kinds
    assert compute_reserve(triangles.select("c")) == RESERVE


def test_fiscal_quarters_are_valued_at_their_end(file):
    rows = (
        "2023-02-01,2023-04-30,100 / 2023-02-01,2023-07-31,150 / 2023-02-01,2023-10-31,165 / "
        "2023-05-01,2023-07-31,110 / "
    )
    triangles, _ = read_with_warnings(
        file(f"origin,valuation,paid / {rows}2023-05-01,2023-10-31,170 / 2023-08-01,2023-10-31,120")
    )
    assert "as of 2023-10" in triangles.reading[0]
    assert compute_reserve(triangles.as_of("2023-10")) == 98.14
