"""Every reserving model has the same interface, and exactly the abilities that it declares."""

from dataclasses import FrozenInstanceError, fields, is_dataclass, replace
from functools import cache
from inspect import signature

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.bayes.fit import get_fit_state
from claimcast.core.parameters import describe_parameters
from claimcast.report.result import build_report
from claimcast.reserving.catalogue import MODELS, load_model_class
from claimcast.reserving.model import Abilities, ReserveModel, remove_default_tail
from claimcast.reserving.result import get_group_projections
from tests.reserving.triangles import build_midyear

REQUIRED = {name: {"loss_ratio": 0.7} for name in ("bornhuetter-ferguson", "benktander")}
TAILS = {"tail": 1.05, "to_age": 15}
SHORT_RUN = {"chains": 1, "warmup": 60, "draws": 40, "max_treedepth": 5}

pytestmark = pytest.mark.parametrize("name", MODELS)


@cache
def load_two_insurers():
    paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1994)
    two = list(paid.values())[:2]
    return cc.Triangles(replace(t, incurred=0.6 * t.cumulative + 0.4 * t.premium[:, None]) for t in two)


def create_model(name):
    return remove_default_tail(load_model_class(name)(**REQUIRED.get(name, {})))


def fit_model(model, *arguments, **keywords):
    return model.fit(
        *arguments, **keywords, seed=1, progress=False, **SHORT_RUN if model.abilities.sampling else {}
    )


@cache
def get_cached_fit(name):
    return fit_model(create_model(name), data=load_two_insurers())


def test_exported_models_are_frozen_dataclasses_in_catalogue(name):
    exported = {getattr(cc, public) for public in cc.__all__}
    reserving = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, ReserveModel)}
    assert reserving == set(map(load_model_class, MODELS))
    model = create_model(name)
    assert is_dataclass(model)
    assert isinstance(model.abilities, Abilities)
    with pytest.raises(FrozenInstanceError):
        setattr(model, fields(model)[0].name, None)


def test_fit_takes_data_by_position_or_by_name(name):
    model = create_model(name)
    assert fit_model(model, load_two_insurers()).totals().equals(get_cached_fit(name).totals())
    with pytest.raises(TypeError, match=r"paid|data"):
        model.fit(paid=load_two_insurers())


def test_report_lists_labelled_and_changed_parameters(name):
    model = replace(create_model(name), whole_origins=True)
    assumptions = build_report(fit_model(model, load_two_insurers())).assumptions
    assert "Whole origins" in assumptions
    assert set(describe_parameters(model)) <= set(assumptions)


def test_origins_periods_and_groups_add_up(name):
    fit = get_cached_fit(name)
    total = fit.grand_total()["reserve"][0]
    assert isinstance(fit, cc.ReserveFit)
    assert fit.model == create_model(name)
    for amounts in (fit.reserves()["reserve"], fit.totals()["reserve"], fit.cash_flows()["payment"]):
        assert amounts.sum() == approx(total)


def test_declared_abilities_match_behaviour(name):
    model, fit = create_model(name), get_cached_fit(name)
    abilities = model.abilities
    assert fit.totals()["sd"].notna().all() == abilities.distribution
    assert hasattr(fit, "save") == abilities.saving
    assert hasattr(fit, "bootstrap") == abilities.bootstrap
    assert ("chains" in signature(model.fit).parameters) == abilities.sampling
    tail = {field.name: TAILS[field.name] for field in fields(model) if field.name in TAILS}
    assert bool(tail) == abilities.tail
    if tail:
        assert len(fit_model(replace(model, **tail), load_two_insurers()).cash_flows()) > len(
            fit.cash_flows()
        )
    alone = fit_model(model, load_two_insurers().select(next(iter(load_two_insurers()))))
    assert (alone.totals()["reserve"][0] != fit.totals()["reserve"][0]) == abilities.pooling


