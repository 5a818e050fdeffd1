"""Summation of payment records."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimcast as cc
from tests.inputs.samples import assert_same
from tests.inputs.triangles.helpers import get_codes, get_finding, raises_with_options, read_silently


@pytest.fixture(scope="module")
def payments():
    random = np.random.default_rng(1)
    accident = pd.Timestamp("2019-01-01") + pd.to_timedelta(random.integers(0, 1460, 400), "D")
    paid = accident + pd.to_timedelta(random.exponential(300, 400).astype(int), "D")
    frame = pd.DataFrame({"Claim": range(400), "Accident date": accident, "Payment date": paid})
    return frame.assign(Amount=random.normal(900, 700, 400).round(2))[paid < "2023"]


@pytest.mark.parametrize(
    ("options", "frequency"),
    [
        ({}, "Y"),
        ({"grain": "quarter"}, "Q"),
        ({"grain": "month"}, "M"),
        ({"year_start": 4, "valued_at": "2023-03", "open_periods": "keep"}, "Y-MAR"),
    ],
)
def test_sums_agree_with_a_pivot_table(payments, options, frequency):
    origin, paid = (
        payments[name].dt.to_period(frequency).astype("int64") for name in ("Accident date", "Payment date")
    )
    count = paid.max() - origin.min() + 1
    expected = payments.groupby([origin - origin.min(), paid - origin])["Amount"].sum().unstack()
    expected = expected.reindex(index=range(origin.max() - origin.min() + 1), columns=range(count)).fillna(0)
    expected = expected.where(np.add.outer(expected.index.to_numpy(), range(count)) < count)
    assert_allclose(cc.read_triangles(payments, **options)["all"].incremental, expected)


@pytest.mark.parametrize(
    "form", ["%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%Y%m%d", "%d-%b-%Y", "%Y-%m-%dT23:59:00+02:00"]
)
def test_date_formats_give_same_triangle(payments, saved, form):
    frame = payments.assign(
        **{name: payments[name].dt.strftime(form) for name in ("Accident date", "Payment date")}
    )
    assert_same(
        cc.read_triangles(saved([list(frame), *frame.to_numpy().tolist()])), cc.read_triangles(payments)
    )


def test_development_grain_may_be_shorter_than_grain(payments):
    triangle = cc.read_triangles(payments, development_grain="quarter")["all"]
    assert triangle.ages == tuple(range(3, 49, 3))
    assert_allclose(triangle.cumulative[:, 3::4], cc.read_triangles(payments)["all"].cumulative)


def test_partial_last_period_requires_valued_at(payments):
    early = payments[payments["Payment date"] < "2022-07"]
    for valued_at in ("2022-06", "2022-12"):
        with raises_with_options(valued_at=valued_at):
            cc.read_triangles(early)
    triangle = cc.read_triangles(early, valued_at="2022-06")["all"]
    assert triangle.ages == (6, 18, 30, 42)
    assert_allclose(triangle.cumulative[0, 0], early["Amount"][early["Payment date"] < "2019-07"].sum())
    assert_same(cc.read_triangles(payments, valued_at="2022-06-30")["all"], triangle)


HEADER = "accident date,payment date,amount / "


@pytest.mark.parametrize(
    ("rows", "options", "pattern"),
    [
        (
            "03/04/2020,05/06/2020,1 / 01/02/2020,07/08/2021,2",
            {},
            "Row 2.*date_order='dmy'.*date_order='mdy'",
        ),
        ("2020-03-04,2020-05-06,1 / 2020-07-09,2020-02-01,2", {}, "Row 3.*before its origin"),
        ("2020-03-04,2020-05-06,1 / 2020-07-09,2020-02-30,2", {}, "Row 3.*not a period"),
        ("2020-03-04,2020-05-06,1 / 2020-07-09,9999-12-31,2", {}, "Row 3.*not a period"),
        (
            "2020-03-04,2020-05-06,1 / 2020-03-05,2020-05-06,1 / 1900-01-01,2020-08-01,2",
            {},
            "Row 4.*60 years",
        ),
        (
            "2020-03-04,2020-05-06,1 / 2020-03-05,2020-05-06,1 / 2020-03-04,2120-08-01,2",
            {},
            "Row 4.*60 years",
        ),
        (
            "2020-03-04,2020-05-06,1 / 2020-07-09,,2 / 2020-03-04,2020-05-07,1",
            {},
            "Row 3, column 'payment date'",
        ),
        ("2020-03-04,2020-05-06,1 / 2020-07-09,2020-12-01,2", {"cumulative": True}, "cumulative=False"),
    ],
)
def test_invalid_payments_raise(file, rows, options, pattern):
    with pytest.raises(cc.InputError, match=pattern):
        cc.read_triangles(file(HEADER + rows), **options)


@pytest.mark.parametrize("date", ["2023-01-04", "2032-06-01"])
def test_late_outlier_requires_valued_at(payments, date):
    frame = pd.concat(
        [payments, payments[:1].assign(**{"Payment date": pd.Timestamp(date)})], ignore_index=True
    )
    with raises_with_options(match=f"Row {len(payments)}, .*{date}", valued_at="2022-12"):
        cc.read_triangles(frame)
    assert_same(cc.read_triangles(frame, valued_at="2022-12"), cc.read_triangles(payments))


def test_accidents_all_dated_mid_year_stay_in_calendar_years(file):
    rows = "2020-07-01,2020-12-01,1 / 2020-07-01,2021-03-01,2 / 2021-07-01,2021-12-01,4"
    triangle = cc.read_triangles(file(HEADER + rows))["all"]
    assert triangle.origins == (2020, 2021)
    assert_allclose(triangle.incremental, [[1, 2], [4, np.nan]])


def test_partly_converted_dates_raise(saved):
    rows = [
        HEADER[:-3].split(","),
        [datetime.date(2020, 4, 3), "2021-12-30", 1],
        ["25/03/2020", "2021-12-30", 2],
    ]
    with pytest.raises(cc.InputError, match="day and month"):
        cc.read_triangles(saved(rows))


def test_duplicates_and_categories_are_reported(payments):
    open_claim = payments[:1].assign(**{"Payment date": pd.NaT, "Amount": 0.0})
    frame = pd.concat([payments, payments[:2], open_claim], ignore_index=True)
    frame["Transaction type"] = np.where(frame["Claim"] % 2, "Payment", "Recovery")
    triangles = read_silently(frame, None)
    assert get_finding(triangles, "duplicate-payments").location.row == len(payments)
    assert get_finding(triangles, "rows-omitted").location.row == len(payments) + 2
    options = get_finding(triangles, "categories-combined").message.options
    assert {"group": "Transaction type"} in [option.value for option in options]
    renamed = read_silently(frame.rename(columns={"Transaction type": "Soll/Haben"}), None)
    assert get_finding(renamed, "categories-combined").location.column == "Soll/Haben"
    assert get_codes(read_silently(pd.concat([payments, payments[:2].assign(Claim=-1)]), None)) == []


def test_blank_amount_is_reported(payments):
    frame = payments.assign(Amount=payments["Amount"].drop(payments.index[3]))
    finding = get_finding(read_silently(frame, None), "payment-amount-missing")
    assert (finding.location.row, finding.location.column) == (payments.index[3], "Amount")


def test_empty_payment_periods_raise(payments):
    year = payments["Payment date"].dt.year
    for frame, options, pattern in (
        (payments[year > 2020], {}, "2019-12, 2020-12,"),
        (payments[year != 2021], {}, "to 2021-12"),
        (payments[year != 2021][::3], {"grain": "month"}, "to 2021-12"),
    ):
        with raises_with_options(match=pattern, records=True):
            read_silently(frame, None, **options)
        triangle = read_silently(frame, None, records=True, **options)["all"]
        assert triangle.latest.sum() == pytest.approx(frame["Amount"].sum())
    with raises_with_options(match="to 2023-12", valued_at="2022-12"):
        cc.read_triangles(payments, valued_at=2023)
    assert_same(cc.read_triangles(payments, valued_at="2022-12"), cc.read_triangles(payments))


@pytest.mark.parametrize("grain", ["year", "quarter", "month"])
@pytest.mark.parametrize("count", [15, 60, 400])
def test_sparse_payments_give_no_warning(payments, grain, count):
    assert get_codes(read_silently(payments[:count], None, grain=grain, valued_at="2022-12")) == []


def test_default_accident_date_is_reported(payments):
    frame = payments.copy()
    frame.loc[frame.index[5], "Accident date"] = pd.Timestamp("1970-01-01")
    triangles = read_silently(frame, None)
    assert get_codes(triangles) == ["accident-date-outlier"]
    location = get_finding(triangles, "accident-date-outlier").location
    assert (location.row, location.column) == (frame.index[5], "Accident date")


def test_negative_payments_are_reported(payments):
    assert get_codes(read_silently(payments.assign(Amount=-payments["Amount"]), None)) == ["amounts-negative"]


def test_running_totals_raise(payments):
    with pytest.raises(cc.InputError, match="running totals"):
        cc.read_triangles(payments.rename(columns={"Amount": "Paid to date"}))


def test_list_column_is_ignored(payments):
    polars = pytest.importorskip("polars")
    tagged = polars.from_pandas(payments).with_columns(Tags=polars.lit(["hail"]))
    assert_allclose(
        cc.read_triangles(tagged)["all"].cumulative, cc.read_triangles(payments)["all"].cumulative
    )
