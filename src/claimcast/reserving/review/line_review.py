"""The review of one line, which is one parallel task: its fits, selection, risk and roll-forward."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from claimcast.containers.triangle import Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding, suppress_warnings
from claimcast.core.provenance import Provenance
from claimcast.core.seeds import derive_seed
from claimcast.reserving.model import PremiumModel, get_abilities
from claimcast.reserving.projection import Projection
from claimcast.reserving.report.line import Line, Method
from claimcast.reserving.result import ReserveFit, get_group_projections, get_one_year_view, get_trace
from claimcast.reserving.review.carry_forward import carry_model_forward
from claimcast.reserving.review.checks import (
    check_duplicate_methods,
    check_manual_ultimates,
    check_scale,
    merge_method_findings,
)
from claimcast.reserving.review.config import ConfigTable, prefix_errors
from claimcast.reserving.review.methods import MethodPlan, build_method_plan
from claimcast.reserving.review.plan import LinePlan, OriginSpans, build_line_plan
from claimcast.reserving.review.risk import LineRisk, RiskPlan
from claimcast.reserving.review.roll_forward import RollForward, roll_line_forward
from claimcast.reserving.review.selection import (
    blend_projections,
    compute_scale,
    summarize_draws,
    transfer_uncertainty,
)
from claimcast.reserving.review.storage import SavedLine
from claimcast.reserving.risk.discounting import Discount, compute_discount_factors
from claimcast.reserving.risk.distributions import (
    Distribution,
    build_origin_distributions,
    build_reserve_distribution,
)

DEFAULT_REPLICATES = 10_000
APPROXIMATE_DRAWS_PER_CHAIN = 3000
"""These replace the additional draws for tail quantiles, which take longer."""


@dataclass(frozen=True, eq=False)
class PreviousLine:
    """What a line needs of the previous review."""

    config: ConfigTable
    spans: OriginSpans
    """The origins of all lines of that review."""
    saved: SavedLine
    discount: Discount | None


@dataclass(frozen=True, eq=False)
class LineReview:
    line: Line
    distributions: Mapping[str, Distribution]
    """The distribution of each stochastic method's reserve."""
    percentiles: Mapping[str, Floats]
    """By method, the percentile of each origin's selected reserve."""
    scale: float
    risk: LineRisk | None
    saved: SavedLine
    roll_forward: RollForward | None
    provenances: list[Provenance]
    converged: bool
    findings: list[Finding]


