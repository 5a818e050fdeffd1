from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, special, stats

import claimcast as cc
from claimcast.reserving.models.tweedie.glm import Glm
from claimcast.reserving.models.tweedie.power import compute_log_density
from claimcast.reserving.models.tweedie.sampler import BootstrapSampler
from tests.reserving.triangles import (
    SMALL,
    build_cumulative,
    build_incremental,
    compute_diagonal_index,
    get_codes,
    load_civil,
    load_trygg_hansa,
    simulate_increments,
)


def draw_compound_poisson(rng, means, dispersion, power):
    counts = rng.poisson(means ** (2 - power) / (dispersion * (2 - power)))
    return rng.gamma(counts * (2 - power) / (power - 1), dispersion * (power - 1) * means ** (power - 1))


@pytest.mark.parametrize("power", [1, 1.2, 1.5, 2])
@pytest.mark.parametrize("gap", [False, True])
def test_vectorized_refit_matches_full_fit(power, gap):
    values = load_civil().incremental.copy()
    values[3, 2] = np.nan if gap else values[3, 2]
    sampler = BootstrapSampler(Glm.fit(build_incremental(values), power), False, np.random.default_rng(1))
    pseudo_data, _ = sampler.draw_pseudo_data(12)
    origin, age, dispersion = sampler.refit(pseudo_data)
    for replicate in range(12):
        values[np.isfinite(values)] = pseudo_data[:, replicate]
        full = Glm.fit(build_incremental(values), power)
        assert np.outer(origin[:, replicate], age[:, replicate]) == approx(full.means, rel=1e-5)
        assert dispersion[replicate] == approx(full.dispersion, rel=1e-5)


@pytest.mark.parametrize(
    ("power", "thesis"), [(1, False), (1, True), (1.2, False), (1.5, False), (1.8, False), (2, False)]
)
def test_simulated_sums_match_cellwise_distribution(power, thesis):
    glm, size, rng = Glm.fit(build_cumulative(SMALL), power), 20_000, np.random.default_rng(1)
    dispersion, means = 8 / 8 ** (power - 1), np.tile(glm.means[glm.future.cells], (size, 1))
    if power == 1:
        cells = dispersion * (rng.poisson if thesis else rng.standard_gamma)(means / dispersion)
    elif power == 2:
        cells = rng.gamma(1 / dispersion, dispersion * means)
    else:
        cells = draw_compound_poisson(rng, means, dispersion, power)
    levels = (np.tile(level[:, None], size) for level in (glm.origin_levels, glm.age_levels))
    by_origin, by_period, *first = BootstrapSampler(glm, thesis, rng).simulate_payments(
        *levels, np.full(size, dispersion)
    )
    assert by_origin.sum(axis=0) == approx(by_period.sum(axis=0))
    for by_next_origin in first:
        assert by_next_origin.sum(axis=0) == approx(by_period[0])
        assert by_next_origin[1] == approx(by_origin[1])  # its last cell
    actual = [*by_origin[1:], *by_period, by_period.sum(axis=0)]
    expected = [*glm.future.sum_by_origin(cells).T[1:], *glm.future.sum_by_period(cells).T, cells.sum(axis=1)]
    for one, other in zip(actual, expected, strict=True):
        assert stats.ks_2samp(one, other, method="asymp").pvalue > 1e-4


def test_analytic_errors_by_origin_and_period_match_bootstrap():
    fit = cc.Tweedie(1.3).fit(build_incremental(simulate_increments(1) + 1000 * 0.7 ** np.arange(8) * 20))
    simulation = fit.bootstrap(20_000, seed=1)
    assert list(simulation.reserves()["sd"]) == approx(list(fit.reserves()["sd"]), rel=0.06)
    assert list(simulation.cash_flows()["sd"]) == approx(list(fit.cash_flows()["sd"]), rel=0.06)


def test_draws_depend_only_on_seed_and_group(monkeypatch):
    monkeypatch.setattr("claimcast.reserving.models.tweedie.bootstrap.BLOCKS_PER_BATCH", 1)
    first, second = (build_incremental(simulate_increments(1), group=name) for name in "ab")
    alone = cc.Tweedie(1.5).fit(first).bootstrap(6000, seed=3).reserve_draws()
    with ThreadPoolExecutor(2) as pool:
        both = cc.Tweedie(1.5).fit([second, first]).bootstrap(6000, seed=3, executor=pool)
    assert both.reserve_draws("a").equals(alone)
    assert not alone.duplicated().any()
    assert abs(np.corrcoef(both.reserve_draws("b")[8], alone[8])[0, 1]) < 0.05


def test_seed_is_drawn_and_recorded():
    fit = cc.Tweedie().fit(load_civil())
    first = fit.bootstrap(50)
    assert fit.bootstrap(50, seed=first.provenance.seed).reserve_draws().equals(first.reserve_draws())
    assert fit.provenance.seed is None


@pytest.mark.parametrize("cell", [(1, 4), (2, 0), (0, 7)])
@pytest.mark.parametrize("gap", [False, True])
def test_bootstrap_is_stable_with_recovery(cell, gap):
    values = simulate_increments(6)
    values[:, 0], values[cell] = 100, -100
    values[3, 2] = np.nan if gap else values[3, 2]
    fit = cc.Tweedie().fit(build_incremental(values))
    sds = np.array([fit.bootstrap(2000, seed=seed).totals()["sd"][0] for seed in range(3)])
    assert sds == approx(np.full(3, sds.mean()), rel=0.15)
    assert 0.7 < sds.mean() / fit.totals()["sd"][0] < 2


