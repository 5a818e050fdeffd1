"""A fit's predicted quantity for each product or group: its expectation and its predictive distribution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from claimcast.bayes.convergence import compute_mean_mcse
from claimcast.core.arrays import Floats


@dataclass(frozen=True)
class PredictiveSummary:
    """The sd and some quantiles of a prediction, each with its Monte Carlo error."""

    sd: float
    sd_error: float
    quantiles: Floats
    errors: Floats

    @classmethod
    def from_draws(cls, draws: Floats, probabilities: Sequence[float]) -> PredictiveSummary:
        """Summarise `draws` of shape (chain, draw).

        A quantile's error is a quarter of the distance between the quantiles at two errors of its
        probability on either side.
        """
        sd, quantiles = float(draws.std(ddof=1)), np.quantile(draws, probabilities)
        errors = compute_mean_mcse(
            np.stack([(draws - draws.mean()) ** 2, *(draws <= quantiles[:, None, None])])
        )
        variance_error, probability_errors = errors[0], errors[1:]
        bounds = np.clip(np.add(probabilities, np.outer([-2, 2], probability_errors)), 0, 1)
        low, high = np.quantile(draws, bounds)
        return cls(sd, variance_error / (2 * sd) if sd else 0.0, quantiles, (high - low) / 4)


class Predictions(NamedTuple):
    unit: str
    """What there is one prediction for, such as "product"."""
    quantity: str
    """What is predicted, such as "claim"."""
    expected: Mapping[str, Floats]
    """By label, the expected value given the parameters, in the shape (chain, draw)."""
    get_draws: Callable[[], Mapping[str, Floats]]
    """Returns, by label, the value as it will be observed, once for each draw."""
    summarize: Callable[[Sequence[float]], Mapping[str, PredictiveSummary]]
    """Returns, by label, the summary with quantiles at the given probabilities."""
    scope: str = ""
    """A sentence that identifies the quantity, if the fit reports others too."""


def summarize_draws(
    draws_by_label: Mapping[str, Floats], shape: tuple[int, ...], probabilities: Sequence[float]
) -> dict[str, PredictiveSummary]:
    return {
        label: PredictiveSummary.from_draws(draws.reshape(shape), probabilities)
        for label, draws in draws_by_label.items()
    }


def mix_predictions(
    parts: Mapping[str, Predictions], weights: Mapping[str, Mapping[str, float]]
) -> Predictions:
    """Return weighted sums of the predictions of independent fits. `weights` is by label, then by part."""

    def sum_parts(draws: Mapping[str, Mapping[str, Floats]]) -> dict[str, Floats]:
        return {
            label: np.sum([weight * draws[part][label] for part, weight in by_part.items() if weight], axis=0)
            for label, by_part in weights.items()
        }

    expected = sum_parts({name: part.expected for name, part in parts.items()})
    draws = sum_parts({name: part.get_draws() for name, part in parts.items()})
    summarize = partial(summarize_draws, draws, next(iter(expected.values())).shape)
    first = next(iter(parts.values()))
    return Predictions(first.unit, first.quantity, expected, lambda: draws, summarize)