class LineTask:
    def __init__(self, plan: LinePlan, risk_plan: RiskPlan, seed: int, previous: PreviousLine | None) -> None:
        self._plan, self._risk_plan, self._seed, self._previous = plan, risk_plan, seed, previous
        self._findings: list[Finding] = []
        self._converged = True

    def run(self) -> LineReview:
        with suppress_warnings():
            return self._review_line(self._fit_methods())

    def _review_line(self, fits: Mapping[str, ReserveFit]) -> LineReview:
        plan = self._plan
        projections = {name: _get_projection(fit) for name, fit in fits.items()}
        selected = blend_projections(plan, [projections.get(name) for name in plan.methods])
        self._findings += check_duplicate_methods(plan)
        self._findings += check_manual_ultimates(plan.blend, selected, list(projections.values()))

        model, scale, risk, reported = None, 1.0, None, selected
        if plan.distribution:
            model = projections[plan.distribution]
            scale = compute_scale(selected, model, plan.scaling)
            self._findings += check_scale(plan, selected, model, scale)
            risk, reported = self._measure_risk(fits[plan.distribution], selected, scale)
        roll_forward = None
        if self._previous is not None:
            roll_forward = self._roll_forward(self._previous, fits, selected)
            self._findings += roll_forward.findings

        line = self._build_line(fits, reported)
        stochastic = {name: projection for name, projection in projections.items() if projection.uncertainty}
        return LineReview(
            line=line,
            distributions={name: build_reserve_distribution(item) for name, item in stochastic.items()},
            percentiles={
                name: _compute_origin_percentiles(item, selected) for name, item in stochastic.items()
            },
            scale=scale,
            risk=risk,
            saved=SavedLine.from_selection(selected, model, scale),
            roll_forward=roll_forward,
            provenances=[fit.provenance for fit in fits.values()],
            converged=self._converged,
            findings=self._findings,
        )

    def _fit_method(self, name: str, method: MethodPlan) -> ReserveFit:
        triangle = self._plan.triangle
        if name == self._plan.distribution:
            if self._risk_plan.one_year and get_abilities(method.model).bootstrap:
                method = replace(method, settings={"replicates": DEFAULT_REPLICATES, **method.settings})
            if method.settings.get("method") == "approximate":
                method = replace(method, settings={"draws": APPROXIMATE_DRAWS_PER_CHAIN, **method.settings})
        return method.fit(Triangles([triangle]), derive_seed(self._seed, triangle.group, name))

    def _fit_methods(self) -> dict[str, ReserveFit]:
        """Fit every method. One that serves only for comparison may fail."""
        fits = {}
        required_names = (*self._plan.weighted_methods, self._plan.distribution)
        for name, method in self._plan.methods.items():
            try:
                fits[name] = self._fit_method(name, method)
            except FitError as error:
                if name in required_names:
                    raise
                self._findings.append(
                    Finding(
                        "unweighted-method-failed", t"A method without weight is omitted. {error.message}"
                    )
                )
        self._converged &= all(_has_converged(fit) for name, fit in fits.items() if name in required_names)
        self._findings += merge_method_findings(fits)
        return fits

    def _build_line(self, fits: Mapping[str, ReserveFit], selected: Projection) -> Line:
        plan = self._plan
        methods = {
            name: Method(
                get_group_projections(fit).name,
                summarize_draws(_get_projection(fit)),
                get_trace(fit, plan.triangle.group),
                [f"{plan.methods[name].format_entries()}.", *filter(None, [plan.methods[name].reason])],
            )
            for name, fit in fits.items()
        }
        blend = replace(plan.blend, weights=plan.blend.weights[:, [name in fits for name in plan.methods]])
        premium_models = [fit.model for fit in fits.values() if isinstance(fit.model, PremiumModel)]
        trust_premium = any(model.trust_premium for model in premium_models)
        line = Line(
            plan.triangle, selected, methods, blend, [plan.reason] if plan.reason else [], trust_premium
        )
        if not premium_models:  # such a model reports the replacement itself
            self._findings += (Finding("displayed-premium-replaced", note) for note in line.premium_notes)
        return line

    def _measure_risk(
        self, fit: ReserveFit, selected: Projection, scale: float
    ) -> tuple[LineRisk, Projection]:
        """Return the line's risk, and `selected` with the moments of its uncertainty."""
        for_tail = not fit.provenance.approximate
        scaled = transfer_uncertainty(selected, _get_projection(fit, for_tail=for_tail), scale)
        discount_factors = compute_discount_factors(self._risk_plan.discount, scaled.future)
        risk = LineRisk(
            build_reserve_distribution(scaled), build_reserve_distribution(scaled, discount_factors)
        )
        if self._risk_plan.one_year:
            with prefix_errors(f"{self._plan.key}.distribution"):
                view = get_one_year_view(fit, for_tail=for_tail)
                view = view.scale_origins(np.full(len(selected.future.paid), scale))
            risk = replace(risk, one_year=replace(view, by_origin=None), loss=view.build_distribution())
        return risk, summarize_draws(scaled)

    def _roll_forward(
        self, previous: PreviousLine, fits: Mapping[str, ReserveFit], selected: Projection
    ) -> RollForward:
        """Experience is the change under the previous configuration, and the rest is due to assumptions."""
        triangle = self._plan.triangle
        is_previous_origin = np.isin(triangle.timeline.starts, previous.saved.starts)
        discounts = previous.discount, self._risk_plan.discount
        try:
            plan = build_line_plan(previous.config, triangle, previous.spans, is_previous=True)
            has_weight = plan.blend.weights[is_previous_origin].sum(axis=0) > 0
            refits = {
                name: self._refit_previous_method(name, method, previous.saved, fits)
                for (name, method), is_used in zip(plan.methods.items(), has_weight, strict=True)
                if is_used
            }
            projections = [_get_projection(refits[name]) if name in refits else None for name in plan.methods]
            reprojection = blend_projections(plan, projections)
        except (InputError, FitError) as error:
            self._findings.append(
                Finding(
                    "previous-choices-failed",
                    t"The choices of the previous review give no answer on the current data, so the change "
                    t"in the ultimates is not split. {error.message}",
                )
            )
            return roll_line_forward(
                previous.saved, selected, None, np.zeros_like(is_previous_origin), discounts
            )
        self._converged &= all(map(_has_converged, refits.values()))
        return roll_line_forward(
            previous.saved, selected, reprojection, np.isfinite(plan.blend.manual_ultimates), discounts
        )

    def _refit_previous_method(
        self, name: str, method: MethodPlan, saved: SavedLine, fits: Mapping[str, ReserveFit]
    ) -> ReserveFit:
        model = carry_model_forward(method.model, saved, self._plan.triangle)
        if name in fits and replace(method, model=model) == self._plan.methods[name]:
            return fits[name]
        try:
            return self._fit_method(name, replace(method, model=model))
        except InputError, FitError:
            extended = self._extend_to_new_origins(name, method, saved)
            model = carry_model_forward(extended.model, saved, self._plan.triangle)
            return self._fit_method(name, replace(extended, model=model))

    def _extend_to_new_origins(self, name: str, method: MethodPlan, saved: SavedLine) -> MethodPlan:
        """Extend each table by origin or period, such as loss ratios, with current values or its last one."""
        current_entries = self._plan.methods[name].entries if name in self._plan.methods else {}
        new_origins = [label for label in map(str, self._plan.triangle.origins) if label not in saved.origins]
        entries = dict(method.entries)
        for key, values in entries.items():
            if isinstance(values, Mapping) and saved.origins[-1] in values:
                carried_forward = dict.fromkeys(new_origins, values[saved.origins[-1]])
                current = current_entries.get(key)
                entries[key] = {
                    **carried_forward,
                    **(current if isinstance(current, Mapping) else {}),
                    **values,
                }
        extended = build_method_plan(name, method.key, [ConfigTable(entries, method.key)], "exact")
        return replace(extended, settings=method.settings)


def _get_projection(fit: ReserveFit, *, for_tail: bool = False) -> Projection:
    return get_group_projections(fit, for_tail=for_tail).get_projection(None)


def _has_converged(fit: ReserveFit) -> bool:
    return getattr(fit, "converged", True)


def _compute_origin_percentiles(model: Projection, selected: Projection) -> Floats:
    origins = zip(
        build_origin_distributions(model), model.compute_origin_sd(), selected.origin_reserves, strict=True
    )
    return np.array(
        [distribution.percentile(reserve) if sd > 0 else np.nan for distribution, sd, reserve in origins]
    )
