"""An outlying premium, an empty origin or a part year must not determine the default model's answer."""

from dataclasses import replace

import numpy as np
import pytest

from claimcast.bayes.fit import get_fit_state
from claimcast.bayes.storage.migrations import migrate_structure
from tests.reserving.models.runoff.helpers import (
    DECAY,
    fit_approximate,
    get_reserve,
    has_finding,
    mask_future,
    read_case,
    scale_cells,
    simulate_square,
)
from tests.reserving.triangles import build_incremental, build_midyear, load_insurers


@pytest.mark.parametrize(("name", "origin"), [("premium_in_thousands", 1996), ("premium_far_too_low", 1991)])
def test_outlying_premium_is_located_and_replaced(name, origin):
    fit = fit_approximate(read_case(name))
    assert get_reserve(fit) == pytest.approx(30_000, rel=0.05)
    assert any(str(finding.location.origin) == str(origin) for finding in fit.findings)


@pytest.mark.parametrize("seed", range(10))
def test_reserve_is_robust_to_one_scaled_premium(seed):
    rng = np.random.default_rng(seed)
    clean = list(load_insurers().values())[seed]
    origin, factor = rng.integers(10), rng.choice([0.001, 0.02, 0.3, 3, 50, 1000])
    perturbed = fit_approximate(
        replace(clean, premium=clean.premium * np.where(np.arange(10) == origin, factor, 1))
    )
    assert get_reserve(perturbed) == pytest.approx(get_reserve(fit_approximate(clean)), rel=0.1)
    assert factor in (0.3, 3) or any(
        str(finding.location.origin) == str(clean.origins[origin]) for finding in perturbed.findings
    )


def test_closed_removes_unpaid_newest_origins():
    closed = fit_approximate(read_case("two_empty_years"), closed=True)
    assert get_reserve(closed) == pytest.approx(10.2e6, rel=0.05)
    assert (closed.reserves()["reserve"][8:] == 0).all()
    assert not closed.warnings


@pytest.mark.parametrize(
    ("empty", "premium", "is_flagged"),
    [
        (np.s_[9], np.r_[np.nan, np.ones(9)], True),
        (np.s_[9], np.ones(10), False),
        (np.s_[:, 0], None, False),
        (np.s_[4], None, False),
    ],
    ids=["with unusable premium", "with premium", "always slow to start", "in the middle"],
)
def test_unpaid_origins_are_flagged_only_when_improbable(empty, premium, is_flagged):
    assert (
        has_finding(
            fit_approximate(build_incremental(mask_future(scale_cells(empty, 0)), premium=premium)),
            "newest-origins-unpaid",
        )
        == is_flagged
    )


def test_unobserved_origin_reserves_only_future_cells():
    fit = fit_approximate(read_case("origin_without_rows"))
    assert fit.reserves().set_index("origin")["reserve"][2013] == pytest.approx(0.5e6, rel=0.3)
    assert has_finding(fit, "origin-imputed")
    assert fit._compute_expected_values("")["all"].mean() == pytest.approx(get_reserve(fit), rel=0.03)


def test_first_release_structure_reserves_unobserved_past():
    values = mask_future(simulate_square(DECAY[:6]))
    values[1] = np.nan
    state = get_fit_state(fit_approximate(build_incremental(values)))
    migrated = replace(state, structure={**state.structure, **migrate_structure("Runoff", {})}).build_fit()
    assert migrated.reserves()["reserve"][1] == pytest.approx(1000 * DECAY[:6].sum(), rel=0.25)


def test_part_year_origin_is_reserved_to_the_valuation():
    earned, whole = (
        fit_approximate(build_midyear(noise=0.1), whole_origins=w).reserves().iloc[-1] for w in (False, True)
    )
    assert (earned["ultimate"], earned["unexpired"]) == pytest.approx((6 * 2400, 6 * 2400), rel=0.1)
    assert earned["reserve"] + earned["unexpired"] == pytest.approx(whole["reserve"])
