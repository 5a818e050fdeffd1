"""Experience, records and profiles."""

import pandas as pd
import pytest

import claimcast as cc
from tests.inputs.assertions import expect_error, expect_finding
from tests.inputs.samples import SAMPLES, assert_same, join_reading

PRODUCTS, PERSONS = SAMPLES["products"], SAMPLES["persons"]


@pytest.mark.parametrize(
    ("sample", "column", "cell", "cause"),
    [
        (PRODUCTS, "exposure", 0, "zero"),
        (PRODUCTS, "exposure", -5, "negative"),
        (PRODUCTS, "exposure", None, "must hold"),
        (PRODUCTS, "claim", "(5)", "negative"),
        (PERSONS, "exposure", 1.01, "above one year"),
        (PERSONS, "exposure", 0, "zero"),
        (PERSONS, "exposure", -1, "negative"),
        (PERSONS, "age", 40.5, "whole years"),
        (PERSONS, "age", 400, "limit"),
        (PERSONS, "sex", 2, "female or male"),
        (PERSONS, "person", None, "names no person"),
        (SAMPLES["long"], "premium", -1, "negative"),
        (SAMPLES["statistics"], "volume", 0, "zero"),
        (SAMPLES["statistics"], "excess_count", 1.5, "whole number"),
        (SAMPLES["statistics"], "excess_amount", None, "above zero"),
    ],
)
def test_impossible_values(saved, sample, column, cell, cause):
    with pytest.raises(cc.InputError, match=f"Row 3, column '{column}'.*{cause}"):
        sample.read(saved(sample.replace_cell(2, sample.rows[0].index(column), cell)))


def test_claims_in_total_or_per_person():
    frame, expected = PRODUCTS.frame, cc.read_experience(PRODUCTS.frame)
    bare = frame.rename(columns={"claim": "claims"})
    with expect_error(r"--column claim=claims.*--column claims=claims"):
        cc.read_experience(bare)
    assert_same(cc.read_experience(bare, columns={"claim": "claims"}), expected)
    frame["Total claims"] = frame.pop("claim") * frame["exposure"]
    assert_same(cc.read_experience(frame), expected)


def test_planned_years_with_dashes_or_zeros():
    assert_same(
        cc.read_experience(PRODUCTS.frame.astype(object).fillna("-")), cc.read_experience(PRODUCTS.frame)
    )
    with pytest.raises(cc.InputError, match="planned"):
        cc.read_experience(PRODUCTS.frame.fillna(0))


def test_totals_by_year_and_a_product_called_total_care():
    frame = PRODUCTS.frame.replace({"NA": "Total Care"})
    totals = frame.groupby("year", as_index=False)[["exposure", "claim"]].sum().assign(product="Gesamt")
    result = cc.read_experience(pd.concat([frame, totals], ignore_index=True))
    assert result.products == ("007", "Total Care", "Zahn Ü")


def test_warns_of_similar_labels(saved):
    with expect_finding("similar-labels", "'NA' and 'na'"):
        assert "na" in cc.read_experience(saved(PRODUCTS.replace_cell(6, 0, "na"))).products


def test_a_no_break_space_does_not_split_a_product(saved):
    assert_same(
        cc.read_experience(saved(PRODUCTS.replace_cell(9, 0, "Zahn\u00a0Ü"))),
        cc.read_experience(PRODUCTS.frame),
    )


def test_warns_of_year_gap(saved):
    with expect_finding("year-gap", "jumps from 2002 to 2020"):
        cc.read_experience(saved(PRODUCTS.replace_cell(1, 1, 2002)))


def test_records_are_not_experience():
    with pytest.raises(cc.InputError, match="Repricing"):
        cc.read_experience(PERSONS.frame)


def test_birth_dates_and_short_sexes():
    frame = PERSONS.frame.replace({"female": "W", "male": "m"})
    frame["Geburtsdatum"] = [f"17.05.{year}" for year in frame["year"] - frame.pop("age")]
    assert_same(cc.read_records(frame), cc.read_records(PERSONS.frame))


def test_a_person_in_two_products():
    frame = pd.concat([PERSONS.frame, PERSONS.frame.assign(product="B")], ignore_index=True)
    with expect_error(r"Row 6, .*twice.*--column person=person --column person=product"):
        cc.read_records(frame)
    assert (
        cc.read_records(frame, columns={"person": ["person", "product"]}).to_frame()["person"].nunique() == 6
    )


