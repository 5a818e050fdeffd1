"""Findings about a growth curve's data, parameters and posterior."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list, pluralize
from claimcast.core.messages import Option
from claimcast.reserving.future import FutureCells
from claimcast.reserving.models.growth.assumptions import POOLING_PARAMETERS, GrowthAssumptions
from claimcast.reserving.models.growth.custom_curve import TabulatedCurve
from claimcast.reserving.models.growth.design import GrowthDesign, find_excluded_cells, find_usable_cells
from claimcast.reserving.models.growth.posterior import Company
from claimcast.reserving.models.growth.search import CurveGrid, approximate_moments, compute_log_prior
from claimcast.reserving.patterns.curves import LONG_TAIL_SHARE

type Pools = Sequence[Mapping[str, Company]]
"""For each set of companies that were fitted together, the companies by group."""

MAX_NEGATIVE_SHARE = 0.01  # of an origin's paid amount
MAX_ULR_RATIO = 8  # to the prior's mean: three sds of the default prior
MAX_LOG_PRIOR_DROP = 6  # as at 3.5 sds of a normal


def check_company(future: FutureCells, reserves: Floats) -> Iterator[Finding]:
    """Yield findings about one company's cells and its `reserves` by origin."""
    triangle = future.triangle
    labels_by_reason: dict[str, list[str]] = {}
    for cell in find_excluded_cells(triangle):
        labels_by_reason.setdefault(cell.reason, []).append(f"origin {cell.origin} at age {cell.development}")
    for reason, labels in labels_by_reason.items():
        yield Finding(
            "growth-cells-excluded",
            f"Left out {pluralize(len(labels), 'cell')} where {reason}: {format_list(labels)}.",
        )
    is_unfitted = triangle.observed.any(axis=1) & ~find_usable_cells(triangle).any(axis=1) & (reserves != 0)
    origins = [triangle.origins[row] for row in np.flatnonzero(is_unfitted).tolist()]
    if origins:
        yield Finding(
            "growth-origin-without-payments",
            f"Origin {format_list(origins)} has no positive amount, so it is predicted like a new origin, at "
            "the company's loss ratio. If it is free of claims, its reserve is far too high.",
            location=Location(origin=origins[0]),
        )
    if (reserves < -MAX_NEGATIVE_SHARE * future.paid.clip(min=0)).any():
        yield Finding(
            "growth-negative-reserve",
            "Some origins have already paid more than their curve predicts, and so have a negative reserve. "
            "This model does not start from the latest paid amount.",
        )


def check_parameters(model: GrowthAssumptions, pools: Pools) -> Iterator[Finding]:
    defaults = GrowthAssumptions()
    changed_names = [name for name in POOLING_PARAMETERS if getattr(model, name) != getattr(defaults, name)]
    if changed_names and all(len(pool) == 1 for pool in pools):
        yield Finding(
            "growth-pooling-parameter-unused",
            f"A single company has no company effects, so these are unused: {format_list(changed_names)}.",
            parameter=changed_names[0],
        )
    for pool in pools:
        final_ages = {group: company.get_final_age(model.to_age) for group, company in pool.items()}
        max_age = max(final_ages.values())
        groups = [group for group, age in final_ages.items() if age < max_age]
        if groups:
            yield Finding(
                "growth-final-ages-differ",
                t"The reserve of {format_list(groups)} stops at its last age, before the others' "
                t"{max_age:g} years. Give {Option('to_age')} to project all groups to one age.",
            )


def check_posterior(model: GrowthAssumptions, pools: Pools) -> Iterator[Finding]:
    """Yield conflicts with the priors, modes that the sampler missed, and tails that no data test."""
    companies = {group: company for pool in pools for group, company in pool.items()}

    def add_scopes(finding: Finding, groups: Collection[str]) -> list[Finding]:
        """Return `finding` for each of `groups`, or once without a scope if it applies to all companies."""
        if groups and len(groups) == len(companies):
            return [finding]
        return [finding.with_scope(group) for group in groups]

    prior_ulr = max(approximate_moments(model.ulr_prior))
    yield from add_scopes(
        Finding(
            "growth-loss-ratio-prior-conflict",
            f"The loss ratios are far from the prior's {prior_ulr:.0%}. Check that payments and premium have "
            "the same unit. If they do, change ulr_prior and the priors of the sds to suit.",
            parameter="ulr_prior",
        ),
        [
            group
            for group, company in companies.items()
            if not 1 / MAX_ULR_RATIO < np.median(company.origin_ulr) / prior_ulr < MAX_ULR_RATIO
        ],
    )
    for check in (_check_theta, _check_modes):
        for pool in pools:
            for finding in check(model, list(pool.values())):
                yield from add_scopes(finding, pool)
    yield from add_scopes(
        Finding(
            "growth-long-tail",
            f"The curve leaves more than {LONG_TAIL_SHARE:.0%} of the ultimate unpaid at the last age. So "
            "ultimate loss ratios and any tail depend on the form of the curve and on the priors. Run a "
            "sensitivity study.",
        ),
        [group for group, company in companies.items() if _has_long_tail(company)],
    )


def _check_theta(model: GrowthAssumptions, companies: Sequence[Company]) -> Iterator[Finding]:
    prior_theta = max(approximate_moments(model.theta_prior))
    theta = np.median([company.curves.theta for company in companies])
    at_prior, at_posterior = compute_log_prior(model.theta_prior, np.array([prior_theta, theta]))
    if theta > prior_theta and at_prior - at_posterior > MAX_LOG_PRIOR_DROP:
        yield Finding(
            "growth-theta-prior-conflict",
            f"The payments are far slower than the prior expects: theta is {theta:.3g} years against "
            f"{prior_theta:.3g}. Check the unit of the ages. Otherwise change theta_prior.",
            parameter="theta_prior",
        )


def _check_modes(model: GrowthAssumptions, companies: Sequence[Company]) -> Iterator[Finding]:
    if isinstance(companies[0].curves.curve, TabulatedCurve):
        return  # the search covers only the built-in curves
    draws = np.block([[company.curves.theta, company.curves.omega] for company in companies])
    design = GrowthDesign.from_triangles([company.triangle for company in companies])
    missed_mode = CurveGrid.from_design(design, model).find_missed_mode(draws)
    if missed_mode is not None:
        theta, omega = missed_mode
        yield Finding(
            "growth-missed-mode",
            f"Another curve also fits the payments, and the sampler did not reach it: theta near {theta:.2g} "
            f"and omega near {omega:.2g}. Ultimate loss ratios and tails depend on the choice. Give a "
            "theta_prior and an omega_prior that suit the business.",
            parameter="theta_prior",
        )


def _has_long_tail(company: Company) -> bool:
    share_paid = company.curves.compute_share_paid(company.triangle.age_years[-1:])
    return bool(np.median(share_paid) < 1 - LONG_TAIL_SHARE)
