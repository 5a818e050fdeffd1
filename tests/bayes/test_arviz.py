import arviz as az
import numpy as np
import pytest

import claimcast as cc


@pytest.fixture(scope="module")
def data(fit):
    return fit.to_arviz()


def get_group_names(data):
    return set(data.children)


def test_groups_hold_draws_of_fit(fit, data):
    predictive = {"prior", "prior_predictive", "posterior_predictive", "predictions"}
    assert get_group_names(data) == get_group_names(fit.idata) | predictive
    claims = data.predictions["claim"]
    assert claims.dims == ("chain", "draw", "product")
    np.testing.assert_array_equal(claims.values.reshape(4000, 9), fit.forecast_draws().values[..., 0])
    np.testing.assert_array_equal(
        data.prior_predictive["value"].values.reshape(4000, -1), fit.prior_predictive()
    )
    assert float(data.prior["inflation"].std()) == pytest.approx(0.03, rel=0.1)


def test_prior_fit_has_no_posterior_group(fit):
    names = get_group_names(fit.prior().to_arviz())
    assert {"prior", "prior_predictive"} <= names
    assert not {"posterior", "posterior_predictive"} & names


def test_arviz_plots_accept_data_tree(data):
    collections = [
        az.plot_ppc_dist(data),
        az.plot_loo_pit(data),
        az.plot_prior_posterior(data, var_names=["sigma"]),
    ]
    figures = [plots.viz["figure"].item() for plots in collections]
    assert all(figure.axes[0].has_data() for figure in figures)


def test_loo_pit_matches_arviz(fit, data):
    arviz_value = az.loo_pit(data)["value"]
    np.testing.assert_allclose(fit.check().observations()["loo_pit"], arviz_value, atol=0.03)


@pytest.mark.parametrize("source", ["idata", "pointwise", "joint", "file"])
def test_arviz_power_scaling_matches_fit(fit, source, tmp_path):
    if source == "file":
        tree = az.from_netcdf(fit.save(tmp_path / "fit.nc"))
    else:
        tree = fit.idata if source == "idata" else fit.to_arviz(likelihood=source)
    expected = fit.power_scaling().set_index("parameter").loc["inflation"]
    summary = az.psense_summary(tree, var_names=["inflation"]).loc["inflation"]
    for component in ("prior", "likelihood"):
        assert float(az.psense(tree, group=component)["inflation"]) == pytest.approx(
            expected[component], abs=2e-3
        )
        assert summary[component] == pytest.approx(expected[component], abs=2e-3)


def test_arviz_loo_uses_conditional_terms(fit):
    assert az.loo(fit.idata, var_name="value").elpd == pytest.approx(fit.loo().elpd, abs=0.01)


def test_additive_terms_have_no_remainder(experience):
    fit = cc.ProductInflation("pooled", rho=0, lam=0).fit(experience, seed=1)
    assert list(fit.idata.log_likelihood.data_vars) == ["value"]


def test_plots_accept_arviz_variable_names(fit):
    assert fit.summary().set_index("parameter").loc["inflation[T1]", "variable"] == "product_inflation"
    assert set(fit.summary()["variable"]) == set(fit.idata.posterior.data_vars)
    assert fit.plot_trace("product_inflation[T1]").axes[0].get_title("left") == "inflation[T1]"
    assert len(fit.plot_trace("product_inflation").axes) == 9


def test_arviz_plots_prior_and_posterior_for_several_groups():
    table = cc.read_age_period(cc.example_path("claims_by_age_simulated")).select(years=(2022, 2024))
    parts = {"a": table.select(ages=(51, 54)), "b": table.select(ages=(61, 64))}
    data = cc.AgeTrend().fit(parts, seed=1, chains=1, warmup=100, draws=100).to_arviz()
    assert list(data["posterior"]["noise"]["group_name"].values) == ["a", "b"]
    assert list(data["predictions"]["group_name"].values) == ["a", "b", "total"]
    figure = az.plot_prior_posterior(data, var_names=["noise"]).viz["figure"].item()
    assert sum(ax.has_data() for ax in figure.axes) >= 2
