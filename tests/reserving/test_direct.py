"""A plain Python model needs only its parameters and `_project_triangle`."""

from dataclasses import dataclass

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.core.parameters import parameter
from claimcast.core.seeds import create_generator
from claimcast.core.value_types import Number
from claimcast.report.result import build_report
from claimcast.reserving.direct import DirectModel
from claimcast.reserving.model import Abilities
from claimcast.reserving.projection import Projection
from tests.reserving.triangles import SMALL, build_cumulative, build_incremental, simulate_increments


@dataclass(frozen=True, kw_only=True)
class GeometricDecay(DirectModel):
    """Each origin's increments fall by a constant ratio from its first."""

    ratio: float = parameter(Number(above=0, below=1), "The ratio of increments.", default=0.5, label="Ratio")

    def _project_triangle(self, triangle, seed):
        first = triangle.incremental[:, :1]
        if (first <= 0).any():
            raise cc.FitError("A first increment is not positive.")
        return Projection.from_increments(triangle, first * self.ratio ** np.arange(len(triangle.ages)))


@dataclass(frozen=True, kw_only=True)
class RandomGrowth(DirectModel):
    """Each origin's latest amount grows by a random factor."""

    abilities = Abilities(distribution=True)
    _uses_seed = True

    def _project_triangle(self, triangle, seed):
        factors = create_generator(seed, triangle.group).uniform(1, 2, (100, *triangle.cumulative.shape))
        return Projection.from_cumulative_draws(triangle, triangle.latest[:, None] * factors)


def test_model_gets_tables_validation_and_report():
    fit = GeometricDecay(ratio=0.1).fit(build_cumulative(SMALL))
    assert list(fit.reserves()["reserve"]) == approx([0, 0.11, 1.32, 14.43])
    assert fit.provenance.seed is None
    report = build_report(fit)
    assert report.title == "Reserves: GeometricDecay"
    assert report.assumptions["Ratio"].startswith("0.1")
    with pytest.raises(cc.InputError, match="ratio"):
        GeometricDecay(ratio=2)


def test_fit_error_fails_only_its_group():
    triangles = [build_cumulative(SMALL, group="valid"), build_cumulative(-SMALL, group="negative")]
    fit = GeometricDecay().fit(data=triangles)
    assert list(fit.totals()["group"]) == ["valid"]
    assert fit.failures().to_numpy().tolist() == [["negative", "A first increment is not positive."]]


def test_model_can_be_backtested():
    values = simulate_increments(1, 5, 5, valuations=99)
    square = build_incremental(values)
    outcome = cc.backtest(GeometricDecay(), square, 5, progress=False).outcomes().iloc[0]
    assert outcome["expected"] == approx(GeometricDecay().fit(square.as_of(5)).totals()["reserve"][0])


def test_simulating_model_records_reproducible_seed():
    fit = RandomGrowth().fit(build_cumulative(SMALL))
    repeated = RandomGrowth().fit(build_cumulative(SMALL), seed=fit.provenance.seed)
    assert repeated.reserve_draws().equals(fit.reserve_draws())
