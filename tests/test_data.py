"""data/README.md tells the truth about the bundled files."""

import re
from pathlib import Path

import pandas as pd
import pytest

import claimcast as cc

DATA = Path(__file__).resolve().parents[1] / "data"


def test_readme_lists_every_file_and_marks_simulated_data():
    real, simulated = (DATA / "README.md").read_text("utf-8").split("## Simulated data")
    files = {path.name for path in DATA.iterdir() if path.suffix not in (".md", ".toml")}
    assert set(re.findall(r"`(\w+\.csv)`", simulated)) == {name for name in files if "simulated" in name}
    assert set(re.findall(r"`(\w+\.csv)`", real)) == {name for name in files if "simulated" not in name}


@pytest.mark.parametrize("pattern", ["trygg_hansa_*", "swiss_motor_*", "nine_products_*"])
def test_copied_files_equal_their_source(shared, pattern):
    sources = list((shared / "data").glob(pattern))
    assert sources
    for source in sources:
        pd.testing.assert_frame_equal(pd.read_csv(DATA / source.name), pd.read_csv(source))


def test_the_health_records_come_from_the_stated_call():
    portfolio = cc.simulate_portfolio([1200, 600, 300, 150, 80], seed=1)
    made, bundled = portfolio.records.to_frame(), pd.read_csv(DATA / "health_records_simulated.csv")
    columns = ["year", "age", "entry_year", "exposure", "claims"]
    pd.testing.assert_frame_equal(made[columns], bundled[columns], check_dtype=False)
    profile = pd.read_csv(DATA / "health_profile_simulated.csv", index_col="age")
    pd.testing.assert_frame_equal(portfolio.profile, profile)
