"""Experience by quarter and month, its subtotals, and an index."""

import pandas as pd
import pytest

import claimcast as cc
from claimcast.inputs.index import read_index
from tests.inputs.assertions import expect_finding

MONTHS = pd.period_range("2020-01", "2021-12", freq="M")
QUARTERS = MONTHS[::3].asfreq("Q")


def build_period_frame(**periods):
    size = len(next(iter(periods.values())))
    return pd.DataFrame(
        {**periods, "exposure": [100.0, 300.0] * (size // 2), "claim": [10.0, 20.0] * (size // 2)}
    )


@pytest.mark.parametrize(
    ("periods", "part", "count"),
    [
        ({"year": QUARTERS}, "quarter", 4),
        ({"Quarter": QUARTERS}, "quarter", 4),
        ({"date": QUARTERS.end_time}, "quarter", 4),
        ({"year": QUARTERS.year, "quarter": QUARTERS.strftime("Q%q")}, "quarter", 4),
        ({"year": QUARTERS.year, "quarter": QUARTERS}, "quarter", 4),
        ({"period": MONTHS}, "month", 12),
        ({"Jahr": MONTHS.year, "Monat": MONTHS.month}, "month", 12),
        ({"year": MONTHS.year, "month": MONTHS.strftime("%b")}, "month", 12),
    ],
)
def test_periods_shorter_than_a_year(periods, part, count):
    experience = cc.read_experience(build_period_frame(**periods))
    frame = experience.to_frame()
    assert (experience.per_year, experience.last_year) == (count, 2021)
    assert list(zip(frame["year"], frame[part], strict=True)) == [
        (y, n + 1) for y in (2020, 2021) for n in range(count)
    ]
    for back in (cc.Experience.from_frame(frame[::-1]), cc.read_experience(frame)):
        pd.testing.assert_frame_equal(back.to_frame(), frame)


def test_numbered_periods_are_years_unless_the_grain_says_otherwise():
    numbered = build_period_frame(year=range(1, 7))
    assert cc.read_experience(numbered).per_year == 1
    frame = cc.read_experience(numbered, grain="quarter").to_frame()
    assert (list(frame["year"]), list(frame["quarter"])) == ([1, 1, 1, 1, 2, 2], [1, 2, 3, 4, 1, 2])


def test_quarters_add_up_to_whole_years():
    with expect_finding("incomplete-period-omitted", "not complete: all in 2021"):
        frame = cc.read_experience(build_period_frame(year=QUARTERS[:6]), grain="year").to_frame()
    assert frame.to_numpy().tolist() == [["all", 2020, 200, 14_000 / 200]]


def test_retains_product_with_only_planned_exposure():
    new = pd.DataFrame({"product": ["New"], "year": [2022], "exposure": [50.0]})
    assert cc.read_experience(
        pd.concat([build_period_frame(year=[2020, 2021]).assign(product="A"), new])
    ).products == (
        "A",
        "New",
    )


def test_a_product_that_is_the_sum_of_two_others():
    products = cc.read_experience(cc.example_path("nine_products_simulated")).to_frame()
    parts = products[products["product"].isin(["T2", "T5"])]
    sums = (
        parts.assign(claim=parts["claim"] * parts["exposure"])
        .groupby("year", as_index=False)[["exposure", "claim"]]
        .sum()
    )
    sums = sums.assign(product="Dental", claim=(sums["claim"] / sums["exposure"]).round())
    with expect_finding("subtotal-omitted", "'Dental': it is the sum of two others, 'T2', 'T5'"):
        pd.testing.assert_frame_equal(cc.read_experience(pd.concat([products, sums])).to_frame(), products)


def test_an_index(file):
    assert read_index(file("Jahr;Baupreise / 2021;104,5 / 2020;100")).to_dict() == {2020: 100, 2021: 104.5}
    with pytest.raises(cc.InputError, match=r"Row 3.*not its change"):
        read_index(file("year,index / 2020,0.02 / 2021,-0.01"))
