"""The sample triangles of the chainladder package, compared with its reserves."""

from pathlib import Path

import numpy as np
import pytest

import claimcast as cc

cl = pytest.importorskip("chainladder")
pytestmark = pytest.mark.filterwarnings("ignore")

DATA_DIRECTORY = Path(cl.__file__).parent / "utils" / "data"
HOLD_OUT = "clrd2025"  # its later accident years are held out
NAMES = sorted({path.stem for path in DATA_DIRECTORY.glob("*.csv")} - {HOLD_OUT, "clrd"})
NOT_CLAIMS = ("Prem", "exposure", "Population", "Payroll", "Rate", "Net to", "Incremental Paid Severity")
# docs/validation/triangle-reader.md gives the reasons.
WITH_ZEROS = {("xyz", "Reported"), ("xyz", "Closed"), ("friedland_xyz_auto_bi", "Case Outstanding")}
ONE_DIAGONAL = {
    ("friedland_auto_freq_sev", "Paid Claims"),
    ("friedland_gl_insurer", "Reported Claims"),
    ("friedland_gl_self_insurer", "Reported Claims"),
    ("friedland_gl_self_insurer", "Paid Claims"),
}


def compute_reference_reserves(triangle):
    reserves = cl.Chainladder().fit(triangle if triangle.is_cumulative else triangle.incr_to_cum()).ibnr_
    return np.nansum(reserves.set_backend("numpy").values, axis=(1, 2, 3))


def compute_reserves(triangles):
    return cc.ChainLadder(whole_origins=True).fit(triangles).totals().set_index("group")["reserve"]


@pytest.mark.parametrize("name", NAMES)
def test_sample_files_match_reference_reserves(name):
    sample = cl.load_sample(name)
    for column in (column for column in sample.columns if not any(word in column for word in NOT_CLAIMS)):
        triangles = cc.read_triangles(
            DATA_DIRECTORY / f"{name}.csv", cumulative=sample.is_cumulative, columns={"value": column}
        )
        reference = sample[column].groupby("Line").sum().grain("OYDY") if name == "prism" else sample[column]
        if (name, column) in ONE_DIAGONAL:
            with pytest.raises(cc.FitError, match="no link ratio"):
                compute_reserves(triangles)
            continue
        expected = pytest.approx(sorted(compute_reference_reserves(reference)), rel=1e-9)
        if (name, column) in WITH_ZEROS:
            assert (triangles["all"].cumulative == 0).any()
            assert sorted(compute_reserves(triangles)) != expected
        else:
            assert sorted(compute_reserves(triangles)) == expected, column


@pytest.mark.parametrize("name", ["raa", "quarterly", "liab", "prism_oqdq", "friedland_auto_freq_sev"])
def test_chainladder_objects_match_reference_reserves(name):
    sample = cl.load_sample(name)
    reference = sample[sample.columns[0]]
    assert sorted(compute_reserves(cc.read_triangles(reference))) == pytest.approx(
        sorted(compute_reference_reserves(reference))
    )


def test_prism_by_month_differs_only_by_its_zeros():
    triangles = cc.read_triangles(
        DATA_DIRECTORY / "prism.csv", grain="month", columns={"value": "Paid", "group": None}
    )
    cells, reference = triangles["all"].cumulative, cl.load_sample("prism")["Paid"].sum().incr_to_cum()
    np.testing.assert_allclose(
        np.where(cells == 0, np.nan, cells), reference.set_backend("numpy").values[0, 0]
    )
    without_zeros = cc.Triangle.from_array(np.where(cells == 0, np.nan, cells), cumulative=True)
    assert compute_reserves(without_zeros).item() == pytest.approx(
        compute_reference_reserves(reference).item()
    )


def test_schedule_p_agrees_wherever_no_cell_is_zero_or_less():
    triangles = cc.read_triangles(
        DATA_DIRECTORY / "clrd.csv", columns={"value": "CumPaidLoss", "group": "GRNAME", "premium": None}
    )
    sample = cl.load_sample("clrd")["CumPaidLoss"]
    reference = dict(
        zip(
            sample.index["LOB"] + "/" + sample.index["GRNAME"],
            compute_reference_reserves(sample),
            strict=True,
        )
    )
    positive = [group for group, triangle in triangles.items() if not (triangle.cumulative <= 0).any()]
    assert (len(triangles), len(triangles.rejected), len(positive)) == (771, 4, 352)
    assert list(compute_reserves(triangles.select(positive))) == pytest.approx(
        [reference[group] for group in positive]
    )
