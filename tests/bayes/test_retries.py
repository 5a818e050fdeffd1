import re
from dataclasses import replace

import numpy as np
import pytest

import claimcast as cc
from claimcast.bayes import diagnostics, retries
from claimcast.bayes.engines.engine import SamplerSettings
from claimcast.bayes.engines.selection import load_engine
from claimcast.bayes.fit import get_fit_state
from claimcast.report.result import build_report
from tests.findings import expect_warning

INITIAL_SETTINGS = SamplerSettings(
    1, chains=4, warmup=1000, draws=1000, adapt_delta=0.8, max_treedepth=10, metric="unit_e"
)
CONVERGED = diagnostics.Diagnostics(0, 0, r_hat=1.0, ess_bulk=900, ess_tail=900, ebfmi=0.9, retries=0)


def get_convergence_message(fit):
    (finding,) = [finding for finding in fit.findings if finding.code == "sampler-not-converged"]
    return str(finding)


def record_runs(engine, monkeypatch):
    """Return a list that receives the settings and the sampler statistics of each run."""
    engine_class, runs = type(load_engine(engine)), []
    sample = engine_class.sample

    def sample_and_record(self, job, settings, *, progress):
        output = sample(self, job, settings, progress=progress)
        runs.append((settings, output.stats))
        return output

    monkeypatch.setattr(engine_class, "sample", sample_and_record)
    return runs


def test_thinned_retry_is_diagnosed_on_every_transition(engine, experience, monkeypatch):
    class LargeStepModel(cc.ProductInflation):
        def _build_job(self, part, *, prior_only):
            return replace(super()._build_job(part, prior_only=prior_only), adapt_delta=0.3, draws=300)

    monkeypatch.setattr(retries, "MAX_RETRIES", 1)
    monkeypatch.setattr(
        retries, "choose_retry_settings", lambda settings, *_: replace(settings, thin=3, max_treedepth=3)
    )
    monkeypatch.setattr(retries, "is_severe_failure", lambda *_: False)
    runs = record_runs(engine, monkeypatch)
    fit = LargeStepModel().fit(experience, seed=1, engine=engine)
    stats = runs[-1][1]
    assert (stats["energy"].shape, fit.idata.posterior["inflation"].shape) == ((4, 900), (4, 300))
    assert fit.diagnostics.divergences == stats["diverging"].sum() > stats["diverging"][:, ::3].sum()
    assert fit.diagnostics.treedepth_hits == (stats["tree_depth"] >= 3).sum() > 0
    energy = stats["energy"]
    assert fit.diagnostics.ebfmi == pytest.approx(min((np.diff(energy) ** 2).mean(1) / energy.var(1)))


def test_retry_is_announced_and_reports_stan_counts(monkeypatch, capsys):
    paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1990)
    runs = record_runs("embedded", monkeypatch)
    with expect_warning("sampler-retried", "sampler-not-converged"):
        fit = cc.GrowthCurve().fit(paid.select(["Alaska Nat Ins Co"]), seed=2, engine="embedded")
    assert fit.diagnostics.divergences == runs[-1][1]["diverging"].sum()
    assert capsys.readouterr().err.count("Retrying with") == fit.diagnostics.retries > 0
    assert "was repeated" in " ".join(build_report(fit).check_lines)
    first, *later = (retries.estimate_cost(*run) for run in runs)
    assert sum(later) < 1.2 * retries.BUDGET_FACTOR * first


def test_failing_run_stays_within_budget_and_names_worst_parameter(experience, monkeypatch):
    monkeypatch.setattr(diagnostics, "MIN_ESS", 10**6)
    runs = record_runs("embedded", monkeypatch)
    fit = cc.ProductInflation("pooled").fit(experience, seed=1, chains=1, engine="embedded")
    first, *later = (retries.estimate_cost(*run) for run in runs)
    assert not fit.converged
    assert first < sum(later) < 1.2 * retries.BUDGET_FACTOR * first
    slowest = fit.summary().set_index("parameter")[["ess_bulk", "ess_tail"]].min(axis=1).idxmin()
    assert slowest in get_convergence_message(fit)


def test_funnel_is_not_retried_and_its_parameter_is_named(experience, tmp_path, monkeypatch):
    model = cc.ProductInflation("pooled")
    path = model.write_program(tmp_path)
    text = path.read_text().replace("\nparameters {", "\nparameters {\n real neck; vector[9] wide;")
    path.write_text(
        text.replace("\nmodel {", "\nmodel {\n neck ~ normal(0, 8); wide ~ normal(0, exp(neck));")
    )
    runs = record_runs("embedded", monkeypatch)
    fit = model.fit(experience, seed=1, chains=2, program=path, engine="embedded")
    first, *later = (retries.estimate_cost(*run) for run in runs)
    assert sum(later) < 1.2 * retries.BUDGET_FACTOR * first
    assert "No retry within 5 times" in get_fit_state(fit).runs[""].retry_notes[-1]
    assert re.search("neck|wide", get_convergence_message(fit))


@pytest.mark.parametrize(
    ("failed_check", "thin", "adapt_delta"),
    [
        ({"r_hat": 1.015}, 2, 0.8),
        ({"ess_bulk": 250}, 2, 0.8),
        ({"r_hat": 1.03}, 2, 0.9),
        ({"ess_tail": 150}, 2, 0.9),
        ({"divergences": 1}, 1, 0.96),
        ({"treedepth_hits": 1}, 1, 0.8),
        ({"ebfmi": 0.2}, 1, 0.9),
    ],
)
def test_retry_settings_address_failed_check(failed_check, thin, adapt_delta):
    stats = {
        "n_steps": np.full((4, 1000), 15),
        "diverging": np.zeros((4, 1000)),
        "tree_depth": np.full((4, 1000), 4),
    }
    retry_settings = retries.choose_retry_settings(
        INITIAL_SETTINGS,
        replace(CONVERGED, **failed_check),
        stats,
        5 * retries.estimate_cost(INITIAL_SETTINGS, stats),
    )
    assert (retry_settings.thin, retry_settings.adapt_delta) == (thin, adapt_delta)


def test_run_with_saturated_trees_is_not_retried():
    stats = {
        "n_steps": np.full((4, 1000), 1023),
        "diverging": np.zeros((4, 1000)),
        "tree_depth": np.full((4, 1000), 10),
    }
    failed = replace(CONVERGED, treedepth_hits=4000, r_hat=1.5, ess_bulk=7)
    assert (
        retries.choose_retry_settings(
            INITIAL_SETTINGS, failed, stats, 5 * retries.estimate_cost(INITIAL_SETTINGS, stats)
        )
        is None
    )