def test_records_by_age(file):
    result = cc.read_records(file("Tarif;Jahr;Alter;Bestand;Kopfschaden / A;2020;40;10;2,5 / A;2020;41;0;0"))
    assert not result.by_person
    assert list(result.to_frame()["claims"]) == [25, 0]
    assert "Multiplied" in join_reading(result)
    with expect_error("--column person"):
        cc.read_records(PERSONS.frame.drop(columns="person").assign(age=40))


def test_an_age_with_no_profile_value_names_its_row_in_the_file(saved):
    records = cc.read_records(saved([["A title"], [], *PERSONS.replace_cell(4, 3, 77)]))
    with pytest.raises(cc.InputError, match=r"Row 7, column 'age' of table.*77"):
        cc.Repricing().fit(records, pd.Series(1.0, range(30, 60)))


def test_profiles(file):
    by_sex = pd.DataFrame({"female": [1.0, 1.5], "male": [0.5, 2.0]}, pd.Index([40, 41], name="age"))
    for text in (
        "Alter;Männer;Frauen / 41;2;1,5 / 40;50%;1",
        "age,sex,profile / 40,f,1 / 41,f,1.5 / 40,m,.5 / 41,m,2",
    ):
        pd.testing.assert_frame_equal(cc.read_profile(file(text)), by_sex)
    assert cc.read_profile(file("age,relativity / 40,1 / 41,1.5")).to_dict() == {40: 1, 41: 1.5}
    for text, cause in {
        "age,profile / 40,1 / 40,2": "twice",
        "age,profile / 40,-1": "negative",
        "age,male / 40,1": "one sex",
    }.items():
        with expect_error(cause):
            cc.read_profile(file(text))


def test_volume_from_a_frequency_in_percent(file):
    head = "year,excess_exposure,average_claim,excess_count,excess_amount,frequency"
    for name, cell in (("", "0.125"), ("", "12.5%"), (" (%)", "12.5")):
        result = cc.read_excess_statistics(file(f"{head}{name} / 0,8000,2571,0,,{cell}")).to_frame()
        assert (result["volume"].item(), result["excess_amount"].item()) == (1000, 0)


@pytest.mark.parametrize("cell", [None, "NULL"])
def test_blank_claim_requires_placeholder(saved, cell):
    path = saved(PERSONS.replace_cell(3, 5, cell))
    with expect_error(r"Row 4, column 'claims'.*--placeholder zero"):
        cc.read_records(path)
    assert cc.read_records(path, placeholder="zero").to_frame()["claims"][2] == 0
    assert pd.isna(cc.read_records(path, placeholder="missing").to_frame()["claims"][2])


def test_a_year_of_records_without_claims_stays_unknown():
    frame = PERSONS.frame
    frame.loc[frame["year"] == 2020, "claims"] = None
    with expect_finding("claim-missing", "no claim in row 0, 2, 4"):
        assert cc.read_records(frame, placeholder="zero").to_frame()["claims"].count() == 3


def test_omits_unlabelled_subtotal():
    totals = PRODUCTS.frame.groupby("year", as_index=False).agg({"exposure": "sum", "claim": "mean"})
    with expect_finding("subtotal-omitted", "'Combined': it is the sum of three others"):
        cc.read_experience(pd.concat([PRODUCTS.frame, totals.assign(product="Combined")]))
    result = cc.read_experience(pd.concat([PRODUCTS.frame, totals.assign(product="Alle Tarife")]))
    assert result.products == ("007", "NA", "Zahn Ü")


def test_total_in_brackets_is_not_per_person():
    with pytest.raises(cc.InputError, match="per person or in total"):
        cc.read_experience(PRODUCTS.frame.rename(columns={"claim": "Claim (total)"}))


def test_h_is_a_man_only_where_m_is_not_a_woman():
    frame = PERSONS.frame.replace({"male": "H"})
    assert_same(cc.read_records(frame.replace({"female": "F"})), cc.read_records(PERSONS.frame))
    with pytest.raises(cc.InputError, match="'H' is not a sex"):
        cc.read_records(frame.replace({"female": "M"}))