def test_one_year_view_is_declared_and_narrower_than_ultimate(name):
    abilities, fit = create_model(name).abilities, get_cached_fit(name)
    if not abilities.one_year:
        with pytest.raises(cc.InputError, match="no one-year view"):
            fit.one_year()
        return
    if abilities.sampling:
        fit = create_model(name).fit(
            load_two_insurers(), seed=1, progress=False, **SHORT_RUN | {"draws": 200}
        )
    fit = fit.bootstrap(500, seed=1, progress=False) if abilities.bootstrap else fit
    table, totals = fit.one_year(0.9), fit.totals()
    assert list(table["group"]) == list(totals["group"])
    assert (table["loss"] > 0).all()
    assert (table["one_year_sd"] / totals["sd"]).between(0.3, 1.05).all()


def test_draws_include_next_period_by_origin(name):
    if not get_group_projections(get_cached_fit(name)).is_simulated:
        with pytest.raises(cc.InputError, match="no simulated draws"):
            get_cached_fit(name).reserve_draws(next(iter(load_two_insurers())))
        return
    for projection in get_group_projections(get_cached_fit(name)).projections.values():
        draws = projection.uncertainty
        assert draws.next_by_origin.shape == draws.by_origin.shape
        np.testing.assert_allclose(draws.next_by_origin.sum(axis=1), draws.by_period[:, 0])
        np.testing.assert_allclose(draws.next_by_origin[:, 1], draws.by_origin[:, 1], atol=1e-6)


def test_stan_fit_plots_trends_and_labels_observations(name):
    fit, group = get_cached_fit(name), next(iter(load_two_insurers()))
    if not create_model(name).abilities.sampling:
        assert not hasattr(fit, "plot_calendar")
        return
    assert {"pattern", "loss_ratios", "calendar"} <= set(build_report(fit).plots)
    triangle, table = load_two_insurers()[group], fit.reserves().query("group == @group")
    lines = {line.get_label(): line.get_ydata() for line in fit.plot_loss_ratios(group).lines}
    assert lines["Ultimate"] == approx(table["ultimate"].to_numpy() / triangle.premium)
    oldest = fit.plot_pattern(group).lines[1].get_ydata()
    assert oldest == approx(triangle.cumulative[0] / triangle.cumulative[0, -1], abs=0.1)
    lines = {line.get_label(): line.get_ydata() for line in fit.plot_calendar(group).lines}
    assert lines["Observed"] == approx(np.zeros(7), abs=0.25)
    assert set(map(str, range(1988, 1995))) <= set(
        fit._get_observations(next(iter(get_fit_state(fit).runs)))["period"].astype(str)
    )


def test_reserve_excludes_unexpired_part(name):
    model = create_model(name)
    paid = build_midyear(noise=0.1)
    paid = replace(paid, incurred=paid.cumulative * np.random.default_rng(0).uniform(1.05, 1.1, (6, 6)))
    with pytest.raises(cc.InputError, match="whole_origins"):
        replace(model, whole_origins="no")
    earned, whole = (fit_model(replace(model, whole_origins=value), paid) for value in (False, True))
    newest, whole_newest = earned.reserves().iloc[-1], whole.reserves().iloc[-1]
    assert newest["reserve"] + newest["unexpired"] == approx(whole_newest["reserve"])
    assert newest["unexpired"] == approx(whole_newest["ultimate"] / 2, rel=0.03)
    assert newest["sd"] == approx(whole_newest["sd"] / 2, nan_ok=True)
    assert earned.cash_flows()["payment"].sum() == approx(earned.totals()["reserve"][0])


def test_premium_in_thousands_is_reported_or_unused(name):
    correct = load_two_insurers().select(next(iter(load_two_insurers())))
    (triangle,) = correct.values()
    mistyped = replace(triangle, premium=triangle.premium * np.where(np.arange(7) == 5, 1e-3, 1))
    fit, clean = (fit_model(create_model(name), value) for value in (mistyped, correct))
    outliers = [finding.location.origin for finding in fit.findings if finding.code == "premium-outlier"]
    assert outliers == [1993] or fit.totals().equals(clean.totals())
    assert fit.totals()["reserve"][0] == approx(clean.totals()["reserve"][0], rel=0.1)
