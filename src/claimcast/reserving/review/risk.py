"""The review's [risk] table, and the company's risk tables from the scaled distributions of its lines."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd

from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.messages import format_toml_value
from claimcast.core.seeds import derive_seed
from claimcast.core.validation import check_number
from claimcast.reserving.model import get_abilities
from claimcast.reserving.projection import Projection
from claimcast.reserving.result import check_probabilities
from claimcast.reserving.review.config import ConfigTable, prefix_errors
from claimcast.reserving.review.plan import LinePlan
from claimcast.reserving.risk import margins
from claimcast.reserving.risk.company import (
    INFLATION_SD,
    TOTAL_LABEL,
    check_correlation,
    compute_company_total,
    resolve_correlation,
    select_correlations,
)
from claimcast.reserving.risk.discounting import Discount, build_spot_curve, compute_discount_factors
from claimcast.reserving.risk.distributions import Distribution
from claimcast.reserving.risk.one_year import OneYearView
from claimcast.reserving.risk.tail_quantiles import CAPITAL_PROBABILITY

DISTRIBUTION_KEYS = (
    "quantiles", "one_year", "correlation", "inflation_sd", "risk_adjustment", "level", "cost_of_capital",
)  # fmt: skip
"""The keys that need a distribution for every line."""
DEFAULT_QUANTILES = (0.75, CAPITAL_PROBABILITY)

type Distributions = Mapping[str, Distribution]


@dataclass(frozen=True)
class RiskPlan:
    quantiles: list[float]
    one_year: bool
    discount: Discount | None
    correlation: Any
    inflation_sd: float
    adjustment: tuple[str, float] | None
    """The method of the risk adjustment, and its level."""
    cost_of_capital: float | None

    def select_lines(self, lines: Sequence[str], selected_lines: Sequence[str]) -> Self:
        """Return the plan for `selected_lines`, from that for all `lines`."""
        if isinstance(self.correlation, str):
            return self
        return replace(self, correlation=select_correlations(self.correlation, lines, selected_lines))

    def check_rates(self) -> Iterator[Finding]:
        max_rate = 0 if self.discount is None else build_spot_curve(self.discount)[1].max()
        if max_rate > margins.HIGH_RATE:
            yield Finding(
                "review-discount-rate-high",
                f"A discount rate is {100 * max_rate:g}% a year. Check it: 3% is 0.03.",
                parameter="discount",
            )
        if self.adjustment:
            yield from margins.build_level_findings(*self.adjustment)
        if self.cost_of_capital:
            yield from margins.build_level_findings(margins.COST_OF_CAPITAL, self.cost_of_capital)


@dataclass(frozen=True, eq=False)
class LineRisk:
    """A line's distributions, scaled to its selection."""

    reserve: Distribution
    present_value: Distribution
    one_year: OneYearView | None = None
    """Without its draws by origin, which are large."""
    loss: Distribution | None = None


def parse_risk_plan(config: ConfigTable, plans: Mapping[str, LinePlan]) -> RiskPlan:
    table = config.get_table("risk")
    table.check_keys([*DISTRIBUTION_KEYS, "discount", "reason"])
    table.get_text("reason")
    quantiles, discount = (
        table.parse_value("quantiles", list(DEFAULT_QUANTILES)),
        table.parse_value("discount"),
    )
    with prefix_errors(table.format_key("quantiles")):
        quantiles = sorted(set(check_probabilities(quantiles)))
    if discount is not None:
        with prefix_errors(table.format_key("discount")):
            build_spot_curve(discount)
    correlation = _parse_correlation(table, list(plans), is_order_stated="lines" in config.get_table("data"))
    inflation_sd = check_number(
        table.format_key("inflation_sd"),
        table.parse_value("inflation_sd", INFLATION_SD),
        at_least=0,
        at_most=1,
    )
    if "inflation_sd" in table and not isinstance(correlation, str):
        raise InputError(f'{table.format_key("inflation_sd")} needs correlation = "inflation".')
    adjustment, cost_of_capital = _parse_adjustment(table), table.parse_value("cost_of_capital")
    if cost_of_capital is not None:
        name = f"{table.format_key('cost_of_capital')} (0.06 for 6%)"
        cost_of_capital = check_number(name, cost_of_capital, above=0, below=1)
    uses_capital = cost_of_capital is not None or table.get_text("risk_adjustment") == margins.COST_OF_CAPITAL
    one_year = table.get_boolean("one_year") or uses_capital
    for plan in plans.values():
        _check_line_distribution(table, plan, one_year=one_year)
    return RiskPlan(quantiles, one_year, discount, correlation, inflation_sd, adjustment, cost_of_capital)