def test_unstable_bootstrap_is_reported(monkeypatch):
    values = simulate_increments(6)
    values[:, 0] = [20, 1, 1, 1, 1, 1, 1, 1]
    fit = cc.Tweedie().fit(build_incremental(values)).bootstrap(2000, seed=1)
    assert "extreme-draws" in get_codes(fit)
    monkeypatch.setattr("claimcast.reserving.models.tweedie.sampler.MIN_VOLUME_SHARE", -1e9)  # no floor
    values[:, 0], values[1, 4] = 30, -100
    fit = cc.Tweedie().fit(build_incremental(values)).bootstrap(2000, seed=1)
    assert "bootstrap-sd-mismatch" in get_codes(fit)
    assert not cc.Tweedie().fit(load_civil()).bootstrap(2000, seed=1).warnings


def test_residual_table_matches_formulas():
    fit = cc.Tweedie(1.5).fit(load_civil())
    table, summary = fit.residuals(), fit.summary().iloc[0]
    assert list(table.loc[13, ["origin", "age", "period", "observed"]]) == [1992, 2, 1993, 205_687]
    assert list(table["pearson"]) == approx(
        list((table["observed"] - table["fitted"]) / table["fitted"] ** 0.75), abs=1e-6
    )
    assert (table["pearson"] ** 2).sum() / summary["degrees_of_freedom"] == approx(summary["dispersion"])
    assert table["leverage"].sum() == approx(23)
    assert list(table.query("age == 1")["residual"][:2]) == approx([0.2171689, 2.3093183], abs=1e-6)  # R's


def test_exact_fit_has_zero_variance():
    values = np.outer([1, 2, 3, 4], [40, 30, 20, 10.0])
    fit = cc.Tweedie(1.5).fit(build_incremental(np.where(compute_diagonal_index(values) < 4, values, np.nan)))
    assert list(fit.bootstrap(10, seed=1).quantile([0.01, 0.99])["reserve"]) == approx([350, 350])


@pytest.mark.parametrize(("power", "dispersion"), [(1.1, 2), (1.5, 1), (1.5, 0.01), (1.8, 0.3), (2, 0.3)])
def test_density_has_unit_mass_and_tweedie_moments(power, dispersion):
    amounts = np.geomspace(1e-9, 150, 20_001)
    density = np.exp(compute_log_density(amounts, np.full(len(amounts), 5.0), dispersion, power))
    at_zero = np.exp(compute_log_density(np.zeros(1), np.full(1, 5.0), dispersion, power))[0]
    moments = [integrate.simpson(density * amounts**order, x=amounts) for order in range(3)]
    assert moments == approx([1 - at_zero, 5, 25 + dispersion * 5**power], rel=1e-6)


def test_simulated_power_is_recovered():
    means = np.outer(np.full(40, 1000), 0.8 ** np.arange(15))
    values = draw_compound_poisson(np.random.default_rng(1), means, 3, 1.4)
    fit = cc.Tweedie("estimate").fit(
        build_incremental(np.where(compute_diagonal_index(values) < 40, values, np.nan))
    )
    summary = fit.summary(interval=0.999).iloc[0]
    assert 1.1 < summary["lower"] < 1.4 < summary["upper"] < 1.7


@pytest.mark.parametrize(
    ("call", "pattern"),
    [
        (lambda: cc.Tweedie(2.5), "at most 2"),
        (lambda: cc.Tweedie("auto"), "estimate"),
        (lambda: cc.Tweedie().fit(load_civil()).bootstrap(1), "is 1"),
        (lambda: cc.Tweedie().fit(load_civil()).bootstrap(10, method="quick"), "quick"),
        (lambda: cc.Tweedie().fit(load_civil()).plot_power(), "no profile"),
        (lambda: cc.Tweedie("estimate").fit(build_cumulative(SMALL * [1, 1, 1, 0.9])), "negative increment"),
        (lambda: cc.Tweedie().fit(build_cumulative([[1, 2], [3, np.nan]])), "dispersion is unknown"),
    ],
)
def test_invalid_requests_raise(call, pattern):
    with pytest.raises(cc.ClaimcastError, match=pattern):
        call()


@pytest.mark.parametrize("line", ["accident", "motor", "civil"])
def test_power_matches_independent_profile_likelihood(line):
    """The reference uses reweighted least squares, and a direct sum of SciPy's Poisson and gamma."""
    (paid,) = load_trygg_hansa(line).values()
    rows, columns = np.nonzero(paid.observed)
    values = paid.incremental[rows, columns] / np.nanmean(paid.incremental)
    design = np.c_[np.eye(len(paid.origins))[rows], np.eye(len(paid.ages))[columns, 1:]]

    def compute_profile(power):
        means, counts = values, np.arange(1, 600)[:, None]
        for _ in range(30):
            root, working = means ** (1 - power / 2), np.log(means) + values / means - 1
            means = np.exp(design @ np.linalg.lstsq(design * root[:, None], working * root, rcond=None)[0])

        def compute_loss(log_dispersion):
            rate = means ** (2 - power) / (np.exp(log_dispersion) * (2 - power))
            shape = (2 - power) / (power - 1)
            terms = stats.poisson.logpmf(counts, rate) + stats.gamma.logpdf(
                values, counts * shape, scale=means / rate / shape
            )
            return -special.logsumexp(terms, axis=0).sum()

        start = np.log(np.mean((values - means) ** 2 / means**power))
        return -optimize.minimize_scalar(
            compute_loss, bounds=(start - 1, start + 1), options={"xatol": 1e-3}
        ).fun

    summary = cc.Tweedie("estimate").fit(paid).summary().iloc[0]
    below, best, above = (compute_profile(summary["power"] + step) for step in (-0.02, 0, 0.02))
    assert abs(0.02 * (above - below) / (2 * (2 * best - above - below))) < 0.005  # the parabola's peak
    assert best - compute_profile(summary["upper"]) == approx(1.92, abs=0.05)
