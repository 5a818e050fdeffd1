"""From records to a price basis, and its comparison with the classical methods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import claimcast as cc
from tests.health.findings import get_codes

POOLED = cc.ProductInflation("pooled")
FAST_SETTINGS = {"seed": 1, "chains": 2, "warmup": 200, "draws": 500}
RECORDS = pd.read_csv(cc.example_path("health_records_simulated"))
PROFILE = pd.read_csv(cc.example_path("health_profile_simulated"), index_col="age")
SMALL = "Simulated 5"


def fit_repricing(records=RECORDS, profile=PROFILE, as_of=None, **options):
    return cc.Repricing(**{"model": POOLED} | options).fit(records, profile, as_of=as_of, **FAST_SETTINGS)


def normalise_manually(records, profile):
    weighted = records.assign(weight=records["exposure"] * records["age"].map(profile / profile[40]))
    sums = weighted.groupby(["product", "year"])[["exposure", "claims", "weight"]].sum()
    return sums[["exposure"]].assign(claim=sums["claims"] / sums["weight"]).reset_index()


def select_small_product(table):
    return table[table["product"] == SMALL].set_index("age" if "age" in table else "year")


@pytest.fixture(scope="module")
def joint_fit():
    return fit_repricing(profile=7 * PROFILE["male"])


@pytest.fixture(scope="module")
def by_sex():
    return fit_repricing(by_sex=True)


def test_the_input_is_total_claims_over_exposure_times_profile(joint_fit):
    expected = normalise_manually(RECORDS, PROFILE["male"])
    assert_frame_equal(joint_fit.inflation().data.to_frame(), expected, check_dtype=False)
    by_age = RECORDS.groupby(["product", "year", "age"])[["exposure", "claims"]].sum().reset_index()
    assert_frame_equal(
        fit_repricing(by_age, PROFILE["male"]).inflation().data.to_frame(), expected, check_dtype=False
    )


def test_the_price_basis_is_the_profile_times_the_forecast(joint_fit):
    forecast = select_small_product(joint_fit.forecast(2027, 0.9)).iloc[0].drop("product").astype(float)
    basis = select_small_product(joint_fit.price_basis([2025, 2027], 0.9)).query("year == 2027")
    np.testing.assert_allclose(basis[forecast.index], np.outer(PROFILE["male"], forecast))


def test_each_sex_uses_its_records_and_profile(by_sex):
    for sex in ("female", "male"):
        expected = normalise_manually(RECORDS[RECORDS["sex"] == sex], PROFILE[sex])
        assert_frame_equal(by_sex.inflation(sex).data.to_frame(), expected, check_dtype=False)
        level = select_small_product(by_sex.inflation(sex).forecast())["mean"][2026]
        np.testing.assert_allclose(
            select_small_product(by_sex.price_basis(sex=sex))["mean"], level * PROFILE[sex]
        )


def test_unisex_price_is_weighted_sum(by_sex):
    last = RECORDS[(RECORDS["product"] == SMALL) & (RECORDS["year"] == 2024)]
    share = last["exposure"][last["sex"] == "female"].sum() / last["exposure"].sum()
    women, men, mix = (select_small_product(by_sex.price_basis(sex=sex)) for sex in ("female", "male", None))
    np.testing.assert_allclose(mix["mean"], share * women["mean"] + (1 - share) * men["mean"])
    np.testing.assert_allclose(mix["sd"], np.hypot(share * women["sd"], (1 - share) * men["sd"]))
    # The sexes' draws must be independent: in step, they would widen the interval by about 40%.
    np.testing.assert_allclose(mix["upper"] - mix["lower"], 2 * 1.2816 * mix["sd"], rtol=0.1)
    assert select_small_product(by_sex.forecast()).iloc[0].to_dict() == pytest.approx(
        mix.loc[40].drop("year").to_dict()
    )


def test_the_threshold_probability_is_that_of_the_mix(by_sex):
    upper = select_small_product(by_sex.forecast())["upper"][2026]
    table = by_sex.repricing_probability({SMALL: upper / 1.05}, threshold=0.05)
    assert table["above"][0] == pytest.approx(0.1, abs=0.002)


def test_single_sex_product_and_explicit_share():
    records = RECORDS[(RECORDS["product"] != SMALL) | (RECORDS["sex"] == "male")]
    fit = fit_repricing(records, by_sex=True, female_share={"Simulated 1": 1})
    assert_frame_equal(
        select_small_product(fit.price_basis()), select_small_product(fit.price_basis(sex="male"))
    )
    assert_frame_equal(fit.forecast().head(1), fit.inflation("female").forecast().head(1), check_like=True)
    with pytest.raises(cc.InputError, match=f"{SMALL} has no female claims"):
        fit_repricing(records, by_sex=True, female_share=0.5)


def test_a_profile_for_each_sex_is_mixed_after_one_fit():
    fit = fit_repricing(female_share=0.25)
    expected = select_small_product(fit.forecast())["mean"][2026] * (PROFILE @ [0.25, 0.75])
    np.testing.assert_allclose(select_small_product(fit.price_basis())["mean"], expected)


def test_cap_preserves_total_claims():
    flat = pd.Series(1.0, PROFILE.index)
    table = fit_repricing(profile=flat, cap=20_000).inflation().data.to_frame()
    expected = normalise_manually(RECORDS.assign(claims=RECORDS["claims"].clip(upper=20_000)), flat)
    assert table["claim"] @ table["exposure"] == pytest.approx(RECORDS["claims"].sum())
    assert (table["claim"] / expected["claim"]).std() < 1e-12


def test_dropped_persons_affect_only_error_structure(joint_fit):
    options = {"replicates": 200, "drop": [2370]}
    fit = fit_repricing(profile=PROFILE["male"], error_structure=True, **options)
    standalone = cc.ErrorStructure(**options).fit(RECORDS, PROFILE["male"], seed=1)
    assert_frame_equal(fit.error_structure().summary(), standalone.summary())
    assert fit.inflation().model == standalone.to_model(POOLED)
    assert_frame_equal(fit.inflation().data.to_frame(), joint_fit.inflation().data.to_frame())


def test_planned_exposure_passes_through():
    planned = RECORDS[RECORDS["year"] == 2024].assign(year=2025, claims=np.nan, exposure=0.5)
    table = (
        fit_repricing(pd.concat([RECORDS, planned.assign(age=planned["age"] + 1)]))
        .inflation()
        .data.to_frame()
    )
    row = select_small_product(table).loc[2025]
    assert row["exposure"] == 0.5 * (planned["product"] == SMALL).sum()
    assert np.isnan(row["claim"])


def compute_total(fit, rows, profile, age_increase):
    weights = rows["exposure"] * (rows["age"] + age_increase).clip(upper=profile.index.max()).map(profile)
    return weights.groupby(rows["product"]).sum() @ fit.forecast().set_index("product")["mean"]


def test_portfolio_ages_a_closed_block_by_default(joint_fit):
    last = RECORDS.query("year == 2024")
    aged, constant = joint_fit.portfolio([2025, 2026]).iloc[1], joint_fit.portfolio(ageing=False).iloc[0]
    assert aged["total"] == pytest.approx(compute_total(joint_fit, last, PROFILE["male"], 2))
    assert constant["total"] == pytest.approx(compute_total(joint_fit, last, PROFILE["male"], 0))
    assert (aged["age_mix"], constant["age_mix"]) == ("closed block", "constant")
    assert aged["exposure"] == constant["exposure"]


def test_portfolio_ages_each_sex_by_its_profile(by_sex):
    last = RECORDS.query("year == 2024")
    expected = sum(
        compute_total(by_sex.inflation(sex), last[last["sex"] == sex], PROFILE[sex], 2) for sex in PROFILE
    )
    assert by_sex.portfolio()["total"][0] == pytest.approx(expected)


def test_portfolio_ages_planned_insured_from_their_year_and_holds_last_profile_value():
    planned = RECORDS.query("year == 2024").assign(year=2025, claims=np.nan, exposure=0.5)
    profile = PROFILE["male"].loc[: RECORDS["age"].max()]
    fit = fit_repricing(pd.concat([RECORDS, planned]), profile)
    table = fit.portfolio([2025, 2026])
    assert table["age_mix"].tolist() == ["planned", "closed block"]
    assert table["total"][1] == pytest.approx(compute_total(fit, planned, profile, 1))


def test_price_basis_includes_error_of_estimated_profile():
    fit = fit_repricing(profile=None)
    basis = fit.price_basis().query("product == 'Simulated 1'").set_index("age")
    forecast = fit.forecast().iloc[0]
    np.testing.assert_allclose(basis["mean"], forecast["mean"] * fit.profile()["profile"])
    relative_sd = basis["trend_sd"] / basis["trend"]
    assert relative_sd[80] > relative_sd[60] > forecast["trend_sd"] / forecast["trend"]
    np.testing.assert_allclose(basis["upper"] - basis["lower"], 2 * 1.2816 * basis["sd"], rtol=0.15)


def test_hold_out_does_not_use_held_out_years():
    options = {"profile": None, "cap": 30_000, "error_structure": True, "replicates": 100}
    altered = RECORDS.assign(claims=RECORDS["claims"].where(RECORDS["year"] < 2023, RECORDS["age"] ** 2.0))
    original, other = (
        cc.compare_inflation(fit_repricing(rows, **options)).held_out() for rows in (RECORDS, altered)
    )
    assert_frame_equal(*(table.drop(columns=["observed", "error"]) for table in (original, other)))
    assert not np.allclose(original["observed"], other["observed"])


def test_sensitivity_of_the_mix(by_sex):
    study = by_sex.sensitivity({"higher": {"inflation_prior": cc.Normal(0.1, 0.01)}})
    table = study.table().set_index("scenario")
    np.testing.assert_allclose(table.loc["baseline", "mean"], by_sex.forecast()["mean"])
    changes = np.array(
        [item.table().query("scenario == 'higher'")["change"] for item in study.by_sex.values()]
    )
    assert table.loc["higher", "change"].between(changes.min(axis=0), changes.max(axis=0)).all()
    assert (table.loc["higher", "change"] > 10 * table.loc["higher", "change_error"]).all()
    assert "higher" in repr(study)
    assert [label.get_text() for label in study.plot().get_yticklabels()] == ["higher"]


def test_the_summary_has_each_sex(by_sex):
    men = by_sex.summary(0.9).query("sex == 'male'").drop(columns="sex").reset_index(drop=True)
    assert_frame_equal(men, by_sex.inflation("male").summary(0.9))


def test_record_findings_reach_result(joint_fit):
    codes = get_codes(fit_repricing(RECORDS[RECORDS["claims"] > 0], cap=5000).findings)
    assert {"claimants-only", "cap-loading-high"} <= set(codes)
    assert {"claimants-only", "last-period-unsettled"}.isdisjoint(get_codes(joint_fit.findings))


def test_result_can_be_pickled(by_sex):
    assert_frame_equal(pickle.loads(pickle.dumps(by_sex)).price_basis(), by_sex.price_basis())


def test_unconverged_fit_is_reported():
    fit = cc.Repricing(POOLED, by_sex=True).fit(RECORDS, PROFILE, seed=1, warmup=30, draws=20)
    assert not fit.converged
    assert "did not converge" in repr(fit)
    assert any("did not converge" in text.get_text() for text in fit.plot().texts)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"drop": [1]}, "drop.*without error_structure"),
        ({"model": cc.ProductInflation(rho=0.3), "error_structure": True}, "rho.*estimates"),
        ({"model": {"female": POOLED, "male": POOLED}}, "by_sex=True"),
        ({"smoothing": 5}, "where a profile is given"),
        ({"female_share": 0.4, "profile": PROFILE["male"]}, "female_share.*does not apply"),
        ({"female_share": {"Simulated 7": 0.4}}, "Simulated 7"),
        ({"female_share": 40}, "at most 1"),
        ({"by_sex": True, "records": RECORDS.drop(columns="sex")}, "needs the column sex"),
        (
            {"by_sex": True, "records": RECORDS.query("sex == 'male' or year < 2024")},
            "no female claims in 2024",
        ),
        ({"as_of": 2030}, "from 2020 to 2024"),
    ],
)
def test_invalid_options_are_rejected(options, pattern):
    with pytest.raises(cc.InputError, match=pattern):
        fit_repricing(**options)


def test_the_answer_has_a_paragraph_for_each_sex_and_the_band_is_explained(by_sex):
    assert [part.partition(":")[0] for part in by_sex._build_report().answer.splitlines()] == ["Women", "Men"]
    legend = by_sex.inflation("female").plot().legends[0]
    assert "trend, 80% interval" in [text.get_text() for text in legend.get_texts()]
