"""Fits that releases have saved open with their original answers.

To keep a new one, add it to RECIPES and run this file with CLAIMCAST_KEEP_FITS=1. That writes the fits that
the current format lacks, each beside its tables, and never replaces one.
"""

import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.bayes.storage.archive import FORMAT_VERSION
from claimcast.report.json_output import render_json
from claimcast.report.result import build_report

SAVED_FITS = Path(__file__).parent / "saved_fits"
SHORT_RUN = {"seed": 1, "chains": 2, "warmup": 100, "draws": 30}


def read_two_insurers():
    paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp.csv")).as_of(1992)
    return paid.select(list(paid)[:2])


def read_two_lines():
    path = cc.example_path("schedule_p_five_lines.csv")
    both = cc.read_triangles(path, columns={"incurred": "cumulative_incurred"}).as_of(1992)
    return both.select(list(both)[:2])


def fit_custom_program():
    with tempfile.TemporaryDirectory() as directory:
        path = cc.CSR().write_program(directory)
        block = "generated quantities {"
        path.write_text(path.read_text().replace(block, f"{block} real twice = 2 * gamma;"))
        return cc.CSR().fit(read_two_insurers(), program=path, engine="embedded", **SHORT_RUN)


def fit_runoff_with_judgement():
    model = cc.Runoff(
        tail=cc.Normal(1.2, 0.05),
        loss_ratio={1992: cc.Normal(0.7, 0.05)},
        benchmark_factors=[2.1, 1.3],
        extra_inflation=0.02,
        one_off=[1991],
    )
    return model.fit(read_two_insurers(), **SHORT_RUN)


def fit_medical_trend():
    model = cc.MedicalTrend(
        disrupted=2015,
        benefit_changes={"T2": {2019: cc.Normal(0.1, 0.03)}},
        future_inflation=cc.Normal(0.04, 0.01),
    )
    return model.fit(cc.example_path("nine_products_simulated.csv"), **SHORT_RUN)


def fit_age_trend():
    table = cc.read_age_period(cc.example_path("claims_by_age_simulated.csv")).select(years=(2021, 2024))
    parts = {"young": table.select(ages=(21, 30)), "old": table.select(ages=(61, 70))}
    return cc.AgeTrend(disrupted=2022).fit(parts, **SHORT_RUN)


RECIPES = {
    "own_program": fit_custom_program,
    "inflation": lambda: cc.ProductInflation().fit(
        cc.example_path("nine_products_simulated.csv"), **SHORT_RUN
    ),
    "medical_trend": fit_medical_trend,
    "age_trend": fit_age_trend,
    "runoff_steered": fit_runoff_with_judgement,
    "runoff_tail_curve": lambda: cc.Runoff(tail="curve", to_age=10).fit(read_two_insurers(), **SHORT_RUN),
    "runoff": lambda: cc.Runoff().fit(read_two_insurers(), **SHORT_RUN),
    "runoff_approximate": lambda: cc.Runoff().fit(
        read_two_insurers(), seed=1, chains=2, draws=30, method="approximate"
    ),
    "paid_incurred": lambda: cc.PaidIncurred().fit(read_two_lines(), **SHORT_RUN),
    "growth": lambda: cc.GrowthCurve().fit(read_two_insurers(), **SHORT_RUN),
    "csr": lambda: cc.CSR().fit(read_two_insurers(), **SHORT_RUN),
}


def assert_tables_match_stored(path):
    fit = cc.load(path)
    tables = json.loads(render_json(build_report(fit)))["tables"]
    for name, rows in json.loads(path.with_suffix(".json").read_text("utf-8")).items():
        expected, actual = pd.DataFrame(rows), pd.DataFrame(tables[name])
        pd.testing.assert_frame_equal(actual[expected.columns], expected, check_dtype=False, rtol=1e-7)
    return fit


@pytest.mark.parametrize("path", sorted(SAVED_FITS.glob("*.nc")), ids=lambda path: path.stem)
def test_released_format_loads_with_same_tables(path, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "claimcast.reserving.models.runoff.approximation.MAX_ITERATIONS", 1
    )  # as a later release might
    fit = assert_tables_match_stored(path)
    if "log_likelihood" in fit.idata:
        assert np.isfinite(fit.loo().elpd)
    assert fit.posterior_predictive().notnull().all()
    assert repr(cc.load(fit.save(tmp_path / "copy.nc"))) == repr(fit)


@pytest.mark.parametrize("name", RECIPES)
def test_each_recipe_has_stored_fit_in_current_format(name):
    path = SAVED_FITS / f"v{FORMAT_VERSION}_{name}.nc"
    if os.environ.get("CLAIMCAST_KEEP_FITS") and not path.exists():
        fit = RECIPES[name]()
        tables = json.loads(render_json(build_report(fit)))["tables"]
        path.with_suffix(".json").write_text(json.dumps(tables), "utf-8")
        assert_tables_match_stored(fit.save(path))
    if not any(SAVED_FITS.glob(f"v{FORMAT_VERSION}_*.nc")):
        pytest.skip("the current format is not released yet: keep its fits with CLAIMCAST_KEEP_FITS=1")
    assert path.exists(), "run this file with CLAIMCAST_KEEP_FITS=1"


def test_each_earlier_format_has_stored_fits():
    assert all(any(SAVED_FITS.glob(f"v{version}_*.nc")) for version in range(1, FORMAT_VERSION))
