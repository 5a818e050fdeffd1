import math

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from tests.reserving.models.growth.simulation import compute_share_paid
from tests.reserving.triangles import (
    build_cumulative,
    build_incremental,
    compute_diagonal_index,
    fit_totals,
    get_codes,
)

PREMIUM = 1000.0 + 50 * np.arange(10)


def compute_means(curve):
    return np.outer(
        0.7 * PREMIUM, np.diff(compute_share_paid(curve, np.arange(10) + 0.5, 1.4, 2.5), prepend=0)
    )


def build_upper_triangle(values, **labels):
    return build_incremental(
        np.where(compute_diagonal_index(values) < 10, values, np.nan), premium=PREMIUM, **labels
    )


@pytest.mark.parametrize("curve", ["loglogistic", "weibull"])
@pytest.mark.parametrize("cape_cod", [False, True])
def test_exact_curve_is_recovered_with_tail(curve, cape_cod):
    fit = cc.Clark(curve, cape_cod=cape_cod, to_age=math.inf).fit(build_upper_triangle(compute_means(curve)))
    assert list(fit.summary().loc[0, ["omega", "theta"]]) == approx([1.4, 2.5], rel=1e-5)
    assert list(fit.reserves()["ultimate"]) == approx(0.7 * PREMIUM, rel=1e-5)
    assert not fit.warnings


@pytest.mark.parametrize("cape_cod", [False, True])
def test_prediction_error_matches_simulated_outcomes(cape_cod):
    squares = 2.0 * np.random.default_rng(1).poisson(compute_means("loglogistic") / 2, (150, 10, 10))
    fit = cc.Clark(cape_cod=cape_cod).fit(
        [build_upper_triangle(square, group=n) for n, square in enumerate(squares)]
    )
    totals = fit.totals()
    scores = (squares.sum(axis=(1, 2)) - totals["ultimate"]) / totals["sd"]
    assert abs(scores.mean()) < 0.3
    assert scores.std() == approx(1, abs=0.2)
    assert fit.summary()["theta"].std() == approx(fit.summary()["theta_sd"].mean(), rel=0.2)
    assert not fit.warnings


def test_curve_misfit_is_reported():
    values = np.outer(PREMIUM, [500, 300, 50, 5, 5, 5, 40, 40, 40, 40]) / 1000
    assert "clark-curve-misfit" in get_codes(cc.Clark().fit(build_upper_triangle(values)))


def test_origin_without_payments_needs_premium():
    values = compute_means("weibull") * np.random.default_rng(1).gamma(50, 1 / 50, (10, 10))
    values[-1] = 0
    fit = cc.Clark().fit(build_upper_triangle(values))
    assert fit.reserves()["reserve"][9] == 0
    assert ("clark-origin-excluded", 10) in [
        (finding.code, finding.location.origin) for finding in fit.findings
    ]
    assert (
        cc.Clark(cape_cod=True, trust_premium=True).fit(build_upper_triangle(values)).reserves()["reserve"][9]
        > 700
    )


@pytest.mark.parametrize(
    ("model", "paid", "pattern"),
    [
        (cc.Clark(), build_cumulative([[1, 2], [3, np.nan]]), "three ages"),
        (cc.Clark(cape_cod=True), build_cumulative([[1, 2], [3, np.nan]]), "needs premium"),
        (cc.Clark(to_age=5), build_upper_triangle(compute_means("weibull")), "before the last age"),
        (cc.Clark(), build_upper_triangle(np.outer(PREMIUM, 1 + np.arange(10.0))), "No growth curve fits"),
    ],
)
def test_unsuitable_data_raise(model, paid, pattern):
    with pytest.raises(cc.ClaimcastError, match=pattern):
        model.fit(paid)


def test_command_forwards_clark_flags(run_json):
    path = cc.example_path("schedule_p_workers_comp")
    options = "--as-of 1997 --model clark --curve weibull --to-age 20 --cape-cod"
    expected = fit_totals(cc.Clark("weibull", to_age=20, cape_cod=True), cc.read_triangles(path).as_of(1997))
    assert run_json("reserve", path, *options.split())["tables"]["totals"][0]["sd"] == approx(expected["sd"])
