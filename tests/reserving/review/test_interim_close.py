"""Closes within a year, on noise-free data from a known delay distribution."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import claimcast as cc
from claimcast.reserving.review.storage import SavedReview
from tests.reserving.delays import DELAYS, compute_developed_share

ULTIMATE, PREMIUM = 1000, 1250
EXPONENTIAL = DELAYS["exponential"]
YEAR_END = 60
"""The age of origin 2019 at the end of 2023, which identifies a valuation."""
MAX_MOVEMENT_SHARE = 0.02


def build_triangle(last_age, step, delay=EXPONENTIAL):
    """Return origins from 2019 at every `step` months, up to the date at which the first has `last_age`."""
    rows = [
        (2019 + index, age, ULTIMATE * compute_developed_share(delay, age), PREMIUM * min(latest_age / 12, 1))
        for index, latest_age in enumerate(range(last_age, 0, -12))
        for age in range(latest_age, 0, -step)
    ]
    frame = pd.DataFrame(rows, columns=["origin", "age_months", "cumulative_paid", "premium"])
    return cc.read_triangles(frame)


def compute_true_factor(start, end, delay=EXPONENTIAL):
    return compute_developed_share(delay, end) / compute_developed_share(delay, start)


def build_choices(last_age, delay=EXPONENTIAL, **arguments):
    """Return a chain ladder, unless `arguments` name another model, with the true tail from `last_age`."""
    tail = 1 / compute_developed_share(delay, last_age)
    return {"methods": {"selected": {"model": "chain-ladder", "tail": tail, **arguments}}}


def compute_true_payments(start, end, delay=EXPONENTIAL):
    """Return the payments between two valuations, of each origin that has begun at the first."""
    return [
        ULTIMATE * (compute_developed_share(delay, age + end - start) - compute_developed_share(delay, age))
        for age in range(start, 0, -12)
    ]


def assert_movements_below(review, reserve_share):
    movements, limit = review.movements().iloc[0], reserve_share * review.totals()["reserve"][0]
    assert "unexplained" not in movements
    assert list(movements[["experience", "assumptions"]]) == approx([0, 0], abs=limit)


@pytest.mark.parametrize(("last_age", "step"), [(63, 3), (63, 12), (72, 12)])
@pytest.mark.parametrize("factors", [{}, {24: 1.2916}], ids=["averages", "selected"])
def test_year_end_selections_carry_forward(roll_forward, last_age, step, factors):
    review = roll_forward(
        build_choices(YEAR_END, factors=factors),
        build_triangle(YEAR_END, 12),
        build_choices(last_age),
        build_triangle(last_age, step),
    )
    assert_movements_below(review, 1e-4)
    assert not review.warnings


@pytest.mark.parametrize("step", [3, 12])
def test_first_quarter_expects_payments_by_pattern(roll_forward, step):
    review = roll_forward(
        build_choices(YEAR_END), build_triangle(YEAR_END, 12), build_choices(63), build_triangle(63, step)
    )
    assert review.actual_and_expected()["expected"][0] == approx(222.1, abs=0.05)
    assert review.totals()["reserve"][0] == approx(1454.7, abs=0.05)


def test_second_quarter_expects_part_of_tail(roll_forward):
    review = roll_forward(build_choices(63), build_triangle(63, 3), build_choices(66), build_triangle(66, 3))
    assert review.actual_and_expected(by="origin")["expected"][0] == approx(6.6, abs=0.05)
    assert_movements_below(review, 1e-4)


@pytest.mark.parametrize("delay", DELAYS.values(), ids=DELAYS)
@pytest.mark.parametrize(
    ("previous_age", "previous_step", "last_age", "step"),
    [(60, 12, 63, 3), (60, 12, 66, 6), (60, 12, 66, 12), (60, 12, 69, 12), (63, 12, 66, 12), (69, 3, 72, 12)],
)
def test_any_delay_and_valuation_gives_small_movements(
    roll_forward, delay, previous_age, previous_step, last_age, step
):
    age = previous_age - 48
    factors = {age: compute_true_factor(age, age + previous_step, delay)}
    review = roll_forward(
        build_choices(previous_age, delay, factors=factors),
        build_triangle(previous_age, previous_step, delay),
        build_choices(last_age, delay),
        build_triangle(last_age, step, delay),
    )
    assert_movements_below(review, MAX_MOVEMENT_SHARE)
    expected = review.actual_and_expected()["expected"][0]
    assert expected == approx(sum(compute_true_payments(previous_age, last_age, delay)), rel=0.02)


@pytest.mark.parametrize(
    "arguments",
    [
        {"model": "bornhuetter-ferguson", "loss_ratio": dict.fromkeys(range(2019, 2024), 0.8)},
        {"model": "cape-cod"},
        {"model": "mack"},
        {"model": "runoff", "method": "approximate", "draws": 500},
    ],
    ids=lambda arguments: arguments["model"],
)
def test_other_models_carry_their_tail_forward(roll_forward, arguments):
    review = roll_forward(
        build_choices(YEAR_END, **arguments),
        build_triangle(YEAR_END, 12),
        build_choices(72),
        build_triangle(72, 12),
    )
    assert_movements_below(review, MAX_MOVEMENT_SHARE)


@pytest.mark.parametrize(
    ("arguments", "last_age", "step"),
    [
        ({"tail": "exponential"}, 63, 3),
        ({"tail": "exponential", "tail_ages": [24, 48]}, 66, 12),
        ({"tail": "exponential", "tail_ages": [24, 48], "tail_years": 1}, 72, 12),
    ],
)
def test_fitted_tail_carries_forward(roll_forward, arguments, last_age, step):
    previous_choices = build_choices(YEAR_END, **arguments)
    review = roll_forward(
        previous_choices,
        build_triangle(YEAR_END, 12),
        build_choices(last_age),
        build_triangle(last_age, step),
    )
    assert abs(review.movements()["experience"][0]) < MAX_MOVEMENT_SHARE * review.totals()["reserve"][0]


def test_unexpected_payment_in_tail_is_experience_of_its_origin(roll_forward):
    triangle = build_triangle(63, 3)["all"]
    cells = triangle.cumulative.copy()
    cells[0, -1] += 50
    review = roll_forward(
        build_choices(YEAR_END),
        build_triangle(YEAR_END, 12),
        build_choices(63),
        replace(triangle, cumulative=cells),
    )
    experience = review.movements(by="origin")["experience"]
    assert list(experience) == approx([50 * 1.0449, 0, 0, 0, 0, 0], abs=0.02)


def test_unchanged_tail_at_later_age_is_change_of_assumptions(roll_forward):
    choices = build_choices(YEAR_END)
    review = roll_forward(choices, build_triangle(YEAR_END, 12), choices, build_triangle(72, 12))
    movements = review.movements().iloc[0]
    assert movements["experience"] == approx(0, abs=0.01)
    assert movements["assumptions"] == approx(5 * ULTIMATE * (compute_true_factor(60, 72) - 1), abs=0.01)


def test_selected_factor_follows_its_age_under_other_labels(roll_forward):
    triangle = build_triangle(YEAR_END, 12)["all"]
    numbered = cc.Triangle.from_array(triangle.cumulative, cumulative=True, origins=triangle.origins)
    assert numbered.ages[2] == 3
    choices = build_choices(YEAR_END, factors={3: compute_true_factor(36, 48)})
    assert_movements_below(roll_forward(choices, numbered, build_choices(63), build_triangle(63, 3)), 1e-4)


@pytest.mark.parametrize("exclusion", [{"exclude": [[2020, 12]]}, {"exclude_diagonals": [2021]}])
def test_exclusion_covers_every_quarter_of_its_year(roll_forward, exclusion):
    def distort_origin(triangles):
        """Raise origin 2020 by a fifth from its age of 18 months."""
        triangle = triangles["all"]
        cells = triangle.cumulative.copy()
        cells[1, np.array(triangle.ages) >= 18] *= 1.2
        return replace(triangle, cumulative=cells)

    review = roll_forward(
        build_choices(YEAR_END, **exclusion),
        distort_origin(build_triangle(YEAR_END, 12)),
        build_choices(63, exclude=[[2020, 15]]),
        distort_origin(build_triangle(63, 3)),
    )
    assert_movements_below(review, 1e-4)


def test_benchmark_for_other_ages_is_not_reused(roll_forward):
    arguments = {"model": "runoff", "method": "approximate", "draws": 100, "benchmark_factors": {24: 1.2916}}
    review = roll_forward(
        build_choices(YEAR_END, **arguments),
        build_triangle(YEAR_END, 12),
        build_choices(63),
        build_triangle(63, 3),
    )
    assert [finding.code for finding in review.findings] == ["previous-choices-failed"]


@pytest.mark.parametrize(("last_age", "step"), [(63, 3), (66, 12), (72, 12)])
def test_review_saved_without_ages_carries_forward(tmp_path, last_age, step):
    choices = build_choices(YEAR_END, factors={24: 1.2916})
    saved = SavedReview.read(cc.review(choices, build_triangle(YEAR_END, 12)).save(tmp_path / "new.nc"))
    lines = {"all": replace(saved.lines["all"], ages=None, age_months=None, earned=None)}
    path = replace(saved, lines=lines).write(tmp_path / "old.nc")
    review = cc.review(build_choices(last_age), build_triangle(last_age, step), previous=path)
    assert_movements_below(review, 1e-4)


@pytest.mark.parametrize("whole_origins", [False, True])
def test_interim_ultimate_over_premium_is_loss_ratio(whole_origins):
    review = cc.review(build_choices(63, whole_origins=whole_origins), build_triangle(63, 3))
    assert review.reserves()["premium"].iloc[-1] == (PREMIUM if whole_origins else PREMIUM / 4)
    for table in (review.reserves(), review.totals(), review.grand_total()):
        assert list(table["loss_ratio"]) == approx(table["ultimate"] / table["premium"])
        assert list(table["loss_ratio"]) == approx([ULTIMATE / PREMIUM] * len(table))


def compute_true_present_value(last_age, rate):
    """Return the present value of the unpaid losses to date. An exponential delay has no memory."""
    unpaid = ULTIMATE * (
        last_age / 12 - sum(compute_developed_share(EXPONENTIAL, age) for age in range(last_age, 0, -12))
    )
    return unpaid / (1 + EXPONENTIAL.mean() / 12 * np.log1p(rate))


@pytest.mark.parametrize(("previous_age", "last_age"), [(60, 63), (63, 66), (69, 72), (60, 72)])
def test_reserve_movements_match_true_present_values(roll_forward, previous_age, last_age):
    review = roll_forward(
        build_choices(previous_age) | {"risk": {"discount": 0.04}},
        build_triangle(previous_age, 3),
        build_choices(last_age) | {"risk": {"discount": 0.06}},
        build_triangle(last_age, 3),
    )
    steps, years = review.reserve_movements().iloc[0], (last_age - previous_age) / 12
    opening, closing = (
        compute_true_present_value(previous_age, 0.04),
        compute_true_present_value(last_age, 0.06),
    )
    assert list(steps[["opening", "closing"]]) == approx([opening, closing], rel=1e-3)
    assert steps["rates"] == approx(closing - compute_true_present_value(last_age, 0.04), rel=0.02)
    # The opening reserve earns interest while it decays.
    mean_years = EXPONENTIAL.mean() / 12
    interest = opening * np.log(1.04) * mean_years * -np.expm1(-years / mean_years)
    assert steps["unwind"] == approx(interest, rel=0.02)
    assert list(steps[["experience", "assumptions"]]) == approx([0, 0], abs=1e-3 * closing)
    assert steps["opening":].drop("closing").sum() == approx(steps["closing"], rel=1e-12)


def build_year_ends_and_latest(last_age, delay=EXPONENTIAL):
    """Return the year-end diagonals by date, and one later diagonal at which origin 2019 has `last_age`."""
    rows = [
        (
            2019 + index,
            pd.Timestamp(2019 + index, 1, 1) + pd.offsets.MonthEnd(age),
            ULTIMATE * compute_developed_share(delay, age),
        )
        for index, latest_age in enumerate(range(last_age, 0, -12))
        for age in (*range(12, latest_age, 12), latest_age)
    ]
    return pd.DataFrame(rows, columns=["origin", "valuation_date", "cumulative_paid"])


@pytest.mark.parametrize("delay", DELAYS.values(), ids=DELAYS)
@pytest.mark.parametrize("last_age", [63, 66, 69])
def test_year_ends_with_one_later_diagonal_roll_forward(roll_forward, delay, last_age):
    review = roll_forward(
        build_choices(YEAR_END, delay, factors={24: compute_true_factor(24, 36, delay)}),
        build_triangle(YEAR_END, 12, delay),
        build_choices(last_age, delay),
        build_year_ends_and_latest(last_age, delay),
    )
    paid = ULTIMATE * sum(compute_developed_share(delay, age) for age in range(last_age, 0, -12))
    assert review.totals()["reserve"][0] == approx(ULTIMATE * last_age / 12 - paid, rel=1e-3)
    assert_movements_below(review, MAX_MOVEMENT_SHARE)
