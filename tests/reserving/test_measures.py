"""A triangle that holds no payments gives no reserve, and no present value."""

import re
from dataclasses import replace

import pytest
from matplotlib.text import Text

import claimcast as cc
from claimcast.reserving.risk_report import build_risk_report
from tests.reserving.triangles import get_codes, load_civil


def fit_measure(measure, model=None):
    return (model or cc.Mack()).fit(replace(load_civil(), measure=measure))


def test_incurred_result_is_labelled_ibnr():
    fit = fit_measure("incurred")
    text = " ".join(repr(fit).replace(fit.warnings[0], "").split())
    assert "The IBNR as of 2002 is 726,871" in text
    assert get_codes(fit) == ["non-paid-measure"]
    assert not re.search(r"(?<!case )reserve", text, re.IGNORECASE)
    for ax in (fit.plot(), fit.plot_distribution(), cc.compare_reserves([fit, fit]).plot()):
        assert not re.search(
            "reserve|paid", " ".join(text.get_text() for text in ax.findobj(Text)), re.IGNORECASE
        )
    assert fit.totals().equals(fit_measure("paid").totals())


@pytest.mark.parametrize("measure", ["incurred", "case", "count"])
def test_only_payments_are_discounted(measure):
    fit = fit_measure(measure)
    for call in (fit.discounted, fit.cash_flows, fit.grand_total, lambda **rate: fit.quantile(0.9, **rate)):
        with pytest.raises(cc.InputError, match="no present value"):
            call(discount=0.03)


def test_model_for_payments_warns_on_incurred():
    assert "paid-model-on-incurred" in get_codes(fit_measure("incurred", cc.Tweedie()))
    assert "paid-model-on-incurred" not in get_codes(fit_measure("incurred"))


def test_captions_use_measure_terms_and_leave_group_names_unchanged():
    triangles = [
        replace(load_civil(), measure="incurred", group=name) for name in ("Federal Reserve", "Other")
    ]
    report = build_risk_report(cc.Mack().fit(triangles), [0.75], None)
    assert report.title == "IBNR: Mack"
    assert report.tables["quantiles"].caption == "Quantiles of the IBNR, to ultimate"
    assert report.tables["quantiles"].titles["reserve"] == "ibnr"
    assert report.plots["triangle"].caption.endswith("of Federal Reserve, the group with the largest IBNR")
