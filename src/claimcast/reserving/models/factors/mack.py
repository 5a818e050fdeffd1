"""The chain ladder with Mack's prediction error."""

from dataclasses import dataclass, replace

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.findings import Finding
from claimcast.core.messages import Option
from claimcast.reserving.model import Abilities
from claimcast.reserving.models.factors.fit import Development
from claimcast.reserving.models.factors.model import FactorModel
from claimcast.reserving.models.factors.prediction_error import JointMoments, PredictionError
from claimcast.reserving.patterns.pattern import Pattern, compute_future_increments
from claimcast.reserving.patterns.selection import select_basis
from claimcast.reserving.patterns.trace import CalculationTrace
from claimcast.reserving.patterns.variance import MackParameters
from claimcast.reserving.projection import Projection, compute_band_from_moments


@dataclass(frozen=True, kw_only=True)
class Mack(FactorModel):
    """The chain ladder with Mack's prediction error, lognormal quantiles and the error of each future year.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> totals = cc.Mack(diagonals=5, tail="exponential").fit(paid).totals()
    """

    abilities = Abilities(distribution=True, tail=True, incurred=True, one_year=True)
    _name = "Mack"

    def _develop_triangle(self, triangle: Triangle) -> Development:
        pattern = Pattern.from_triangle(select_basis(triangle, self), self)
        future = pattern.future
        cumulative, factors, findings = pattern.complete_triangle()
        starts = np.where(future.cells[:, 1:], cumulative[:, :-1], 0)
        parameters = MackParameters(pattern, np.asarray(starts.any(axis=0)))
        findings += parameters.findings
        if self.exclude_high or self.exclude_low:
            findings.append(
                Finding(
                    "trimmed-variance",
                    t"The highest or lowest link ratios are excluded from the variances too, so the error is "
                    t"too small unless such ratios cannot recur. To keep the full error, select the trimmed "
                    t"averages with {Option('factors')}.",
                )
            )
        projection = Projection(
            future,
            compute_future_increments(future, cumulative),
            fitted=parameters.fitted,
            residuals=parameters.residuals,
            findings=tuple(findings),
        )
        error = PredictionError(pattern, factors, starts, parameters, np.ones(len(starts)))
        whole, earned = _add_prediction_error(projection, error), None
        if not self.whole_origins and (future.exposed_share < 1).any():
            error = PredictionError(pattern, factors, starts, parameters, future.exposed_share)
            earned = _add_prediction_error(projection, error)
        columns = {"factor_sd": np.sqrt(parameters.factor_variance), "sigma": np.sqrt(parameters.variance)}
        return Development(whole, pattern, columns, error, earned, CalculationTrace(pattern))

    def _describe_assumptions(self) -> dict[str, str]:
        return super()._describe_assumptions() | {
            "Errors": "Origins are independent. An age with one link ratio gets its variance by Mack's rule.",
            "Quantiles": "Those of a lognormal with the reserve as its mean and Mack's error as its sd.",
        }


def _add_prediction_error(projection: Projection, error: PredictionError) -> Projection:
    future = projection.future
    process, estimation = error.compute_cell_variances()
    variance = process + estimation
    one_year_by_origin, one_year_total = next(error.iterate_yearly_variances())
    return replace(
        projection,
        uncertainty=JointMoments(
            variance[:, -1], error.compute_period_covariance(), error.compute_origin_covariance()
        ),
        band=compute_band_from_moments(future, projection.expected, variance[future.cells]),
        origin_columns={
            "process_sd": np.sqrt(process[:, -1]),
            "estimation_sd": np.sqrt(estimation[:, -1]),
            "one_year_sd": np.sqrt(one_year_by_origin),
        },
        total_columns={
            "process_sd": np.sqrt(process[:, -1].sum()),
            "estimation_sd": np.sqrt(error.compute_total_estimation_variance()),
            "one_year_sd": np.sqrt(one_year_total),
        },
    )
