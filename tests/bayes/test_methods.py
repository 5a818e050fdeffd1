"""The handling of an approximate method, tested with a normal fitted to the sampler's draws."""

import json
from dataclasses import replace

import openpyxl
import pandas as pd
import pytest
from matplotlib.text import Text

import claimcast as cc
from claimcast.bayes.fit import get_fit_state
from claimcast.report.content import APPROXIMATE_STAMP
from claimcast.report.json_output import render_json
from claimcast.report.result import build_report


@pytest.fixture
def approximate_fit(fit, experience, monkeypatch):
    exact = get_fit_state(fit).runs[""].posterior

    def approximate(self, part, request, rng):
        variables = {
            name: variable._replace(
                values=abs(rng.normal(draws.mean(0), draws.std(0), request.shape + draws.shape[1:]))
            )
            for name, variable in exact.variables.items()
            for draws in [exact.get_draws(name)]
        }
        return replace(exact, variables=variables), {}

    monkeypatch.setattr(cc.ProductInflation, "_supported_methods", ("exact", "approximate"))
    monkeypatch.setattr(cc.ProductInflation, "_approximate_posterior", approximate)
    monkeypatch.delattr("claimcast.bayes.model.load_engine")
    return cc.ProductInflation().fit(experience, seed=1, method="approximate", pointwise=False, draws=50)


def test_every_view_names_approximate_method(approximate_fit, tmp_path):
    assert approximate_fit.converged
    sheet = openpyxl.load_workbook(approximate_fit.export(tmp_path / "report.xlsx"))["Report"]
    views = [repr(approximate_fit), approximate_fit._repr_html_(), sheet["A1"].value]
    assert all(
        "(approximate method)" in view and "NUTS" not in view and "converged:" not in view for view in views
    )
    diagnostics = json.loads(render_json(build_report(approximate_fit)))["diagnostics"]
    assert (diagnostics["method"], diagnostics["r_hat"]) == ("approximate", None)
    assert APPROXIMATE_STAMP in [text.get_text() for text in approximate_fit.plot_lines().findobj(Text)]
    assert "traces" not in build_report(approximate_fit).plots


def test_approximate_fit_round_trips(approximate_fit, tmp_path):
    loaded = cc.load(approximate_fit.save(tmp_path / "fit.nc"))
    assert repr(loaded) == repr(approximate_fit)
    pd.testing.assert_frame_equal(loaded.summary(), approximate_fit.summary())
    assert loaded.idata.posterior["inflation"].shape == (4, 50)


def test_approximate_method_rejects_stan_settings(approximate_fit, experience):
    with pytest.raises(cc.InputError, match="adapt_delta") as caught:
        approximate_fit.model.fit(experience, method="approximate", adapt_delta=0.9)
    assert [option.name for option in caught.value.message.options] == ["adapt_delta"]


@pytest.mark.parametrize("method", ["approximate", "fast"])
def test_fit_rejects_unsupported_method(method):
    with pytest.raises(cc.InputError, match=f"{method}.*CSR.*exact"):
        cc.CSR().fit(cc.example_path("schedule_p_workers_comp"), method=method)
