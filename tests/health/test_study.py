"""A quarter of the study in docs/validation/health.md, on data from outside the fitted model."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.mark.long
def test_hierarchical_model_has_lower_error_and_nominal_coverage(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    study = import_module("repricing_study")
    table = pd.concat(study.run_portfolio("outpatient", seed) for seed in range(50))
    small = table[table["insured"] < 500]
    # The limits are the whole study's figures, widened by about 2.5 standard errors of 50 portfolios.
    for forecast, outcome, limit in (("mean", "claim", 0.88), ("trend", "level", 0.78)):
        squared_errors = ((small[forecast] - small[outcome]) / small["level"]) ** 2
        error = np.sqrt(squared_errors.groupby(small["method"]).mean())
        assert error["hierarchical"] < limit * error[["separate lines", "Rusam"]].min()
    hierarchical = table[table["method"] == "hierarchical"]
    assert 0.75 < hierarchical["claim"].between(hierarchical["lower"], hierarchical["upper"]).mean() < 0.85
