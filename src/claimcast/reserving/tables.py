"""The tables of a reserving result, built from its projections."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from claimcast.core.findings import emit_warnings
from claimcast.reserving.group_projections import GroupProjections
from claimcast.reserving.projection import Projection
from claimcast.reserving.risk import margins
from claimcast.reserving.risk.company import compute_company_total, resolve_correlation, select_correlations
from claimcast.reserving.risk.discounting import Discount, compute_discount_factors
from claimcast.reserving.risk.distributions import (
    Distribution,
    build_origin_distributions,
    build_reserve_distribution,
)
from claimcast.reserving.risk.grand_total import GrandTotal
from claimcast.reserving.risk.one_year import build_total_loss_distribution, compute_total_loss_sd
from claimcast.reserving.risk.tail_quantiles import CAPITAL_PROBABILITY

Level = Literal["origin", "group", "all"]
type GroupsForProbability = Callable[[float], GroupProjections]
"""Returns the projections that have enough draws for a quantile at a probability."""
type RiskMeasure = Callable[[Distribution, float], tuple[float, float]]
"""Returns a distribution's risk measure at a probability, and its Monte Carlo error."""
type RowLabels = dict[str, Any]


def stack_groups(columns_by_group: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Concatenate each group's columns under a column `group`, without building a DataFrame for each."""
    table: dict[str, list[Any]] = {"group": []}
    for group, columns in columns_by_group.items():
        for name, values in columns.items():
            table.setdefault(name, []).extend(values)
        table["group"] += [group] * len(next(iter(columns.values())))
    return pd.DataFrame(table)


def build_reserve_table(groups: GroupProjections) -> pd.DataFrame:
    columns_by_group = {}
    for group, projection in groups.projections.items():
        amounts = _build_amount_columns(
            groups,
            latest=projection.future.paid,
            reserve=projection.origin_reserves,
            sd=projection.compute_origin_sd(),
            case=projection.future.case,
            unexpired=projection.unexpired,
        )
        columns_by_group[group] = {
            "origin": projection.triangle.origins,
            **amounts,
            **projection.origin_columns,
        }
    return stack_groups(columns_by_group)


def build_total_table(groups: GroupProjections) -> pd.DataFrame:
    rows = []
    for group, projection in groups.projections.items():
        amounts = _build_amount_columns(
            groups,
            latest=projection.future.paid.sum(),
            reserve=projection.reserve,
            sd=projection.compute_sd(),
            case=projection.future.case.sum(),
            unexpired=projection.unexpired.sum(),
        )
        rows.append({"group": group, **amounts, **projection.total_columns})
    return pd.DataFrame(rows)


def build_grand_total_table(groups: GroupProjections, discount: Discount | None) -> pd.DataFrame:
    return pd.DataFrame(
        groups.get_basis_column(label)
        | {"groups": len(projections), "failed": len(groups.failures)}
        | sum_amounts(groups, projections, discount)
        for label, projections in groups.get_summands().items()
    )


def sum_amounts(
    groups: GroupProjections, projections: Sequence[Projection], discount: Discount | None
) -> dict[str, float]:
    """Return the amount columns of the sum of `projections`, with its present value if `discount` is set."""
    total = GrandTotal(projections)
    amounts = _build_amount_columns(
        groups,
        latest=sum(projection.future.paid.sum() for projection in projections),
        reserve=total.mean,
        sd=total.sd,
        case=sum(projection.future.case.sum() for projection in projections),
        unexpired=sum(projection.unexpired.sum() for projection in projections),
    )
    if discount is not None:
        present_value = GrandTotal(projections, discount)
        amounts |= {"discounted": present_value.mean, "discounted_sd": present_value.sd}
    return amounts


def _build_amount_columns(
    groups: GroupProjections, *, latest: Any, reserve: Any, sd: Any, case: Any, unexpired: Any
) -> dict[str, Any]:
    """Take numbers or arrays. `groups` decides which optional columns all rows have."""
    columns = {"latest": latest, "ultimate": latest + reserve, "reserve": reserve, "sd": sd}
    if groups.has_incurred:
        columns |= {"case": case, "ibnr": reserve - case}
    if groups.has_unexpired_part:
        columns["unexpired"] = unexpired
    return columns


def build_cell_columns(projection: Projection) -> dict[str, Any]:
    """Return one group's columns of the table `completed`. A tail continues the ages in equal steps."""
    triangle, future = projection.triangle, projection.future
    origin_count, age_count = future.cells.shape
    data_age_count = len(triangle.ages)
    step = triangle.ages[1] - triangle.ages[0] if data_age_count > 1 else triangle.ages[0] or 1
    tail_ages = [triangle.ages[-1] + step * (index + 1) for index in range(age_count - data_age_count)]
    ages = [*triangle.ages, *tail_ages]

    incremental, cumulative, residual = np.full((3, origin_count, age_count), np.nan)
    incremental[:, :data_age_count] = triangle.incremental
    cumulative[:, :data_age_count] = triangle.cumulative
    if projection.residuals is not None:
        residual[:, :data_age_count] = projection.residuals
    incremental[future.cells] = projection.expected
    cumulative[future.cells] = future.paid[future.origin_index] + future.accumulate_increments(
        projection.expected
    )
    return {
        "origin": [origin for origin in triangle.origins for _ in ages],
        "age": ages * origin_count,
        "projected": future.cells.ravel(),
        "incremental": incremental.ravel(),
        "cumulative": cumulative.ravel(),
        "residual": residual.ravel(),
    }


def build_cash_flow_table(groups: GroupProjections, discount: Discount | None) -> pd.DataFrame:
    columns_by_group = {}
    for group, projection in groups.projections.items():
        future, uncertainty = projection.future, projection.uncertainty
        payments = future.sum_by_period(projection.expected)
        columns = {
            "period": future.period_labels,
            "years": future.payment_years,
            "payment": payments,
            "sd": uncertainty.compute_period_sd() if uncertainty else np.full(len(payments), np.nan),
        }
        if discount is not None:
            columns["discounted"] = payments * compute_discount_factors(discount, future)
        columns_by_group[group] = columns
    return stack_groups(columns_by_group)


def build_present_value_table(groups: GroupProjections, discount: Discount) -> pd.DataFrame:
    rows = []
    for group, projection in groups.projections.items():
        factors = compute_discount_factors(discount, projection.future)
        rows.append(
            (group, projection.reserve, projection.compute_mean(factors), projection.compute_sd(factors))
        )
    return pd.DataFrame(rows, columns=["group", "reserve", "discounted", "discounted_sd"])


def build_risk_measure_table(
    groups: GroupProjections,
    get_groups: GroupsForProbability,
    measure: RiskMeasure,
    probabilities: Sequence[float],
    by: Level,
    discount: Discount | None,
) -> pd.DataFrame:
    """Return a row for each origin, group or grand total and each of `probabilities`."""
    sources = [get_groups(probability) for probability in probabilities]
    distributions = {
        source: list(_iterate_reserve_distributions(source, by, discount))
        for source in dict.fromkeys(sources)
    }
    rows = []
    for entries in zip(*(distributions[source] for source in sources), strict=True):
        for probability, (labels, distribution) in zip(probabilities, entries, strict=True):
            value, error = measure(distribution, probability)
            rows.append({**labels, "probability": probability, "reserve": value, "mc_error": error})
    table = pd.DataFrame(rows)
    return table if groups.is_simulated else table.drop(columns="mc_error")


def _iterate_reserve_distributions(
    groups: GroupProjections, by: Level, discount: Discount | None
) -> Iterator[tuple[RowLabels, Distribution]]:
    if by == "all":
        for label, projections in groups.get_summands().items():
            yield groups.get_basis_column(label), GrandTotal(projections, discount).build_distribution()
        return
    for group, projection in groups.projections.items():
        if by == "group":
            factors = compute_discount_factors(discount, projection.future)
            yield {"group": group}, build_reserve_distribution(projection, factors)
        else:
            distributions = build_origin_distributions(projection)
            for origin, distribution in zip(projection.triangle.origins, distributions, strict=True):
                yield {"group": group, "origin": origin}, distribution


def build_one_year_table(
    groups: GroupProjections,
    get_groups: GroupsForProbability,
    probabilities: Sequence[float],
    by: Level,
) -> pd.DataFrame:
    # This comes first, so that a model without a one-year view raises before it makes further draws.
    entries = list(_iterate_loss_distributions(groups, by))
    distributions = {
        probability: [entry[1] for entry in _iterate_loss_distributions(get_groups(probability), by)]
        for probability in probabilities
    }
    table = pd.DataFrame(
        {
            **labels,
            "probability": probability,
            "loss": distributions[probability][index].quantile(probability),
            "mc_error": distributions[probability][index].quantile_error(probability),
            "one_year_sd": sd,
        }
        for index, (labels, _, sd) in enumerate(entries)
        for probability in probabilities
    )
    return table if groups.is_simulated else table.drop(columns="mc_error")


def _iterate_loss_distributions(
    groups: GroupProjections, by: Level
) -> Iterator[tuple[RowLabels, Distribution, float]]:
    """Yield the labels, the distribution and the sd of each row."""
    if by == "all":
        for label, names in groups.groups_by_basis.items():
            views = [groups.one_year_views[name] for name in names]
            distribution = build_total_loss_distribution(views)
            yield groups.get_basis_column(label), distribution, compute_total_loss_sd(views)
        return
    for group, view in groups.one_year_views.items():
        if by == "group":
            yield {"group": group}, view.build_distribution(), view.sd
        else:
            origins, distributions = (
                groups.projections[group].triangle.origins,
                view.build_origin_distributions(),
            )
            for origin, distribution, sd in zip(origins, distributions, view.origin_sd, strict=True):
                yield {"group": group, "origin": origin}, distribution, sd


def build_company_table(
    groups: GroupProjections,
    get_groups: GroupsForProbability,
    correlation: Any,
    probability: float,
    *,
    one_year: bool,
) -> pd.DataFrame:
    matrix, findings = resolve_correlation(correlation, groups.projections, one_year=one_year)
    emit_warnings(findings)
    source = get_groups(probability)
    if one_year:
        lines = {line: view.build_distribution() for line, view in source.one_year_views.items()}
    else:
        lines = {
            line: build_reserve_distribution(projection) for line, projection in source.projections.items()
        }
    basis_tables = []
    for label, names in groups.groups_by_basis.items():
        submatrix = select_correlations(matrix, list(lines), names)
        table = compute_company_total({name: lines[name] for name in names}, submatrix, probability).table
        if not one_year:  # further draws must not make the means differ from those of the other tables
            reserves = [groups.projections[name].reserve for name in names]
            table["mean"] = [*reserves, sum(reserves)]
        basis_tables.append(pd.DataFrame(groups.get_basis_column(label) | dict(table.items())))
    return pd.concat(basis_tables, ignore_index=True)


def build_risk_adjustment_table(
    groups: GroupProjections,
    get_groups: GroupsForProbability,
    method: str,
    level: float | None,
    discount: Discount | None,
) -> pd.DataFrame:
    level = margins.check_level(method, level)
    emit_warnings(margins.build_level_findings(method, level))
    source = get_groups(level if method in ("quantile", "tail-value") else CAPITAL_PROBABILITY)
    rows = []
    for group, projection in groups.projections.items():
        factors = compute_discount_factors(discount, projection.future)
        distribution = build_reserve_distribution(source.projections[group], factors)
        if method == margins.COST_OF_CAPITAL:
            capital = source.one_year_views[group].build_distribution().quantile(CAPITAL_PROBABILITY)
            adjustment = margins.compute_risk_margin(capital, [projection], discount, level)
        else:
            adjustment = margins.compute_risk_adjustment(distribution, method, level)
        confidence = margins.compute_confidence_level(distribution, adjustment)
        rows.append((group, method, level, projection.compute_mean(factors), adjustment, confidence))
    columns = ["group", "method", "level", "best_estimate", "risk_adjustment", "confidence"]
    return pd.DataFrame(rows, columns=columns)
