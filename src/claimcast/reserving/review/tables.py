"""A review's tables, from the reviews of its lines."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from claimcast.core.messages import format_toml_value
from claimcast.reserving.patterns import exhibits
from claimcast.reserving.patterns.pattern import compute_factors_to_ultimate
from claimcast.reserving.report.line import LINE_AMOUNT_COLUMNS, add_ratio_columns
from claimcast.reserving.review.config import ConfigTable
from claimcast.reserving.review.line_review import LineReview
from claimcast.reserving.review.plan import LinePlan
from claimcast.reserving.review.reserve_movements import compute_new_line_steps, compute_removed_line_steps
from claimcast.reserving.review.risk import CompanyRisk
from claimcast.reserving.review.roll_forward import (
    compute_percentile,
    tabulate_new_line,
    tabulate_removed_line,
)
from claimcast.reserving.review.storage import SavedReview
from claimcast.reserving.risk.discounting import Discount, compute_discount_factors
from claimcast.reserving.risk.margins import compute_present_values

type LineReviews = Mapping[str, LineReview]
type Frames = dict[str, pd.DataFrame]

COLUMN_ORDER = (
    "group", "origin", "premium", "latest", "ultimate", "reserve", "case", "ibnr", "unexpired", "loss_ratio",
    "developed", "sd", "one_year_sd", "discounted",
)  # fmt: skip
_COLLECTION_KEYS = ("methods", "origins", "lines")
"""The keys whose value is a table of named tables."""


def tabulate_reserves(reviews: LineReviews, company: CompanyRisk, discount: Discount | None) -> Frames:
    origin_frames, cash_flow_frames, total_rows = {}, {}, []
    for name, review in reviews.items():
        selected, future = review.line.selected, review.line.selected.future
        origin_columns, total = review.line.build_origin_columns(), review.line.build_total_row()
        payments = future.sum_by_period(selected.expected)
        cash_flows = {"period": future.period_labels, "years": future.payment_years, "payment": payments}
        if review.risk and review.risk.one_year:
            origin_columns["one_year_sd"] = review.risk.one_year.origin_sd
            total["one_year_sd"] = review.risk.one_year.sd
        if discount is not None:
            origin_columns["discounted"] = compute_present_values(selected, discount)
            total["discounted"] = origin_columns["discounted"].sum()
            cash_flows["discounted"] = payments * compute_discount_factors(discount, future)
        origin_frames[name], cash_flow_frames[name] = pd.DataFrame(origin_columns), pd.DataFrame(cash_flows)
        total_rows.append({"group": name, **total})
    totals = pd.DataFrame(total_rows)
    sums: dict[str, Any] = {
        name: column.sum(skipna=name == "unexpired")
        for name, column in totals.items()
        if name in (*LINE_AMOUNT_COLUMNS, "discounted") and name != "sd"
    }
    errors = company.total_columns
    if len(totals) == 1:
        errors = {name: totals[name][0] for name in ("sd", "one_year_sd") if name in totals}
    return {
        "totals": _order_columns(totals),
        "grand_total": _order_columns(pd.DataFrame([add_ratio_columns(sums) | errors], dtype=float)),
        "reserves": _order_columns(_stack_lines(origin_frames)),
        "cash_flows": _stack_lines(cash_flow_frames),
    }


def stack_bases(frames_by_basis: Mapping[str, Frames]) -> Frames:
    """Concatenate the tables of each name. With several bases, each gains the column `basis`."""
    if len(frames_by_basis) == 1:
        return next(iter(frames_by_basis.values()))
    parts_by_name: dict[str, list[pd.DataFrame]] = {}
    for label, frames in frames_by_basis.items():
        for name, frame in frames.items():
            labelled = frame.copy()
            labelled.insert(int("group" in frame), "basis", label)
            parts_by_name.setdefault(name, []).append(labelled)
    return {name: pd.concat(parts, ignore_index=True) for name, parts in parts_by_name.items()}


def tabulate_methods(reviews: LineReviews, plans: Mapping[str, LinePlan]) -> Frames:
    total_rows, origin_frames, factor_frames, test_frames = [], [], [], []
    for group, review in reviews.items():
        line = review.line
        assert line.blend is not None
        weights = np.where(np.isnan(line.blend.manual_ultimates), line.blend.weights.T, 0)
        for (name, method), origin_weights in zip(line.methods.items(), weights, strict=True):
            projection, labels = method.projection, {"group": group, "method": name}
            sd = projection.compute_sd()
            distribution = review.distributions.get(name) if sd > 0 else None
            total_rows.append(
                {
                    **labels,
                    "reserve": projection.reserve,
                    "sd": sd,
                    "selected": line.selected.reserve,
                    "percentile": compute_percentile(distribution, line.selected.reserve),
                    "scale": review.scale if name == plans[group].distribution else np.nan,
                }
            )
            origin_columns = {
                "origin": line.triangle.origins,
                "weight": origin_weights,
                "ultimate": projection.origin_ultimates,
                "reserve": projection.origin_reserves,
                "percentile": review.percentiles.get(name, np.nan),
            }
            origin_frames.append(pd.DataFrame(labels | origin_columns))
            if method.trace:
                factors, ages = method.trace.pattern.factors, line.triangle.ages
                to_ultimate = compute_factors_to_ultimate(factors)[: len(ages)]
                age_factors = [*factors[: len(ages) - 1], to_ultimate[-1]]
                factor_frames.append(
                    pd.DataFrame({**labels, "age": ages, "factor": age_factors, "to_ultimate": to_ultimate})
                )
        for measure, (_, pattern) in line.patterns.items():
            test_frames.append(
                pd.DataFrame(
                    {"group": group, "basis": measure, **exhibits.build_assumption_test_columns(pattern)}
                )
            )
    frames_by_table = {
        "origin_methods": origin_frames,
        "factors": factor_frames,
        "assumption_tests": test_frames,
    }
    return {"methods": pd.DataFrame(total_rows)} | {
        name: pd.concat(frames, ignore_index=True) for name, frames in frames_by_table.items() if frames
    }


def tabulate_roll_forward(reviews: LineReviews, previous: SavedReview) -> Frames:
    roll_forwards = {name: review.roll_forward for name, review in reviews.items() if review.roll_forward}
    movement_frames = {
        name: roll_forwards[name].movements
        if name in roll_forwards
        else tabulate_new_line(review.line.selected)
        for name, review in reviews.items()
    }
    movement_frames |= {
        name: tabulate_removed_line(line) for name, line in previous.lines.items() if name not in reviews
    }
    movements = _stack_lines(movement_frames)
    movements = movements.drop(
        columns=[name for name in ("unexplained", "removed") if not movements[name].any()]
    )
    payments = _stack_lines({name: roll_forward.payments for name, roll_forward in roll_forwards.items()})
    payment_totals = _sum_origins(payments.drop(columns="percentile"))
    payment_totals["percentile"] = [
        compute_percentile(roll_forwards[name].total_distribution, actual)
        for name, actual in zip(payment_totals["group"], payment_totals["actual"], strict=True)
    ]
    return {
        "actual_and_expected": payment_totals,
        "movements": _sum_origins(movements),
        "origin_actual_and_expected": payments,
        "origin_movements": movements,
    }


def tabulate_reserve_movements(
    reviews: LineReviews, previous: SavedReview, discount: Discount | None
) -> Frames:
    rows = {
        name: review.roll_forward.reserve_steps
        if review.roll_forward
        else compute_new_line_steps(review.line.selected, discount)
        for name, review in reviews.items()
    }
    for name, line in previous.lines.items():
        if name not in reviews:
            rows[name] = compute_removed_line_steps(line, previous.discount)
    frame = pd.DataFrame([{"group": name, **steps} for name, steps in rows.items()])
    unused_columns = [name for name in ("unexplained", "removed") if not frame[name].any()]
    if discount is None and previous.discount is None:
        unused_columns += ["unwind", "rates"]
    return {"reserve_movements": frame.drop(columns=unused_columns)}


def tabulate_choices(config: ConfigTable) -> pd.DataFrame:
    """Return every key of `config` but those under `data`, each with the reason of its table."""
    return pd.DataFrame(_iter_choices(config), columns=["key", "value", "reason"])


def _iter_choices(table: ConfigTable, *, is_method: bool = False) -> Iterator[tuple[str, str, str]]:
    reason = table.get_text("reason")
    value_keys = [key for key in table if key not in (*_COLLECTION_KEYS, "risk", "data", "reason")]
    for key in value_keys:
        yield table.format_key(key), format_toml_value(table.get(key)), reason
    if not value_keys and table.path and (reason or is_method):
        yield table.path, "", reason
    for key in table:
        if key == "risk":
            yield from _iter_choices(table.get_table(key))
        elif key in _COLLECTION_KEYS:
            collection = table.get_table(key)
            for name in collection:
                if collection.get(name) is False:
                    yield collection.format_key(name), "false", ""
                else:
                    yield from _iter_choices(collection.get_table(name), is_method=key == "methods")


def _stack_lines(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    nonempty = {name: frame for name, frame in frames.items() if len(frame)} or frames
    return pd.concat(nonempty, names=["group"]).reset_index("group").reset_index(drop=True).infer_objects()


def _sum_origins(frame: pd.DataFrame) -> pd.DataFrame:
    groups = frame.drop(columns="origin").groupby("group", sort=False)
    return groups.agg(lambda column: column.sum(skipna=False)).reset_index()


def _order_columns(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[[name for name in COLUMN_ORDER if name in frame]]
