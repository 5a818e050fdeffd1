"""Ages that stop, thin out or are sparse, partial periods, and claims that close or are renumbered."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimcast as cc
from claimcast.core.findings import suppress_warnings
from tests.inputs.layouts import PAID, RESERVE, build_wide_table
from tests.inputs.triangles.helpers import (
    build_claims,
    build_frame,
    get_codes,
    raises_with_options,
    read_silently,
)

CASES = Path(__file__).parent / "cases"
JANUARY_2018 = 2018 * 12


def fit_totals(triangles, **parameters):
    """Return the amount paid to date and the chain ladder's reserve."""
    with suppress_warnings():
        totals = cc.ChainLadder(**parameters).fit(triangles).totals()
    return totals["latest"].sum(), totals["reserve"].sum()


def format_month(month):
    return f"{month // 12}-{month % 12 + 1:02d}"


def simulate_payments(start, valuation, end=None, duration=18, growth=0.0):
    """Return noise-free monthly payments up to the month count `valuation`, and the unpaid amount."""
    shares = 0.85 ** np.arange(duration)
    payments = pd.DataFrame(
        [
            (accident, accident + lag, 1000 * (1 + growth) ** (accident // 12 - 2018) * share / shares.sum())
            for accident in range(start, end or valuation)
            for lag, share in enumerate(shares)
        ],
        columns=["accident", "payment", "amount"],
    )
    is_paid = payments["payment"] < valuation
    return payments[is_paid], payments["amount"][~is_paid].sum()


def build_payment_list(payments):
    return pd.DataFrame(
        {
            "Accident date": payments["accident"].map(format_month) + "-10",
            "Payment date": payments["payment"].map(format_month) + "-27",
            "Amount": payments["amount"],
        }
    )


def build_cells(payments, valuation, origin_months, step):
    """Return the cumulative amount of every origin, as its start, at every `step` months of age."""
    starts = payments["accident"] // origin_months * origin_months
    rows = [
        (start, age, start + age, group["amount"][group["payment"] < start + age].sum())
        for start, group in payments.groupby(starts)
        for age in range(step, valuation - start + 1, step)
    ]
    return pd.DataFrame(rows, columns=["start", "age", "valuation", "amount"])


def build_table(cells, origin_months, layout, cumulative=True):
    """Return `cells` as a long or a wide table, by age or by valuation."""
    labels = {
        12: lambda start: start // 12,
        3: lambda start: f"{start // 12}Q{start % 12 // 3 + 1}",
        1: format_month,
    }
    amounts = cells["amount"]
    if not cumulative:
        amounts = amounts - amounts.groupby(cells["start"]).shift(fill_value=0)
    shape, axis = layout.split()
    name = "Age in months" if axis == "ages" else "Valuation"
    development = cells["age"] if axis == "ages" else (cells["valuation"] - 1).map(format_month)
    frame = pd.DataFrame(
        {"Origin": cells["start"].map(labels[origin_months]), name: development, "Paid": amounts}
    )
    return (
        frame if shape == "long" else frame.pivot(index="Origin", columns=name, values="Paid").reset_index()
    )


each_layout = pytest.mark.parametrize("layout", ["long ages", "long dates", "wide ages", "wide dates"])
each_basis = pytest.mark.parametrize("cumulative", [True, False])


@pytest.mark.parametrize(
    ("name", "options", "parameters", "paid", "reserve"),
    [
        ("lags_stop", {"cumulative": True, "grain": "quarter"}, {}, 45_787, 2_213),
        ("first_year_part", {"valued_at": "2023-12", "grain": "month"}, {}, 35_100, 15_300),
        ("early_quarters_then_latest", {}, {}, 13_186, 125.43),
        ("sparse_months", {"cumulative": False}, {}, 36_422, 2_783.04),
        (
            "closed_rows_paid",
            {"case": CASES / "closed_rows_case.csv", "absent": "closed"},
            {"basis": "incurred"},
            7_264,
            2_070.94,
        ),
        ("year_to_date", {"cumulative": True, "valued_at": "2024-06"}, {}, 130_800, 27_600),
        ("renumbered_claims", {"absent": "closed"}, {}, 71_652, RESERVE),
        ("renumbered_claims", {}, {}, 71_652, RESERVE),
    ],
)
def test_case_has_expected_reserve(name, options, parameters, paid, reserve):
    triangles = read_silently(CASES / f"{name}.csv", **{"cumulative": None} | options)
    assert fit_totals(triangles, **parameters) == pytest.approx((paid, reserve), abs=0.005)


def test_year_ends_and_march_give_true_unpaid_amount():
    triangles = read_silently(CASES / "year_ends_and_march.csv", None)
    assert (triangles["all"].ages, get_codes(triangles)) == ((3, 15, 27, 39, 51, 63), ["cells-estimated"])
    # The true tail at 63 months has four decimals, which is 0.26 on an ultimate of 5,250.
    assert fit_totals(triangles, tail=1.0449)[1] == pytest.approx(1_454.7, abs=0.3)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("first_year_part", {"valued_at": "2023-12"}, {"grain": "month"}),
        ("first_year_part", {"valued_at": "2023-12", "grain": "quarter"}, {"grain": "month"}),
        ("closed_rows_paid", {"case": CASES / "closed_rows_case.csv"}, {"absent": "closed"}),
        ("year_to_date", {"cumulative": True}, {"open_periods": "drop"}),
    ],
)
def test_ambiguous_case_raises(name, options, expected):
    with raises_with_options(**expected):
        cc.read_triangles(CASES / f"{name}.csv", **options)


