import inspect
from dataclasses import dataclass, replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.special import logsumexp

import claimcast as cc
from claimcast.bayes.convergence import compute_convergence_statistics, compute_mean_mcse
from claimcast.bayes.sampler_parameters import SAMPLER_PARAMETERS
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Number
from claimcast.report.content import NOT_CONVERGED
from claimcast.report.json_output import render_json
from tests.findings import expect_warning


@pytest.mark.parametrize("autocorrelation", [-0.5, 0, 0.6, 0.97])
def test_convergence_statistics_match_arviz(autocorrelation):
    rng = np.random.default_rng(1)
    draws = signal.lfilter([1], [1, -autocorrelation], rng.standard_t(5, (3, 4, 501)))
    draws[1, 0] += 1
    draws[2] = draws[2].round()
    tail = {"prob": (0.05, 0.95)}
    expected = [[az.rhat(x), az.ess(x, method="bulk"), az.ess(x, method="tail", **tail)] for x in draws]
    np.testing.assert_allclose(compute_convergence_statistics(draws), np.array(expected, float), rtol=0.01)
    np.testing.assert_allclose(compute_mean_mcse(draws), [np.ravel(az.mcse(x))[0] for x in draws], rtol=0.01)


def test_draws_do_not_depend_on_core_count(experience, fit, monkeypatch):
    monkeypatch.setattr("claimcast.bayes.engines.embedded.count_available_cores", lambda: 1)
    pd.testing.assert_frame_equal(cc.ProductInflation().fit(experience, seed=1).forecast(), fit.forecast())


def test_generated_seed_is_recorded(experience):
    first = cc.ProductInflation().fit(experience, draws=20, warmup=50)
    second = cc.ProductInflation().fit(experience, draws=20, warmup=50, seed=first.provenance.seed)
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    assert first.provenance.engine == "embedded"
    assert "stanli" in first.provenance.versions


def test_arviz_reads_labelled_draws(fit):
    level = fit.idata.posterior["level"]
    summary = fit.summary().set_index("parameter")
    assert level.dims == ("chain", "draw", "product")
    assert float(level.sel(product="T3").mean()) == pytest.approx(summary.loc["level[T3]", "mean"])
    assert float(az.rhat(fit.idata)["sigma"]) == pytest.approx(summary.loc["sigma", "r_hat"])
    assert "level[T9]" in az.summary(fit.idata).index


def test_loo_matches_exact_refit(experience, fit):
    frame = experience.to_frame()
    left_out = (frame["product"] == "T2") & (frame["year"] == 2017)
    refit = cc.ProductInflation().fit(frame.assign(claim=frame["claim"].mask(left_out)), seed=1)
    mean, variance = refit._predictive.compute_moments("T2", np.array([2017]))
    exact = logsumexp(stats.norm.logpdf(frame["claim"][left_out].item(), mean, np.sqrt(variance))) - np.log(
        4000
    )
    assert fit.loo().pointwise.set_index(["product", "year"])["elpd"]["T2", 2017] == pytest.approx(
        exact, abs=0.1
    )


def test_loo_counts_nan_pareto_k_as_unreliable(experience):
    fit = cc.ProductInflation().fit(experience, seed=1, chains=1, draws=20)
    with expect_warning("loo-unreliable") as findings:
        score = fit.loo()
    assert "45 observations" in str(findings[0])
    assert [finding.code for finding in score.findings] == ["loo-unreliable"]
    assert score.pointwise["pareto_k"].isna().all()
    assert score.unreliable == len(score.pointwise) == 45


def test_loo_lowers_pareto_limit_for_few_draws(experience):
    short = cc.ProductInflation().fit(experience, seed=1, draws=25)
    with expect_warning("loo-unreliable") as findings:
        score = short.loo()
    assert "above 0.5." in str(findings[0])
    k = score.pointwise["pareto_k"]
    assert score.unreliable == (k > 0.5).sum() > (k > 0.7).sum()


def test_loo_resamples_missing_densities(experience, fit):
    without_densities = cc.ProductInflation().fit(experience, seed=1, pointwise=False)
    assert without_densities.loo().elpd == pytest.approx(fit.loo().elpd)


def test_power_scaling_distinguishes_conflicting_from_weak_prior(experience):
    def get_diagnosis(prior):
        table = cc.ProductInflation("pooled", inflation_prior=prior).fit(experience, seed=1).power_scaling()
        return table.set_index("parameter").loc["inflation", "finding"]

    assert get_diagnosis(cc.Normal(0.03, 0.3)) == "not sensitive to the prior"
    assert get_diagnosis(cc.Normal(-0.03, 0.01)) == "prior and data may conflict"


def test_every_view_reports_non_convergence(experience, tmp_path):
    with expect_warning("sampler-not-converged"):
        unconverged = cc.ProductInflation().fit(experience, seed=1, warmup=30, draws=30)
    assert (unconverged.findings[0].code, unconverged.findings[0].severity) == (
        "sampler-not-converged",
        "error",
    )
    assert (unconverged.converged, unconverged.diagnostics.retries) == (False, 0)
    views = [
        repr(unconverged),
        unconverged._repr_html_(),
        render_json(unconverged._build_report()),
        unconverged.export(tmp_path / "r.html").read_text("utf-8"),
    ]
    assert all("did not converge" in view for view in views)
    stamps = unconverged.plot_lines().texts
    assert " ".join(stamps[0].get_text().split()) == NOT_CONVERGED
    with expect_warning("sampler-not-converged"):
        cc.load(unconverged.save(tmp_path / "poor.nc"))


@pytest.mark.parametrize(
    "failed_check",
    [
        {"divergences": 1},
        {"r_hat": 1.02},
        {"ess_bulk": 399},
        {"ess_tail": 399},
        {"treedepth_hits": 1},
        {"ebfmi": 0.1},
    ],
)
def test_each_diagnostic_can_fail_convergence(fit, failed_check):
    assert fit.diagnostics.converged
    assert not replace(fit.diagnostics, **failed_check).converged


@pytest.mark.parametrize(
    "option", [{"chains": 0}, {"draws": 10**7}, {"adapt_delta": 1}, {"engine": "jags"}, {"seed": -1}]
)
def test_fit_rejects_invalid_settings(experience, option):
    with pytest.raises(cc.InputError, match=next(iter(option))):
        cc.ProductInflation().fit(experience, **option)


@pytest.mark.parametrize("name", SAMPLER_PARAMETERS)
def test_fit_signature_and_help_match_sampler_declarations(name):
    declaration = SAMPLER_PARAMETERS[name]
    assert inspect.signature(cc.ProductInflation.fit).parameters[name].default == declaration.default
    assert f"{name}: {declaration.help}" in " ".join(cc.Runoff.fit.__doc__.split())


def test_report_lists_changed_parameters(experience):
    @dataclass(frozen=True)
    class Extended(cc.ProductInflation):
        loading: float = parameter(Number(), "An example.", default=0)

    fit = Extended(loading=2).fit(experience, seed=1, chains=1, draws=20)
    assert fit._build_report().assumptions["Loading"] == "2. An example."


def test_plots_select_parameters_by_name(fit):
    assert [ax.get_title("left") for ax in fit.plot_prior_posterior().axes] == [
        "inflation",
        "sigma",
        "sigma_b",
    ]
    assert len(fit.plot_trace(["level", "inflation[T1]"]).axes) == 10
    with pytest.raises(cc.InputError, match="sigma_b"):
        fit.plot_trace("slope")
