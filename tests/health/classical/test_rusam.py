"""Rusam's method and the normalisation of records, on cases that can be worked by hand."""

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.health.profiles import smooth_whittaker_henderson
from tests.health.findings import get_locations

PROFILE = pd.Series({30: 1.6, 40: 2.0, 50: 3.0})  # 0.8, 1 and 1.5 once scaled
LEVELS = {2020: 900.0, 2021: 1000.0, 2022: 1030.0, 2023: 1120.0}


def build_records(product="A", scale=1.0, insured=(10, 20, 30)):
    rows = [
        (product, year, age, count + year - 2020, (count + year - 2020) * scale * level * PROFILE[age] / 2)
        for year, level in LEVELS.items()
        for age, count in zip(PROFILE.index, insured, strict=True)
    ]
    return pd.DataFrame(rows, columns=["product", "year", "age", "exposure", "claims"])


def get_levels(fit):
    return fit.experience.to_frame()["claim"].tolist()


@pytest.mark.parametrize("profile", [PROFILE, None])
def test_default_matches_statutory_formula(profile):
    fit = cc.Rusam().fit(build_records(), profile)
    expected = 11 / 6 * 1120 + 1 / 3 * 1030 - 7 / 6 * 1000
    assert fit.forecast().loc[0, ["year", "mean"]].tolist() == pytest.approx([2025, expected])
    assert fit.price_basis()["mean"].tolist() == pytest.approx([0.8 * expected, expected, 1.5 * expected])


def test_log_linear_over_all_years():
    line = np.polyfit(list(LEVELS), np.log(list(LEVELS.values())), 1)
    forecast = cc.Rusam(years=None, extrapolation="log-linear").fit(build_records(), PROFILE).forecast(2027)
    assert forecast["mean"][0] == pytest.approx(np.exp(np.polyval(line, 2027)))


def test_reference_age_changes_level_but_not_price():
    default, other = (cc.Rusam(reference_age=age).fit(build_records(), PROFILE) for age in (40, 50))
    assert get_levels(other) == pytest.approx([1.5 * level for level in get_levels(default)])
    pd.testing.assert_frame_equal(other.price_basis(), default.price_basis())


def test_adjustments_have_their_signs():
    records = build_records()
    claims = records["claims"]
    records = records.assign(
        risk_loading=0.1 * claims, one_off=-0.02 * claims, selection_loading=0.05 * claims
    )
    assert get_levels(cc.Rusam().fit(records, PROFILE)) == pytest.approx([930, 0.93 * 1030, 0.93 * 1120])


def test_skip_years_replaces_selection_loading():
    established = build_records().assign(entry_year=lambda rows: rows["year"] - 3, selection_loading=500.0)
    new = build_records(scale=0.2).assign(entry_year=lambda rows: rows["year"] - 2, selection_loading=500.0)
    fit = cc.Rusam(skip_years=3).fit(pd.concat([established, new], ignore_index=True), PROFILE)
    assert get_levels(fit) == pytest.approx([1000, 1030, 1120])


def test_profile_from_the_last_year_or_from_all():
    records = build_records()
    records.loc[(records["year"] == 2023) & (records["age"] == 50), "claims"] *= 2
    sums = records[records["year"] > 2020].groupby("age")[["claims", "exposure"]].sum()
    pooled = sums["claims"] / sums["exposure"]
    assert cc.Rusam().fit(records).profile()["profile"].tolist() == pytest.approx([0.8, 1, 3])
    actual = cc.Rusam(profile_from="pooled").fit(records).profile()["profile"]
    assert actual.tolist() == pytest.approx((pooled / pooled[40]).tolist())


def test_an_age_that_the_last_year_lacks_comes_from_earlier_years():
    records = build_records().query("year < 2023 or age > 30")
    earlier = 0.8 * (11 * 1000 + 12 * 1030) / 23 / 1120
    assert cc.Rusam().fit(records).profile()["profile"].tolist() == pytest.approx([earlier, 1, 1.5])


def test_expensive_product_with_old_insured_does_not_steepen_profile():
    records = pd.concat(
        [build_records("A", 1, (500, 50, 5)), build_records("B", 3, (5, 50, 500))], ignore_index=True
    )
    assert cc.Rusam().fit(records).profile()["profile"].tolist() == pytest.approx([0.8, 1, 1.5])


def test_smoothing_limits_are_values_and_weighted_line():
    rng = np.random.default_rng(1)
    values, weights, ages = rng.normal(size=12), rng.uniform(1, 9, 12), np.arange(12)
    line = np.polyval(np.polyfit(ages, values, 1, w=np.sqrt(weights)), ages)
    np.testing.assert_allclose(smooth_whittaker_henderson(values, weights, 1e-9), values, atol=1e-6)
    np.testing.assert_allclose(smooth_whittaker_henderson(values, weights, 1e9), line, atol=1e-5)


def test_a_year_with_no_insured_in_a_grid_of_ages_is_a_missing_year():
    records = build_records()
    records.loc[records["year"] == 2020, ["exposure", "claims"]] = 0
    assert get_levels(cc.Rusam(years=None).fit(records, PROFILE)) == pytest.approx([1000, 1030, 1120])


def test_unsmoothed_profile_warns_of_low_exposure():
    records = build_records(insured=(500, 500, 30))
    (finding,) = cc.Rusam().fit(records).findings
    assert (finding.code, finding.parameter) == ("profile-low-exposure", "smoothing")
    assert "age 50," in str(finding)
    assert not cc.Rusam(smoothing=1000).fit(records).warnings
    assert not cc.Rusam().fit(records, PROFILE).warnings


@pytest.mark.parametrize(("insured", "expected"), [(5000, [(None, 2023)]), (50, [])])
def test_last_year_fall_warns_only_beyond_random_variation(insured, expected):
    records = build_records(insured=[insured] * 3)
    records.loc[records["year"] == 2023, "claims"] *= 0.8 * 1030 / 1120
    findings = cc.Rusam().fit(records, PROFILE).findings
    assert get_locations(findings, "last-period-unsettled") == expected


def test_inapplicable_options_are_rejected():
    with pytest.raises(cc.InputError, match=r"smoothing.*where a profile is given"):
        cc.Rusam(smoothing=10).fit(build_records(), PROFILE)
    with pytest.raises(cc.InputError, match=r"skip_years.*no ages"):
        cc.Rusam(skip_years=3).fit(cc.example_path("nine_products_simulated"))
    with pytest.raises(cc.InputError, match="entry_year"):
        cc.Rusam(skip_years=3).fit(build_records(), PROFILE)
    with pytest.raises(cc.InputError, match="reference age 45"):
        cc.Rusam(reference_age=45).fit(build_records(), PROFILE)
