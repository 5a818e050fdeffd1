"""The peer's side of tweedie.py. It runs in its environment, and prints its measurements as JSON."""

import json
import sys
import warnings
from importlib.metadata import version

import numpy as np
import pandas as pd
import statsmodels.api as sm
from measure import measure_seconds

REFIT_COUNT = 200


def time_statsmodels_refits(cells, power, replicates):
    """Return seconds, scaled up from a few refits. Each starts at the fit, and nothing is simulated."""
    design = sm.add_constant(pd.get_dummies(cells[["origin", "age"]].astype(str), drop_first=True))
    design, family = design.to_numpy(float), sm.families.Tweedie(var_power=power)
    fit = sm.GLM(cells["paid"].to_numpy(float), design, family=family).fit()
    residuals = np.random.default_rng(1).choice(fit.resid_pearson, (REFIT_COUNT, len(cells)))
    pseudo_data = np.maximum(fit.mu + residuals * fit.mu ** (power / 2), 0.01 * fit.mu)

    def refit():
        for values in pseudo_data:
            sm.GLM(values, design, family=family).fit(start_params=fit.params)

    return measure_seconds(refit) * replicates / REFIT_COUNT


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cells = pd.read_csv(sys.argv[1]).melt("origin", var_name="age", value_name="paid").dropna()
    cells, replicates = cells.astype({"age": int}), int(sys.argv[2])
    peer = f"statsmodels {version('statsmodels')}"
    print(
        json.dumps(
            {power: (peer, time_statsmodels_refits(cells, power, replicates)) for power in (1.3, 1.5, 2)}
        )
    )
