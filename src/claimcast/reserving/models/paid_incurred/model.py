"""The paid-incurred model: Claimcast's default where both amounts are known."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import update_wrapper
from typing import Any

import numpy as np

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.model import FitState
from claimcast.bayes.posterior import Posterior
from claimcast.bayes.sampling import SamplingRequest
from claimcast.containers.triangle import Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.messages import Option, column_option
from claimcast.reserving.models.paid_incurred.assumptions import ADEQUACY_SDS, CaseAssumptions, CaseStructure
from claimcast.reserving.models.paid_incurred.case_data import has_open_case_reserve
from claimcast.reserving.models.paid_incurred.design import JointMarket
from claimcast.reserving.models.paid_incurred.fit import PaidIncurredFit
from claimcast.reserving.models.paid_incurred.sampling import build_joint_stan_job, drop_trust_age_axis
from claimcast.reserving.models.runoff.assumptions import RunoffStructure
from claimcast.reserving.models.runoff.model import Runoff
from claimcast.reserving.models.runoff.sampling import build_posterior, draw_approximate_posterior

SCENARIO_ODDS_FACTOR = 4


@dataclass(frozen=True, kw_only=True)
class PaidIncurred(CaseAssumptions, Runoff):
    """Forecasts payments from the payments and the case reserves together, with one ultimate for both.

    It extends the run-off model: each payment also depends on its opening case reserve. The degree of that
    dependence is estimated from each group's history, and the adequacy of case reserves may change. It takes
    every argument of `Runoff`. Each sd is on the log scale. Those up to `case_tail_sd` are judgements, and
    the other hyperparameters were set on US Schedule P, accident years 1988-1997.

    Example:
        >>> both = cc.read_triangles(
        ...     cc.example_path("schedule_p_five_lines"), columns={"incurred": "cumulative_incurred"}
        ... ).as_of(1997)
        >>> table = cc.PaidIncurred().fit(both, seed=1, method="approximate").reserves()
    """

    _program_name = "paid_incurred"

    def fit(self, data: Any, **settings: Any) -> PaidIncurredFit:
        fit = super().fit(data, **settings)
        assert isinstance(fit, PaidIncurredFit)
        return fit

    update_wrapper(fit, Runoff.fit, ("__doc__",))  # help() shows every setting

    def _prepare_data(self, data: Any) -> Triangles:
        triangles = super()._prepare_data(data)
        if all(triangle.incurred is None for triangle in triangles.values()):
            raise InputError(
                t"The paid-incurred model needs incurred amounts or case reserves as well as paid amounts. "
                t"Name their column or sheet with {column_option('incurred')} or {column_option('case')}, "
                t"or their file with {Option('incurred')}. For paid amounts alone, use the run-off model."
            )
        return triangles

    def _measure_structure(self, data: Triangles, constants: RunoffStructure) -> Mapping[str, Any]:
        return {**super()._measure_structure(data, constants), **asdict(CaseStructure())}

    def _estimate_cutoffs(self, triangles: Triangles, constants: RunoffStructure) -> dict[str, int]:
        """Omit a cutoff if a claim is still open at the last age with a payment, or later."""
        return {
            group: cutoff
            for group, cutoff in super()._estimate_cutoffs(triangles, constants).items()
            if not has_open_case_reserve(triangles[group], cutoff - 1, constants.rounding)
        }

    def _split_data(self, data: Triangles, structure: Mapping[str, Any]) -> Mapping[str, JointMarket]:
        case_structure = CaseStructure.from_mapping(structure)
        return {
            name: JointMarket.from_market(market, self, case_structure)
            for name, market in super()._split_data(data, structure).items()
        }

    def _approximate_posterior(
        self, part: Any, request: SamplingRequest, rng: np.random.Generator
    ) -> tuple[Posterior, Mapping[str, Floats]]:
        posterior, densities = draw_approximate_posterior(
            part.joint, request, rng, has_group_axis=part.has_group_axis
        )
        return drop_trust_age_axis(posterior), densities

    def _build_job(self, part: Any, *, prior_only: bool) -> StanJob:
        return build_joint_stan_job(part.joint, prior_only=prior_only)

    def _build_posterior(self, part: Any, draws: Mapping[str, Floats], rng: np.random.Generator) -> Posterior:
        return drop_trust_age_axis(build_posterior(part.joint, draws, has_group_axis=part.has_group_axis))

    def _build_fit(self, state: FitState) -> PaidIncurredFit:
        return PaidIncurredFit(state)

    def _remove_default_tail(self) -> PaidIncurred:
        return replace(self, tail=None, to_age=None) if self.tail == "case" else self

    def _build_scenarios(self) -> Mapping[str, Runoff]:
        odds = self.case_weight / (1 - self.case_weight)
        return {
            **super()._build_scenarios(),
            "steadier adequacy": self._scale_sds(ADEQUACY_SDS, 0.5),
            "less steady adequacy": self._scale_sds(ADEQUACY_SDS, 2),
            "less weight on case reserves": replace(self, case_weight=odds / (odds + SCENARIO_ODDS_FACTOR)),
            "more weight on case reserves": replace(
                self, case_weight=odds / (odds + 1 / SCENARIO_ODDS_FACTOR)
            ),
        }