@pytest.mark.parametrize("seed", range(16))
def test_change_of_grain_conserves_paid_amount(seed):
    random = np.random.default_rng(seed)
    origin_months = int(random.choice([1, 3]))
    step = int(random.choice([1, origin_months]))
    start = JANUARY_2018 + origin_months * int(random.integers(12))
    valuation = start + step * int(random.integers(15, 45) // step)
    payments, _ = simulate_payments(start, valuation)
    payments = payments.assign(amount=random.normal(100, 80, len(payments)))
    cells = build_cells(payments, valuation, origin_months, step)
    cells = cells[cells["age"] <= random.integers(7, 50)]
    expected = cells.groupby("start")["amount"].last().sum()
    cumulative = bool(random.integers(2))
    layout = random.choice(["long ages", "long dates", "wide ages"])
    table = build_table(cells, origin_months, layout, cumulative)
    for grain, development_grain in (
        ("quarter", None),
        ("half", "quarter"),
        ("year", None),
        ("year", "half"),
    ):
        options = {"grain": grain, "development_grain": development_grain, "open_periods": "keep"}
        options |= {"year_start": int(random.choice([1, 4, 10])), "valued_at": format_month(valuation - 1)}
        from_cells = read_silently(table, cumulative, records=random.choice([None, True]), **options)
        assert from_cells["all"].latest.sum() == pytest.approx(expected)
        from_payments = read_silently(build_payment_list(payments), None, **options)
        assert from_payments["all"].latest.sum() == pytest.approx(payments["amount"].sum())


@each_basis
@pytest.mark.parametrize(("origin_months", "grain"), [(1, "quarter"), (1, "year"), (3, "half"), (3, "year")])
@pytest.mark.parametrize("month_count", [48, 54])
def test_ages_that_stop_keep_reserve_at_longer_grain(origin_months, grain, month_count, cumulative):
    valuation = JANUARY_2018 + month_count
    payments, unpaid = simulate_payments(JANUARY_2018, valuation, duration=10)
    cells = build_cells(payments, valuation, origin_months, origin_months)
    table = build_table(cells[cells["age"] < 10 + origin_months], origin_months, "wide ages", cumulative)
    triangles = cc.read_triangles(table, cumulative=cumulative, grain=grain)
    assert fit_totals(triangles) == pytest.approx((payments["amount"].sum(), unpaid))


def test_unknown_latest_cell_prevents_change_of_grain():
    valuation = JANUARY_2018 + 36
    cells = build_cells(simulate_payments(JANUARY_2018, valuation)[0], valuation, 3, 3)
    table = build_table(cells[cells["start"] != JANUARY_2018 + 15], 3, "long ages")
    with raises_with_options(records=True):
        read_silently(table, grain="year")
    assert read_silently(table, grain="year", records=True)["all"].latest.sum() == pytest.approx(
        table.groupby("Origin")["Paid"].last().sum()
    )


@each_basis
@each_layout
@pytest.mark.parametrize(
    ("origin_months", "step", "month_count", "condition"),
    [
        (12, 3, 72, "age <= 12 or age % 12 == 0"),
        (12, 3, 72, "age <= 36 or valuation == @valuation"),
        (12, 3, 78, "age <= 36 or valuation == @valuation"),
        (12, 1, 72, "age <= 6 or age % 6 == 0"),
        (12, 3, 81, "valuation % 12 == 0 or valuation == @valuation"),
        (12, 1, 77, "valuation % 12 == 0 or valuation == @valuation"),
        (12, 3, 78, "valuation % 12 == 0 or valuation > @valuation - 18"),
        (12, 3, 78, "age <= 12 or age % 12 == 0 or valuation == @valuation"),
        (3, 1, 37, "valuation % 3 == 0 or valuation == @valuation"),
        (3, 3, 72, "age <= 24 or valuation == @valuation"),
        (1, 1, 48, "age <= 18 or valuation == @valuation"),
        (1, 1, 48, "age <= 18 or age % 6 == 0"),
    ],
)
def test_uneven_schedule_gives_true_reserve(origin_months, step, month_count, condition, layout, cumulative):
    valuation = JANUARY_2018 + month_count
    growth = 0.05 if origin_months == 12 else 0
    payments, unpaid = simulate_payments(JANUARY_2018, valuation, growth=growth)
    cells = build_cells(payments, valuation, origin_months, step).query(condition)
    triangles = read_silently(build_table(cells, origin_months, layout, cumulative), cumulative)
    assert fit_totals(triangles) == pytest.approx((payments["amount"].sum(), unpaid))


@pytest.mark.parametrize(("origin_months", "last_early_age"), [(12, 12), (3, 9), (1, 6)])
def test_development_after_early_ages_follows_latest_diagonal(origin_months, last_early_age):
    valuation, step = JANUARY_2018 + 72, min(origin_months, 3)
    payments, unpaid = simulate_payments(JANUARY_2018, valuation, duration=36)
    cells = build_cells(payments, valuation, origin_months, step)
    cells = cells[(cells["age"] <= last_early_age) | (cells["valuation"] == valuation)]
    triangles = read_silently(build_table(cells, origin_months, "long dates"))
    assert get_codes(triangles) == ["cells-estimated"]
    assert fit_totals(triangles)[1] == pytest.approx(unpaid, rel=0.01)


@each_basis
@each_layout
@pytest.mark.parametrize(("origin_months", "origin_share"), [(1, 0.35), (3, 0.5), (3, 1)])
def test_sparse_table_equals_complete_one(origin_months, origin_share, layout, cumulative):
    random, valuation = np.random.default_rng(1), JANUARY_2018 + 72
    payments, _ = simulate_payments(JANUARY_2018, valuation, duration=12)
    origin_index = (payments["accident"] - JANUARY_2018) // origin_months
    has_claims = (random.random(72) < origin_share)[origin_index] | (origin_index == origin_index.max())
    is_paid = (random.random((72, 96)) < 0.7)[
        origin_index, (payments["payment"] - JANUARY_2018) // origin_months
    ]
    is_first_age = (payments["payment"] - JANUARY_2018) // origin_months == origin_index
    payments = payments.assign(amount=payments["amount"] * (has_claims & (is_paid | is_first_age)))
    cells = build_cells(payments, valuation, origin_months, origin_months)
    expected = read_silently(build_table(cells, origin_months, "long dates"), valued_at="2023-12")
    is_change = cells["amount"] != cells.groupby("start")["amount"].shift(fill_value=0)
    triangles = read_silently(build_table(cells[is_change], origin_months, layout, cumulative), cumulative)
    assert get_codes(triangles) == ["gaps-read-as-zero"]
    assert fit_totals(triangles) == pytest.approx(fit_totals(expected))


@pytest.mark.parametrize("source", ["payments", "cells"])
@pytest.mark.parametrize(
    ("first_month", "end_month", "grain"),
    [(6, 48, "half"), (9, 48, "quarter"), (4, 48, "month"), (0, 39, "quarter")],
)
def test_partial_origin_requires_shorter_grain(source, first_month, end_month, grain):
    valuation = JANUARY_2018 + 48
    payments, unpaid = simulate_payments(JANUARY_2018 + first_month, valuation, JANUARY_2018 + end_month)
    if source == "payments":
        table, cumulative = build_payment_list(payments), None
    else:
        table, cumulative = build_table(build_cells(payments, valuation, 1, 1), 1, "wide ages"), True
    with raises_with_options(grain=grain, open_periods="keep"):
        read_silently(table, cumulative, grain="year")
    assert fit_totals(read_silently(table, cumulative, grain=grain))[1] == pytest.approx(unpaid)
    biased = read_silently(table, cumulative, grain="year", open_periods="keep")
    assert fit_totals(biased)[1] != pytest.approx(unpaid, rel=0.01)


def test_truncated_records_do_not_show_partial_origin(shared):
    columns = {"origin": "occurred", "development": "settled", "value": "paid"}
    path = shared / "data" / "au_bodily_injury_claims.csv"
    triangle = cc.read_triangles(path, columns=columns, records=True, grain="year")["all"]
    assert triangle.latest.sum() == pytest.approx(pd.read_csv(path)["paid"].sum())


def test_seasonal_accidents_and_long_history_are_accepted():
    payments, unpaid = simulate_payments(JANUARY_2018, JANUARY_2018 + 48)
    seasonal = payments[(payments["accident"] % 12).between(4, 8)]
    assert get_codes(read_silently(build_payment_list(seasonal), None, valued_at=2021)) == []
    payments, unpaid = simulate_payments(JANUARY_2018 - 239, JANUARY_2018)
    assert fit_totals(cc.read_triangles(build_payment_list(payments)))[1] == pytest.approx(unpaid, rel=0.01)


@pytest.mark.parametrize("month_count", [63, 67, 71])
@pytest.mark.parametrize(
    ("labelled_axis", "cumulative", "records"),
    [
        ("Year", True, None),
        ("Year", False, None),
        ("Year", False, True),
        ("Origin", True, None),
        (None, True, None),
    ],
)
def test_year_to_date_ends_at_valued_at(month_count, labelled_axis, cumulative, records):
    valuation = JANUARY_2018 + month_count
    payments, unpaid = simulate_payments(JANUARY_2018, valuation, growth=0.05)
    cells = build_cells(payments, JANUARY_2018 + 72, 12, 12)
    if labelled_axis == "Origin":
        table = build_table(cells, 12, "long ages", cumulative)
    else:
        table = build_table(cells, 12, "long dates", cumulative)
        table["Valuation"] = table["Valuation"].str[:4]
    options = {"valued_at": format_month(valuation - 1), "records": records}
    if labelled_axis is None:
        with raises_with_options(open_periods="keep"):
            read_silently(table, cumulative, **options)
        options["open_periods"] = "keep"
    else:
        column = "Valuation" if labelled_axis == "Year" else "Origin"
        table[column] = table[column].astype(str).replace("2023", "2023 YTD")
        with raises_with_options("valued_at"):
            read_silently(table, cumulative, records=records)
    triangles = read_silently(table, cumulative, **options)
    assert fit_totals(triangles) == pytest.approx((payments["amount"].sum(), unpaid))


@pytest.mark.parametrize("grain", [None, "year"])
@pytest.mark.parametrize("layout", ["long dates", "wide ages"])
@pytest.mark.parametrize("closing_ages", [[18], [12, 18, 15]])
def test_closed_origins_have_no_case_reserve(closing_ages, layout, grain):
    valuation = JANUARY_2018 + 48
    cells = build_cells(simulate_payments(JANUARY_2018, valuation)[0], valuation, 3, 3)
    is_open = cells["age"] <= np.array(closing_ages)[cells["start"] // 3 % len(closing_ages)]
    case = cells.assign(amount=(3100 - cells["amount"]) * is_open)
    paid, complete, sparse = (build_table(frame, 3, layout) for frame in (cells, case, case[is_open]))
    complete, sparse = (frame.rename(columns={"Paid": "Outstanding"}) for frame in (complete, sparse))
    with raises_with_options(absent="closed"):
        read_silently(paid, case=sparse, grain=grain)
    triangles = cc.read_triangles(paid, cumulative=True, case=sparse, absent="closed", grain=grain)
    expected = read_silently(paid, case=complete, grain=grain, valued_at=2021)
    assert_allclose(triangles["all"].incurred, expected["all"].incurred)


def test_closed_origins_have_no_incurred_row():
    paid, case = (pd.read_csv(CASES / f"closed_rows_{name}.csv") for name in ("paid", "case"))
    both = paid.merge(case)
    incurred = both[["Accident year", "Valuation"]].assign(
        Incurred=both["Cumulative paid"] + both["Outstanding"]
    )
    with raises_with_options(absent="closed"):
        cc.read_triangles(paid, incurred=incurred)
    triangles = cc.read_triangles(paid, incurred=incurred, absent="closed")
    assert fit_totals(triangles, basis="incurred")[1] == pytest.approx(2_070.94, abs=0.005)


def test_sparse_tail_is_not_uneven_schedule():
    valuation = JANUARY_2018 + 120
    cells = build_cells(simulate_payments(JANUARY_2018, valuation, duration=120)[0], valuation, 12, 3)
    table = build_table(cells, 12, "long dates", cumulative=False)
    is_paid = (cells["age"] < 84) | (np.random.default_rng(1).random(len(cells)) < 0.4)
    triangles = read_silently(table[is_paid], False)
    assert get_codes(triangles) == ["gaps-read-as-zero"]
    assert fit_totals(triangles) == fit_totals(read_silently(table[is_paid], False, records=True))


def test_sparse_table_with_zeros_requires_records():
    frame = pd.read_csv(CASES / "sparse_months.csv")
    frame.loc[len(frame)] = ["2020-01", "2020-02", 0]
    with raises_with_options(records=True):
        read_silently(frame, False)
    assert fit_totals(read_silently(frame, False, records=True))[1] == pytest.approx(2_783.04, abs=0.005)


def simulate_snapshots(seed, claim_count=1500):
    """Return the snapshots of claims that are reported late and dropped once closed."""
    random = np.random.default_rng(seed)
    accidents = pd.Timestamp("2016-01-01") + pd.to_timedelta(random.integers(0, 2922, claim_count), "D")
    first_years = accidents.year + (random.random(claim_count) < 0.25)
    last_years = np.minimum(first_years + random.geometric(0.4, claim_count) - 1, 2023)
    amounts = random.lognormal(6, 1, claim_count)
    rows = [
        (f"C{claim}", accidents[claim], f"{year}-12-31", amounts[claim] * (year - first_years[claim] + 1))
        for claim in range(claim_count)
        for year in range(first_years[claim], last_years[claim] + 1)
    ]
    return pd.DataFrame(rows, columns=["Claim number", "Accident date", "Valuation date", "Paid to date"])


@pytest.mark.parametrize("claim_count", [60, 1500, 6000])
def test_late_reports_are_not_renumbered_claims(claim_count):
    snapshots = simulate_snapshots(1, claim_count)
    triangle = read_silently(snapshots, None, absent="closed")["all"]
    expected = snapshots.groupby("Claim number")["Paid to date"].last().sum()
    assert triangle.latest.sum() == pytest.approx(expected)


@pytest.mark.parametrize("change", ["once", "every valuation", "half of the claims"])
def test_renumbered_claims_are_counted_once(change):
    snapshots = build_claims(PAID, names=["Paid to date"], date="Valuation date")
    numbers, dates = snapshots["Claim number"], snapshots["Valuation date"]
    if change == "every valuation":
        numbers = numbers + dates
    else:
        is_renumbered = (dates > "2021") & (numbers.str.endswith("1") | (change == "once"))
        numbers = numbers.mask(is_renumbered, "N" + numbers)
    triangles = read_silently(snapshots.assign(**{"Claim number": numbers}), None, absent="closed")
    assert fit_totals(triangles)[1] == pytest.approx(RESERVE, abs=0.005)


def test_renumbered_claims_among_closed_ones_raise():
    snapshots = simulate_snapshots(1)
    numbers = snapshots["Claim number"]
    snapshots["Claim number"] = numbers.mask(snapshots["Valuation date"] > "2021", "N" + numbers)
    with pytest.raises(cc.InputError, match="one number"):
        read_silently(snapshots, None, absent="closed")


def test_fiscal_prefix_requires_year_start():
    rows = [
        [f"FY{2016 + index}", f"{2017 + index + age}-03-31", amount]
        for index, amounts in enumerate(PAID)
        for age, amount in enumerate(amounts)
    ]
    frame = build_frame([["Origin", "Valuation", "Paid"], *rows])
    with raises_with_options(year_start=4):
        read_silently(frame)
    triangles = read_silently(frame, year_start=4)
    assert (triangles["all"].ages[0], fit_totals(triangles)[1]) == (12, pytest.approx(RESERVE, abs=0.005))


def test_increments_without_first_ages_raise():
    increments = [np.diff(row, prepend=0).tolist() for row in PAID]
    frame = build_frame(build_wide_table(increments, ages=range(24, 109, 12)))
    with raises_with_options(records=True):
        read_silently(frame, False)
    assert fit_totals(read_silently(frame, False, records=True))[1] == pytest.approx(RESERVE, abs=0.005)
