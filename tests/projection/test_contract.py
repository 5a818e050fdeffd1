"""What every projection model promises, and that each does what it declares."""

import pickle

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.projection.catalogue import MODEL_NAMES
from claimcast.projection.contract import ProjectionModel
from tests.projection.tables import build_example_table, build_test_model, pivot_to_grid

pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")
TABLE = build_example_table(ages=(51, 62), years=(2018, 2024))


def test_catalogue_covers_every_public_model():
    public = [getattr(cc, name) for name in cc.__all__]
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, ProjectionModel)}
    assert kinds == {type(build_test_model(name)) for name in MODEL_NAMES}


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_model_satisfies_contract(name):
    projection_model = build_test_model(name)
    assert (projection_model.name, pickle.loads(pickle.dumps(projection_model))) == (name, projection_model)
    fit = projection_model.fit(data=TABLE.to_frame(), seed=1, executor=None, progress=False)
    forecast = fit.forecast(3)
    assert list(forecast)[:3] == ["age", "year", "value"]
    assert ("lower" in forecast) == hasattr(fit, "save") == projection_model.abilities.sampling
    assert hasattr(fit, "bootstrap") == projection_model.abilities.bootstrap
    assert fit.total(3)["total"].to_numpy() == pytest.approx(TABLE.exposure[:, -1] @ pivot_to_grid(forecast))
    assert fit.total(1, exposure=np.ones(12))["total"][0] == pytest.approx(
        pivot_to_grid(forecast)[:, 0].sum()
    )
    assert pivot_to_grid(fit.fitted(), "observed") == pytest.approx(TABLE.values)
    assert list(fit.residuals()) == ["age", "year", "residual"]
    assert "parameter" in fit.summary()
    assert {"totals", "forecast", "parameters", "fitted"} <= set(fit._build_report().tables)
    if fit.converged:
        longer = build_example_table(ages=(51, 62), years=(2018, 2023))
        compared = cc.compare_projections(
            longer, [projection_model, cc.LCA(name="other")], window=4, replicates=None, seed=1
        )
        assert name in set(compared.summary()["model"])


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_band_support_matches_abilities(name):
    frame = TABLE.to_frame()
    frame["age"] = [f"{5 * (age - 47)}-{5 * (age - 47) + 4}" for age in frame["age"]]
    if build_test_model(name).abilities.bands:
        assert list(build_test_model(name).fit(frame, seed=1).forecast(1)["age"]) == list(
            pd.unique(frame["age"])
        )
    else:
        with pytest.raises(cc.InputError, match="bands"):
            build_test_model(name).fit(frame)
