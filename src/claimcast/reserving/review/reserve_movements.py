"""The movement of a line's reserve, from the previous review's present value to the current one's.

Each step is the undiscounted amount, from the payments or the movement of the ultimates, plus its change
in the discount: the present value less the undiscounted amount.
"""

import numpy as np
import pandas as pd

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.projection import Projection
from claimcast.reserving.review.storage import SavedLine
from claimcast.reserving.risk.discounting import Discount, compute_discount_factors_at
from claimcast.reserving.risk.margins import compute_present_values

RESERVE_STEPS = (
    "opening", "payments", "unwind", "rates", "experience", "assumptions", "new_business", "unexplained",
    "removed", "closing",
)  # fmt: skip

type ReserveSteps = dict[str, float]


def compute_reserve_steps(
    previous: SavedLine,
    selected: Projection,
    reprojection: Projection | None,
    movements: pd.DataFrame,
    discounts: tuple[Discount | None, Discount | None],
) -> ReserveSteps:
    """Return the `RESERVE_STEPS`, of which the last is the sum of the others.

    Args:
        previous: The line in the previous review.
        selected: The current selection.
        reprojection: The previous configuration on the current data, or None if that fails.
        movements: The movements of the ultimates, with the origins of `selected` last.
        discounts: The previous and the current review's rates. All steps but `rates` use the previous.
    """
    previous_rates, current_rates = discounts
    future = selected.future
    is_retained = np.isin(previous.starts, future.triangle.timeline.starts)
    is_existing = np.isin(future.triangle.timeline.starts, previous.starts)
    opening_discounts = _compute_opening_discounts(previous, previous_rates)
    opening = previous.ultimate - previous.paid + opening_discounts

    expected_discount = 0.0
    if previous_rates is not None:
        dates = np.union1d(future.periods, previous.periods[previous.periods > future.periods.max(initial=0)])
        valuation = future.triangle.latest_valuation
        dates = np.append(valuation, dates[dates > valuation]).astype(np.int64)
        cumulative = previous.interpolate_payments(previous.get_earned_payments(), dates)
        expected_discount = _compute_discounts(cumulative[is_retained], dates, previous_rates).sum()

    selected_discounts = compute_present_values(selected, previous_rates) - selected.origin_reserves
    # The part of an existing origin that was earned since has the timing of that origin's reserve.
    new_amounts = movements["new_origin"].to_numpy()[-len(is_existing) :]
    new_shares = divide_or_default(new_amounts, selected.origin_reserves, 0).clip(0, 1)
    new_discounts = np.where(is_existing, new_shares, 1) * selected_discounts
    discount_change = selected_discounts.sum() - new_discounts.sum() - expected_discount

    totals = movements.drop(columns="origin").sum(skipna=False)
    steps = {name: totals[name] for name in ("experience", "assumptions", "unexplained")}
    if reprojection is None:
        steps["unexplained"] += discount_change
    else:
        reprojected = compute_present_values(reprojection, previous_rates) - reprojection.origin_reserves
        assumption_change = (selected_discounts - reprojected)[is_existing].sum()
        steps["assumptions"] += assumption_change
        steps["experience"] += discount_change - assumption_change
    closing = compute_present_values(selected, current_rates).sum()
    return _complete_steps(
        opening=opening.sum(),
        payments=previous.paid[is_retained].sum() - future.paid.sum(),
        unwind=expected_discount - opening_discounts[is_retained].sum(),
        rates=closing - compute_present_values(selected, previous_rates).sum(),
        new_business=totals["new_origin"] + new_discounts.sum(),
        removed=0 - opening[~is_retained].sum(),
        closing=closing,
        **steps,
    )


def compute_new_line_steps(selected: Projection, rates: Discount | None) -> ReserveSteps:
    """Return the `RESERVE_STEPS` of a line that the previous review lacked."""
    closing, paid = compute_present_values(selected, rates).sum(), selected.future.paid.sum()
    return _complete_steps(payments=-paid, new_business=paid + closing, closing=closing)


def compute_removed_line_steps(previous: SavedLine, rates: Discount | None) -> ReserveSteps:
    """Return the `RESERVE_STEPS` of a line that is no longer in the review, which had these `rates`."""
    opening = (previous.ultimate - previous.paid + _compute_opening_discounts(previous, rates)).sum()
    return _complete_steps(opening=opening, removed=-opening)


def _complete_steps(**amounts: float) -> ReserveSteps:
    return {name: float(amounts.get(name, 0)) for name in RESERVE_STEPS}


def _compute_opening_discounts(previous: SavedLine, rates: Discount | None) -> Floats:
    cumulative = np.c_[np.zeros(len(previous.paid)), previous.get_earned_payments()]
    return _compute_discounts(cumulative, np.append(previous.valuation, previous.periods), rates)


def _compute_discounts(cumulative: Floats, dates: Ints, rates: Discount | None) -> Floats:
    """Return by origin the discount at the first of `dates`, on `cumulative` payments: origins by `dates`."""
    payment_years = ((dates[:-1] + dates[1:]) / 2 - dates[0]) / 12
    return np.diff(cumulative) @ (compute_discount_factors_at(rates, payment_years) - 1)
