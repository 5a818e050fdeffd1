"""The simulator, and the bootstrap of persons against the true values."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.health.correlation import compute_error_covariance
from claimcast.health.error_structure import resampling
from claimcast.health.error_structure.estimates import Moments, estimate_parameters
from claimcast.health.simulation.persons import Illness
from tests.health.findings import get_codes

FLAT = pd.Series(1.0, index=range(111))


@pytest.fixture(scope="module")
def portfolio():
    return cc.simulate_portfolio([1500, 300], seed=1)


def fit_error_structure(records, profile, **options):
    return cc.ErrorStructure(**{"replicates": 200} | options).fit(records, profile, seed=1)


def test_simulated_costs_have_their_stated_moments():
    illness = Illness(chronic=0.3, persistence=0.65, tail=0.8)
    costs = illness.simulate_costs(400_000, 4, np.random.default_rng(1))
    np.testing.assert_allclose(costs.mean(axis=0), 1, rtol=0.01)
    np.testing.assert_allclose(np.cov(costs.T), illness.compute_covariance(np.arange(4)), rtol=0.1)


def test_simulated_portfolio_has_lapses_and_label(portfolio):
    rows = portfolio.records.to_frame()
    assert rows["exposure"].between(0, 1, inclusive="right").all()
    assert (rows["exposure"] < 1).mean() == pytest.approx(
        0.1 / 1.05, abs=0.02
    )  # leavers and their successors
    assert not rows.duplicated(["person", "year"]).any()
    assert rows["product"].astype(str).str.startswith("Simulated").all()
    assert "simulated" in repr(portfolio)
    assert portfolio.records.findings[0].code == "simulated-records"
    pd.testing.assert_frame_equal(rows, cc.simulate_portfolio([1500, 300], seed=1).records.to_frame())
    assert len(portfolio.plot().lines) == 2


def test_exact_covariances_recover_parameters():
    times, products = np.array([-7, -6, -4, -3, -2, -1]), []
    for level, insured in ((1000, 5000), (2500, 300)):
        exposure = insured * 1.1**times
        covariance = level**1.5 * compute_error_covariance(times, exposure, 0.45, 0.2, 0.04)
        products.append(Moments(times, exposure, np.full((1, 6), float(level)), covariance[None]))
    estimates = {name: value[0] for name, value in estimate_parameters(products).items()}
    assert estimates == pytest.approx({"rho": 0.45, "lam": 0.2, "iota": 0.04, "power": 1.5}, abs=1e-3)


def test_block_resampling_matches_direct_bootstrap(portfolio):
    rows = portfolio.records.to_frame().query("product == 'Simulated 2'")
    by_sex = portfolio.profile.loc[rows["age"]]
    rows["weight"] = rows["exposure"] * np.where(rows["sex"] == "female", by_sex["female"], by_sex["male"])
    claims, weight = (
        rows.astype({"person": str}).pivot(index="person", columns="year", values=name).fillna(0).to_numpy()
        for name in ("claims", "weight")
    )
    counts = np.random.default_rng(1).multinomial(len(claims), np.full(len(claims), 1 / len(claims)), 20_000)
    levels = counts @ claims / (counts @ weight)
    fit = fit_error_structure(rows.drop(columns="weight"), portfolio.profile, replicates=1000)
    np.testing.assert_allclose(fit.sd_by_year()["claim"], claims.sum(axis=0) / weight.sum(axis=0))
    np.testing.assert_allclose(fit.sd_by_year()["sd"], levels.std(axis=0), rtol=0.02)
    by_lag = [np.diagonal(np.corrcoef(levels.T), lag).mean() for lag in range(1, 5)]
    np.testing.assert_allclose(fit.correlations()["correlation"], by_lag, atol=0.02)


def test_resamples_in_blocks_are_multinomial(monkeypatch):
    monkeypatch.setattr(resampling, "PERSONS_PER_TASK", 2048)
    persons, marked = 2500, [0, 1023, 1024, 2499]
    weight = np.column_stack([np.ones(persons), np.arange(persons) < 1000, np.eye(persons)[:, marked]])
    panel = resampling.Panel(np.arange(6), np.ones(6), np.ones(6), weight, np.zeros_like(weight))
    totals = sum(map(resampling._sum_resamples, resampling._build_tasks("A", panel, 4000, seed=1)))
    assert (totals[:, 0] == persons).all()
    np.testing.assert_allclose(totals[:, 1:6].mean(axis=0), [1000, 1, 1, 1, 1], rtol=0.06)
    np.testing.assert_allclose(totals[:, 1:6].var(axis=0), [600, 1, 1, 1, 1], rtol=0.1)


def compute_z_scores(portfolios, **settings):
    scores = []
    for seed in range(portfolios):
        truth = cc.simulate_portfolio(**settings, seed=seed)
        summary = fit_error_structure(truth.records, truth.profile, replicates=100).summary().head(3)
        scores.append((summary["estimate"] - [truth.rho, truth.lam, truth.iota]) / summary["sd"])
    return np.array(scores)


def test_the_truth_is_recovered_within_the_stated_uncertainty():
    scores = compute_z_scores(20, insured=[4000], years=6, tail=1.0)
    assert (np.abs(scores) < 2).mean() >= 0.85
    assert np.abs(scores.mean(axis=0)).max() < 0.75  # about three standard errors
    assert 0.75 < scores.std() < 1.35


@pytest.mark.long
@pytest.mark.parametrize("illness", [{}, {"chronic": 0.1, "persistence": 0.15}])
def test_recovery_over_many_portfolios(illness):
    assert (np.abs(compute_z_scores(100, **illness)) < 2).mean() >= 0.85


def test_sd_by_age_finds_the_band_that_varies():
    person = np.repeat(np.arange(4000), 3)
    age = np.where(person < 2000, 41, 62)
    claims = 1000 + np.where(age == 41, 50, 200) * np.random.default_rng(1).normal(size=len(person))
    year = np.tile([2020, 2021, 2022], 4000)
    rows = {"person": person, "product": "A", "year": year, "age": age + year - 2020, "exposure": 1.0}
    table = fit_error_structure(pd.DataFrame(rows | {"claims": claims}), FLAT).sd_by_age()
    assert table["age"].tolist() == [40, 60]
    np.testing.assert_allclose(table["sd_per_person"], [50, 200], rtol=0.04)


def test_row_order_and_workers_change_nothing(portfolio):
    rows, model = portfolio.records.to_frame(), cc.ErrorStructure(replicates=200)
    with ThreadPoolExecutor(2) as pool:
        shuffled = model.fit(rows.sample(frac=1, random_state=1), portfolio.profile, seed=1, executor=pool)
    pd.testing.assert_frame_equal(shuffled.summary(), fit_error_structure(rows, portfolio.profile).summary())


def test_extreme_claim_is_reported_and_can_be_capped_or_dropped(portfolio):
    rows = portfolio.records.to_frame()
    rows.loc[7, "claims"], person = 2e6, str(rows["person"][7])
    raw = fit_error_structure(rows, portfolio.profile)
    assert raw.largest_claims(1).loc[0, ["person", "claims"]].tolist() == [person, 2e6]
    assert "large-claims-dominate" in get_codes(raw.findings)
    excluded = fit_error_structure(rows[rows["person"].astype(str) != person], portfolio.profile)
    pd.testing.assert_frame_equal(
        fit_error_structure(rows, portfolio.profile, drop=person).summary(), excluded.summary()
    )
    manually_capped = fit_error_structure(
        rows.assign(claims=rows["claims"].clip(upper=30_000)), portfolio.profile
    )
    capped = fit_error_structure(rows, portfolio.profile, cap=30_000)
    pd.testing.assert_frame_equal(capped.summary(), manually_capped.summary(), atol=1e-4)
    assert capped.largest_claims(1)["claims"][0] == 2e6
    with pytest.raises(cc.InputError, match="no person nobody"):
        fit_error_structure(rows, portfolio.profile, drop=["nobody"])


def test_to_model_gives_fixed_or_uncertain_correlation(portfolio):
    fit = fit_error_structure(portfolio.records, portfolio.profile)
    fixed = fit.to_model(cc.ProductInflation("pooled", correlation="dental-men"))
    assert fixed == cc.ProductInflation("pooled", rho=fit.rho, lam=fit.lam, iota=fit.iota)
    uncertain, sds = fit.to_model(uncertain_correlation=True), fit.summary()["sd"]
    assert [uncertain.rho.sd, uncertain.lam.sd] == pytest.approx(sds[:2].tolist(), rel=0.01)
    assert uncertain.rho.mean == pytest.approx(fit.rho, abs=sds[0])


def test_insufficient_records_are_rejected(portfolio):
    rows = portfolio.records.to_frame()
    with pytest.raises(cc.FitError, match="three years"):
        fit_error_structure(rows[rows["year"] > 2022], portfolio.profile)
    with pytest.raises(cc.InputError, match="one label for a person"):
        fit_error_structure(rows.assign(person=np.arange(len(rows))), portfolio.profile)
    by_age = rows.groupby(["product", "year", "age"], observed=True)[["exposure", "claims"]].sum()
    with pytest.raises(cc.InputError, match="needs records by person"):
        fit_error_structure(by_age.reset_index(), FLAT)


def test_correlations_by_starting_year_are_those_of_the_persons():
    portfolio = cc.simulate_portfolio([3000], years=4, lapse=0, seed=2)
    rows = portfolio.records.to_frame()
    errors = cc.ErrorStructure(replicates=200).fit(rows, pd.Series(1.0, range(20, 111)), seed=1)
    direct = rows.pivot(index="person", columns="year", values="claims").corr()
    table = errors.correlations(by_year=True)
    expected = [direct.loc[year, year + lag] for year, lag in zip(table["year"], table["lag"], strict=True)]
    np.testing.assert_allclose(table["correlation"], expected, atol=1e-6)
    assert len(table) == 6
    assert errors.plot_correlations().lines[0].get_label() == "from 2021"
