"""Forecasts of the indexes, against recursions, closed forms and R."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from scipy import optimize, signal

import claimcast as cc
from claimcast.projection.series import RANDOM_WALK, Arima, Extrapolator, Holt
from tests.projection.tables import build_example_table, get_estimates, pivot_to_grid

SERIES = signal.lfilter([1, 0.3], [1, -0.5], np.random.default_rng(1).normal(0.5, 1, 60)).cumsum()


def predict_series(process, series, horizon=4):
    known = ~np.isnan(series)
    return Extrapolator([process], known, len(series) + horizon).predict(series[None])[0]


def test_random_walk_interpolates_gap_linearly():
    whole = predict_series(RANDOM_WALK, np.array([1, 4, np.nan, np.nan, 7, 11]), 2)
    assert whole == pytest.approx([1, 4, 5, 6, 7, 11, 13, 15])


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("years", [3, 12])
def test_simulated_walks_match_step_covariance(years, uncertain):
    random = np.random.default_rng(1)
    walks = (np.array([[1, 0], [0.8, 0.6]]) @ random.normal(1, 1, (2, years))).cumsum(axis=1)
    extrapolator = Extrapolator([RANDOM_WALK] * 2, np.ones(years, bool), years + 3)
    ends = extrapolator.simulate(np.tile(walks, (40_000, 1, 1)), random, drift_uncertainty=uncertain)[..., -1]
    expected = np.cov(np.diff(walks)) * (3 + uncertain * 3**2 / (years - 1))
    assert np.cov(ends.T) == pytest.approx(expected, rel=0.03)
    centre = walks[:, -1] + 3 * np.diff(walks).mean(axis=1)
    assert (np.abs(ends.mean(axis=0) - centre) < 4 * np.sqrt(expected.diagonal() / 40_000)).all()


def test_autoregression_matches_exact_likelihood():
    steps = np.diff(SERIES)

    def deviance(point):
        phi, centred = point[0], steps - point[1]
        squares = (1 - phi**2) * centred[0] ** 2 + ((centred[1:] - phi * centred[:-1]) ** 2).sum()
        return len(steps) * np.log(squares) - np.log(1 - phi**2)

    phi, drift = optimize.minimize(deviance, [0.5, 1], method="Nelder-Mead", tol=1e-10).x
    process = Arima.fit((1, 1, 0), SERIES, np.ones(60, bool), "kappa")
    assert process.partial_correlations == pytest.approx((phi,), abs=1e-5)
    expected = SERIES[-1] + np.cumsum(drift + (steps[-1] - drift) * phi ** np.arange(1, 5))
    assert predict_series(process, SERIES)[-4:] == pytest.approx(expected, abs=1e-4)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_arima_forecasts_match_r():
    orders = [(0, 1, 1), (1, 1, 1), (2, 1, 0), (0, 2, 1), (2, 0, 0)]
    series = [np.diff(SERIES, prepend=0) if d == 0 else SERIES for _, d, _ in orders]
    calls = "".join(
        f"f(c{tuple(one.tolist())}, c{order})\n" for one, order in zip(series, orders, strict=True)
    )
    program = """f <- function(y, order) {
      drift <- order[2] == 1
      fit <- arima(y, order, xreg = if (drift) 1:60, method = "ML", optim.control = list(reltol = 1e-12))
      fit$call$xreg <- if (drift) 1:60
      cat("[", toString(predict(fit, 4, newxreg = if (drift) 61:64)$pred), "]\\n")
    }\n"""
    printed = subprocess.run(
        ["Rscript", "-"], input=program + calls, capture_output=True, text=True, check=True
    )
    for one, order, line in zip(series, orders, printed.stdout.splitlines(), strict=True):
        process = Arima.fit(order, one, np.ones(60, bool), "kappa")
        assert predict_series(process, one)[-4:] == pytest.approx(json.loads(line), abs=2e-3), order


def run_holt_recursion(series, level_share, slope_share):
    """The sum of squared surprises and the forecast, from the best starting level and slope."""

    def run(start):
        (level, slope), surprises = start, []
        for value in series:
            surprises.append(value - level - slope)
            level, slope = level + slope + level_share * surprises[-1], slope + slope_share * surprises[-1]
        return np.array(surprises), level + slope * np.arange(1, 5)

    base = run([0, 0])[0]
    slopes = np.column_stack([run(start)[0] - base for start in np.eye(2)])
    surprises, forecast = run(np.linalg.lstsq(slopes, -base)[0])
    return surprises @ surprises, forecast


def test_holt_matches_least_squares_recursion():
    series = SERIES[:25] + np.random.default_rng(2).normal(0, 1.5, 25)
    process = Holt.fit(series, np.ones(25, bool))
    squares, forecast = run_holt_recursion(series, process.level_smoothing, process.slope_smoothing)
    assert predict_series(process, series)[-4:] == pytest.approx(forecast)
    others = [(a, b * min(a, 0.25)) for a in np.linspace(0, 1, 11) for b in np.linspace(0, 1, 6)]
    assert squares <= min(run_holt_recursion(series, *other)[0] for other in others) * (1 + 1e-9)


def test_arima_orders_apply_to_period_and_cohort_indexes():
    table = build_example_table(years=(2005, 2024))
    baseline = cc.GAPC.apc().fit(table)
    vectors = get_estimates(baseline)
    # White noise forecasts its mean, which the constraints make zero.
    flat = cc.GAPC.apc(period_arima=(0, 0, 0), cohort_arima=(0, 0, 0)).fit(table)
    gamma = vectors["gamma"].reindex(2025 - table.ages, fill_value=0).to_numpy()
    assert pivot_to_grid(flat.forecast(1))[:, 0] == pytest.approx(np.exp(vectors["alpha"].to_numpy() + gamma))
    walks = cc.GAPC.apc(period_arima=(0, 1, 0), cohort_arima=(0, 1, 0)).fit(table)
    assert pivot_to_grid(walks.forecast()) == pytest.approx(pivot_to_grid(baseline.forecast()))
