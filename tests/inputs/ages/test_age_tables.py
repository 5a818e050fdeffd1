"""Tables by age and year."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import claimcast as cc
from tests.inputs.assertions import expect_error, expect_finding
from tests.inputs.samples import SAMPLES, assert_same

WIDE = SAMPLES["ages"].frame


def test_the_bafin_files_as_they_are(shared):
    paths = [shared / "data" / f"bafin_{name}.csv" for name in ("inpatient", "exposure")]
    table = cc.read_age_period(paths[0], exposure=paths[1])
    for result, path in zip((table.values, table.exposure), paths, strict=True):
        cells = pd.read_csv(path, sep=";", index_col=0, dtype=str)
        assert_array_equal(result, cells.map(lambda text: float(text.replace(",", "."))))
    assert (table.ages[0], table.years[-1], table.kind) == (20, 2011, "value")


def test_long_and_turned(saved):
    turned = [list(row) for row in zip(*SAMPLES["ages"].replace_cell(0, 0, "Jahr"), strict=True)]
    for source in (
        WIDE.melt("age", var_name="Year", value_name="Kopfschaden"),
        saved(turned),
        WIDE.set_index("age").rename_axis(None),
    ):
        assert_same(cc.read_age_period(source), cc.read_age_period(WIDE))


@pytest.mark.parametrize(
    ("typed", "labels", "width"),
    [
        (["20-24", "25 bis 29", "30+"], ("20-24", "25-29", "30+"), 5),
        (["<1", "1\u20134", "5 to 9"], (0, "1-4", "5-9"), None),
        ([20, 25, 30], (20, 25, 30), 5),
        ([98, 99, "100 und älter"], (98, 99, "100+"), 1),
        ([20, 21, 23], (20, 21, 22, 23), 1),
    ],
)
def test_bands(saved, typed, labels, width):
    table = cc.read_age_period(saved([["age", 2020, 2022], *([age, 1, 2] for age in typed)]))
    assert (table.age_labels, table.band_width, list(table.years)) == (labels, width, [2020, 2021, 2022])
    assert np.isnan(table.values[:, 1]).all()


def test_the_exposure_is_matched_by_label_and_not_by_position():
    exposure = WIDE.set_index("age").iloc[:0:-1, ::-1] * 2
    table = cc.read_age_period(WIDE, exposure=exposure)
    assert np.isnan(table.exposure[0]).all()
    assert_array_equal(table.exposure[1:], 2 * table.values[1:])
    for wrong, cause in (
        (exposure.rename(index=lambda age: 5 * age - 165), "same age bands"),
        (WIDE, "equals"),
        (-exposure, "negative"),
    ):
        with expect_error(cause):
            cc.read_age_period(WIDE, exposure=wrong)


def test_wide_counts_are_declared():
    counts = WIDE.round()
    with expect_finding("values-may-be-counts", "--column count=cells"):
        assert cc.read_age_period(counts, exposure=WIDE).kind == "value"
    assert cc.read_age_period(counts, exposure=WIDE, columns={"count": "cells"}).kind == "count"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("age,year,deaths / 40,2020,5", "--exposure"),
        ("age,year,deaths,exposure / 40,2020,5,0", "Row 2, column 'exposure'"),
        ("age,year,deaths,rate,exposure / 40,2020,5,0.5,10", "--column value=rate.*--column count=deaths"),
        ("age,year,claims,exposure / 40,2020,5,10", "per person or in total"),
        ("age,year,sex,value / 40,2020,f,1 / 40,2020,m,2", "'sex' tells them apart"),
        ("age,2020,2021 / 20-24,1,2 / 25-29,1,2 / 20-29,2,4", "twice|overlaps"),
        ("age,year,value / 40,2020Q1,1 / 40,2020Q2,2", "not whole years apart"),
    ],
)
def test_rejects_invalid_tables(file, text, cause):
    with expect_error(cause):
        cc.read_age_period(file(text))
