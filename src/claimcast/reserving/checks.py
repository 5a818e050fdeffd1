"""The findings that every reserving result reports."""

from collections.abc import Iterator

import numpy as np

from claimcast.core.findings import Failure, Finding, Severity, collect_findings
from claimcast.core.messages import Option
from claimcast.reserving.group_projections import GroupProjections
from claimcast.reserving.measures import TERMS_BY_MEASURE, get_terms
from claimcast.reserving.model import get_abilities
from claimcast.reserving.projection import PaymentDraws, PaymentMoments, Projection
from claimcast.reserving.screening.cells import check_cells

MAX_LOGNORMAL_CV = 2
"""Above about this ratio of sd to mean, a lognormal's upper quartile is below its mean."""


def collect_group_findings(groups: GroupProjections) -> tuple[Finding, ...]:
    """Return the findings of all groups, failed ones first. The scope is the group, if there are several."""
    latest_valuation = max(projection.triangle.latest_valuation for projection in groups.projections.values())
    findings_by_group = {
        group: [build_failure_finding(failure)] for group, failure in groups.failures.items()
    }
    for group, projection in groups.projections.items():
        findings_by_group[group] = [
            *projection.findings,
            *_check_observations(projection),
            *_check_uncertainty(projection),
            *_check_valuation(projection, latest_valuation),
        ]
    findings = collect_findings(findings_by_group)
    if groups.terms.caution:
        return Finding("non-paid-measure", groups.terms.caution), *findings
    return findings


def build_failure_finding(failure: Failure) -> Finding:
    return Finding(
        "group-failed",
        t"No reserve. {failure.message}",
        severity=Severity.ERROR,
    )


def check_model_input(projection: Projection, model: object) -> Iterator[Finding]:
    """Yield findings for outlying cells, and for a measure that `model` does not suit."""
    triangle = projection.triangle
    yield from check_cells(triangle, projection.residuals)
    if get_terms(triangle) == TERMS_BY_MEASURE["incurred"] and not get_abilities(model).incurred:
        yield Finding(
            "paid-model-on-incurred",
            "This model is designed for payments, but incurred amounts can decrease permanently. Compare it "
            "with Mack's.",
        )


def _check_observations(projection: Projection) -> Iterator[Finding]:
    future = projection.future
    is_overdue = future.overdue[:, : len(future.triangle.ages)].any(axis=1)
    is_unobserved = future.cells.all(axis=1)
    if not future.cells.any():
        yield Finding(
            "no-future-cells",
            t"Every origin has reached the last age, so nothing is projected. If the data include later "
            t"payments, cut them with {Option('as_of')}. If blank cells were filled in, clear them.",
        )
    if (is_overdue & is_unobserved).any():
        yield Finding(
            "unobserved-origin", "Some origins have no observed value. They count as having paid nothing."
        )
    if (is_overdue & ~is_unobserved).any():
        yield Finding(
            "missing-latest-value",
            "Some origins have no value on the latest diagonal. Their reserve is all that follows their last "
            "observed value, and so includes payments that may have been made.",
        )
    if np.isnan(future.paid).any():
        yield Finding(
            "missing-earlier-increment",
            "Some origins lack an earlier increment, so their latest and ultimate amounts are unknown.",
        )


def _check_uncertainty(projection: Projection) -> Iterator[Finding]:
    uncertainty = projection.uncertainty
    if isinstance(uncertainty, PaymentDraws) and uncertainty.is_dominated_by_outliers():
        yield Finding(
            "extreme-draws",
            "A few extreme draws dominate the simulated mean and sd, which therefore depend on the seed. "
            "Use the quantiles, or another model.",
        )
    if isinstance(uncertainty, PaymentMoments):
        reserve, sd = projection.reserve, projection.compute_sd()
        if reserve <= 0 < sd:
            yield Finding(
                "non-positive-reserve",
                "The reserve is not positive, so its quantiles are those of a normal, not a lognormal.",
            )
        elif 0 < MAX_LOGNORMAL_CV * reserve < sd:
            yield Finding(
                "wide-lognormal",
                f"The prediction error is over {MAX_LOGNORMAL_CV} times the reserve. A lognormal then lies "
                "mostly near zero, and its quantiles can understate the risk.",
            )


def _check_valuation(projection: Projection, latest_valuation: int) -> Iterator[Finding]:
    if projection.future.cells.any() and projection.triangle.latest_valuation < latest_valuation:
        yield Finding(
            "earlier-valuation",
            t"The data end earlier than those of other groups. The reserve and its present value are as of "
            t"that earlier date. For a total at one date, cut all groups with {Option('as_of')}.",
        )


def build_incomplete_total_findings(groups: GroupProjections) -> list[Finding]:
    """Return a finding for each failed group, for a total of a fit without `has_strict_totals`."""
    finding = Finding("incomplete-total", "No reserve, so excluded from this total.")
    return [finding.with_scope(group) for group in groups.failures]