def _parse_correlation(table: ConfigTable, line_names: list[str], *, is_order_stated: bool) -> Any:
    """Return "inflation" or the correlation matrix of `line_names`."""
    key, value = table.format_key("correlation"), table.get("correlation", "inflation")
    if isinstance(value, str):
        value = table.parse_value("correlation", value)  # such as "25%"
    if value == "inflation":
        return value
    matrix = check_correlation(key, value, line_names)
    depends_on_order = len(set(matrix[np.triu_indices(len(line_names), 1)])) > 1
    if isinstance(value, list) and depends_on_order and not is_order_stated:
        raise InputError(
            f"The rows of {key} have no names, and their order changes the total. Give data.lines in the "
            f"order of the rows, or a table of correlations by line. The lines are "
            f"{format_toml_value(line_names)}."
        )
    return matrix


def _parse_adjustment(table: ConfigTable) -> tuple[str, float] | None:
    method, level = table.get_text("risk_adjustment"), table.parse_value("level")
    if not method:
        if level is not None:
            raise InputError(
                f'{table.format_key("level")} needs a method, such as risk_adjustment = "quantile".'
            )
        return None
    if method == margins.COST_OF_CAPITAL and level is None:
        level = table.parse_value("cost_of_capital")
    with prefix_errors(table.format_key("level" if method in margins.DEFAULT_LEVELS else "risk_adjustment")):
        return method, margins.check_level(method, level)


def _check_line_distribution(table: ConfigTable, plan: LinePlan, *, one_year: bool) -> None:
    if plan.distribution is None:
        for key in DISTRIBUTION_KEYS:
            if table.get(key, False) is not False:
                raise InputError(
                    f"{table.format_key(key)} needs a distribution for every line, and {plan.key}.methods "
                    "has no stochastic model. Add one, such as mack. Its weight may be zero."
                )
    elif one_year and not get_abilities(plan.methods[plan.distribution].model).one_year:
        raise InputError(
            f"{plan.key}.distribution is {plan.distribution}, which has no one-year view. Choose another."
        )


