import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import claimcast as cc
from claimcast.bayes.engines.program import read_program
from claimcast.reserving.models.growth.custom_curve import TabulatedCurve, tabulate_curve

SETTINGS = {"seed": 1, "engine": "embedded", "chains": 2, "warmup": 300, "draws": 500}


def write_curve(directory, expression):
    path = cc.GrowthCurve().write_program(directory)
    path.write_text(path.read_text().replace("return log_inv_logit(x);", f"return {expression};"))
    return path


@pytest.fixture(scope="module")
def paid():
    triangles = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
    return triangles.select("Church Mut Ins Co")


def test_curve_edited_to_weibull_gives_weibull_reserve(paid, tmp_path, monkeypatch):
    expected = cc.GrowthCurve("weibull").fit(paid, **SETTINGS).reserves()
    fit = cc.GrowthCurve().fit(paid, program=write_curve(tmp_path, "log1m_exp(-exp(x))"), **SETTINGS)
    reserves = fit.reserves()
    assert reserves["reserve"].sum() == pytest.approx(expected["reserve"].sum(), rel=0.05)
    assert "Growth curve (custom)" in repr(fit)

    path = fit.save(tmp_path / "fit.nc")
    monkeypatch.delattr("claimcast.bayes.custom_program.load_engine")
    loaded = cc.load(path)
    pd.testing.assert_frame_equal(loaded.reserves(), reserves)
    pd.testing.assert_frame_equal(loaded.predict([2.5, np.inf]), fit.predict([2.5, np.inf]))
    assert "log_growth in the custom program" in loaded.export(tmp_path / "report.html").read_text("utf-8")


def test_table_matches_lognormal_curve(engine, tmp_path):
    table = tabulate_curve(read_program(write_curve(tmp_path, "log(Phi(x))")), engine, is_weibull=False)
    x = np.append(np.linspace(-12, 12, 1001), [-np.inf, np.inf])
    np.testing.assert_allclose(TabulatedCurve(**table).compute_share_paid(x), norm.cdf(x), atol=1e-7)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("log_inv_logit(x) + log(0.9)", "rises from 0 to 1"),
        ("log_inv_logit(-x)", "rises from 0 to 1"),
        ("log_inv_logit(x - x[1] / 100)", "each element of x alone"),
        ("log_inv_logit(floor(x))", "smooth"),
    ],
)
def test_invalid_curve_is_rejected(paid, tmp_path, expression, expected):
    with pytest.raises(cc.InputError, match=rf"log_growth \(growth_curve.stan, line \d+\).*{expected}"):
        cc.GrowthCurve().fit(paid, program=write_curve(tmp_path, expression), **SETTINGS)
