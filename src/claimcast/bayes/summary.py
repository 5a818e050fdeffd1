"""A fit's parameters and observations over all parts, under their labels, such as `level[T1]`."""

from collections.abc import Iterable, Mapping
from itertools import islice

import numpy as np
import pandas as pd

from claimcast.bayes.sampling import SamplerRun
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.validation import get_interval_probabilities

MAX_DEFAULT_PARAMETERS = 12
MAX_REPORTED_NAMES = 30


def get_labelled_draws(runs: Mapping[str, SamplerRun], *, top_level: bool = False) -> dict[str, Floats]:
    """Return each parameter's draws in the shape (chain, draw). `top_level` selects the scalar variables."""
    labelled: dict[str, Floats] = {}
    for part, run in runs.items():
        posterior = run.posterior
        for name, variable in posterior.variables.items():
            if not (top_level and variable.dims):
                labels = posterior.format_labels(name, part)
                labelled.update(zip(labels, posterior.get_element_draws(name), strict=True))
    return labelled


def select_draws(runs: Mapping[str, SamplerRun], parameters: str | Iterable[str] | None) -> dict[str, Floats]:
    """Return the draws of `parameters`, by default the top-level ones of the first part.

    A variable's name, such as `level`, selects all its elements.
    """
    draws = get_labelled_draws(runs)
    if parameters is None:
        top_level = get_labelled_draws(dict(islice(runs.items(), 1)), top_level=True) or draws
        return dict(islice(top_level.items(), MAX_DEFAULT_PARAMETERS))
    label_by_name = {label: label for label in draws} | _get_arviz_aliases(runs)
    selected: dict[str, Floats] = {}
    for parameter in [parameters] if isinstance(parameters, str) else parameters:
        if parameter in label_by_name:
            matches = [label_by_name[parameter]]
        else:
            matches = [label for name, label in label_by_name.items() if name.startswith(f"{parameter}[")]
        if not matches:
            names = format_list(
                dict.fromkeys(name.partition("[")[0] for name in label_by_name), MAX_REPORTED_NAMES
            )
            raise InputError(f"There is no parameter {parameter!r}. Choose from: {names}.")
        selected |= {label: draws[label] for label in matches}
    if not selected:
        raise InputError("`parameters` is empty. Name at least one parameter of the summary.")
    return selected


def build_summary(runs: Mapping[str, SamplerRun], interval: float) -> pd.DataFrame:
    probabilities = get_interval_probabilities(interval)
    labels: list[str] = []
    variables: list[str] = []
    blocks = []
    for part, run in runs.items():
        for name in run.posterior.variables:
            draws = run.posterior.get_draws(name)
            draws = draws.reshape(len(draws), -1)
            labels += run.posterior.format_labels(name, part)
            variables += [name] * draws.shape[1]
            moments = [draws.mean(axis=0), draws.std(axis=0, ddof=1)]
            bounds = np.quantile(draws, probabilities, axis=0)
            blocks.append(np.column_stack([*moments, *bounds, run.convergence[name]]))
    columns = ["mean", "sd", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
    table = pd.DataFrame(np.concatenate(blocks), pd.Index(labels, name="parameter"), columns)
    return table.reset_index().assign(variable=variables)


def concatenate_observations(observations: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the parts' observations in one table. Without a column `group`, each part is a group."""
    if len(observations) > 1 and not any("group" in table for table in observations.values()):
        return pd.concat(observations, names=["group"]).reset_index("group").reset_index(drop=True)
    return pd.concat(observations, ignore_index=True)


def _get_arviz_aliases(runs: Mapping[str, SamplerRun]) -> dict[str, str]:
    """Return labels by their different name in ArviZ, such as `inflation[T1]` by `product_inflation[T1]`."""
    return {
        name + label.removeprefix(display_name): label
        for part, run in runs.items()
        for name, display_name in run.posterior.display_names.items()
        if name in run.posterior.variables
        for label in run.posterior.format_labels(name, part)
    }