class CompanyRisk:
    """The risk tables of the lines and of their total. The total has none if a line has no distribution."""

    def __init__(
        self, plan: RiskPlan, selected: Mapping[str, Projection], risks: Mapping[str, LineRisk], seed: int
    ) -> None:
        self._plan, self._selected, self._seed = plan, selected, derive_seed(seed, "review")
        self.tables: dict[str, pd.DataFrame] = {}
        self.total_columns: dict[str, float] = {}
        """Further columns of the grand total."""
        self.findings: list[Finding] = []

        reserves = self._add_total({name: risk.reserve for name, risk in risks.items()}, "company")
        present_values = reserves
        if plan.discount is not None:
            present_values = self._add_total({name: risk.present_value for name, risk in risks.items()})
        losses: Distributions = {name: risk.loss for name, risk in risks.items() if risk.loss}
        if losses:
            losses = self._add_total(losses, "one_year_company", one_year=True)
        self.reserve_distribution = reserves.get(TOTAL_LABEL)
        self._tabulate_quantiles(reserves, present_values, losses)
        if plan.adjustment or plan.cost_of_capital:
            self.tables["risk_adjustment"] = pd.DataFrame(
                self._compute_margins(name, present_values[name], losses.get(name))
                for name in (*selected, TOTAL_LABEL)
            )

    def _add_total(
        self, distributions: Distributions, table_name: str | None = None, *, one_year: bool = False
    ) -> Distributions:
        """Return `distributions` with their total added, and store the allocation as `table_name`."""
        if distributions.keys() != self._selected.keys():
            return distributions
        if len(distributions) == 1:
            return {**distributions, TOTAL_LABEL: next(iter(distributions.values()))}
        matrix, findings = resolve_correlation(
            self._plan.correlation, self._selected, one_year=one_year, inflation_sd=self._plan.inflation_sd
        )
        self.findings += findings
        total = compute_company_total(distributions, matrix, CAPITAL_PROBABILITY, self._seed)
        if table_name:
            frame = total.table.rename(columns={"line": "group"})
            # The mean of a one-year loss is zero but for simulation error.
            self.tables[table_name] = frame.drop(columns="mean") if one_year else frame
            pairs = [
                (first, second, matrix[row, column])
                for (row, first), (column, second) in combinations(enumerate(distributions), 2)
            ]
            self.tables[f"{table_name}_correlations"] = pd.DataFrame(
                pairs, columns=["group", "other", "correlation"]
            )
            self.total_columns["one_year_sd" if one_year else "sd"] = total.table["sd"].iloc[-1]
        return {**distributions, TOTAL_LABEL: total.distribution}

    def _tabulate_quantiles(
        self, reserves: Distributions, present_values: Distributions, losses: Distributions
    ) -> None:
        names = [name for name in reserves if name != TOTAL_LABEL or len(self._selected) > 1]
        rows = [(name, probability) for name in names for probability in self._plan.quantiles]
        if not rows:
            return

        def compute_quantiles(distributions: Distributions) -> list[float]:
            return [distributions[name].quantile(probability) for name, probability in rows]

        def compute_errors(distributions: Distributions) -> list[float]:
            # The total's simulation does not include the Monte Carlo error of the lines.
            return [
                np.nan if name == TOTAL_LABEL else distributions[name].quantile_error(probability)
                for name, probability in rows
            ]

        labels = pd.DataFrame(rows, columns=["group", "probability"])
        self.tables["quantiles"] = labels.assign(
            reserve=compute_quantiles(reserves),
            mc_error=compute_errors(reserves),
            tail_value_at_risk=[reserves[name].tail_value_at_risk(probability) for name, probability in rows],
        )
        if self._plan.discount is not None:
            self.tables["quantiles"]["discounted"] = compute_quantiles(present_values)
        if losses:
            self.tables["one_year_quantiles"] = labels.assign(
                loss=compute_quantiles(losses), mc_error=compute_errors(losses)
            )

    def _compute_margins(
        self, name: str, present_value: Distribution, loss: Distribution | None
    ) -> dict[str, Any]:
        plan = self._plan
        projections = list(self._selected.values()) if name == TOTAL_LABEL else [self._selected[name]]

        def compute_capital_cost(rate: float) -> float:
            assert loss is not None
            with prefix_errors(f"risk: the cost of capital of {name}"):
                capital = loss.quantile(CAPITAL_PROBABILITY)
                return margins.compute_risk_margin(capital, projections, plan.discount, rate)

        best_estimate = sum(
            projection.compute_mean(compute_discount_factors(plan.discount, projection.future))
            for projection in projections
        )
        row: dict[str, Any] = {"group": name, "best_estimate": best_estimate}
        if plan.adjustment:
            method, level = plan.adjustment
            if method == margins.COST_OF_CAPITAL:
                row["risk_adjustment"] = compute_capital_cost(level)
            else:
                row["risk_adjustment"] = margins.compute_risk_adjustment(present_value, method, level)
            row["confidence"] = margins.compute_confidence_level(present_value, row["risk_adjustment"])
        if plan.cost_of_capital:
            row["risk_margin"] = compute_capital_cost(plan.cost_of_capital)
        return row
