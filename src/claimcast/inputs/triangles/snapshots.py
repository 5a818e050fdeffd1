"""Summation of snapshots: single claims with their amounts to date at each valuation."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from claimcast.containers.timeline import format_period
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import InputError
from claimcast.core.formatting import pluralize, quote_value
from claimcast.core.messages import Message, Option
from claimcast.inputs import limits
from claimcast.inputs.parsing.duplicates import reject_duplicates
from claimcast.inputs.table import Column, combine_codes
from claimcast.inputs.triangles.cells import Cells

MIN_RENUMBERED_COUNT = 3
MIN_RENUMBERED_SHARE = 0.8
"""If this share of a valuation's claims is replaced by new ones, they are renumbered at any usual rate."""
MAX_AMBIGUOUS_SHARE = 0.001
"""The share of the amounts that may depend on which of one day's claims have a successor."""

_MIN_RATE_RATIO = 4
_MIN_PARTIAL_SHARE = 0.05


def sum_snapshots(cells: Cells, closed_values: Floats) -> Cells:
    """Return one row for each origin and valuation. `closed_values` apply once a row's claim has closed."""
    table, layout, coordinates, absent = cells.table, cells.layout, cells.coordinates, cells.options.absent
    claim_column = layout.claim or layout.origin  # without claim numbers, the claims of one day count as one
    claim_codes = combine_codes([cells.groups, coordinates.origins.starts, claim_column.distinct[0]])
    if layout.claim:
        table.reject_cells(claim_column.blank, claim_column, "names no claim. Fill it in, in every row.")
        keys = [claim_codes, coordinates.valuations]
        reject_duplicates(cells.roles, keys, claim_column, "claim and valuation", label_role="group")
    table.reject_cells(
        cells.included & np.isnan(cells.values),
        layout.value,
        "must hold the claim's amount. Write 0 for none.",
    )

    rows = np.flatnonzero(cells.observed)
    dates, date_index = np.unique(coordinates.valuations[rows], return_inverse=True)
    origin_index = combine_codes([cells.groups[rows], coordinates.origins.starts[rows]])
    origin_rows = rows[np.unique(origin_index, return_index=True)[1]]
    hint = Message(t"Choose a longer {Option('grain')}.")
    limits.check_limit(table.subject, len(origin_rows) * len(dates), limits.MAX_TRIANGLE_CELLS, "cells", hint)

    # From here on, the arrays have one entry for each claim and date, in that order.
    snapshots = (
        pd.DataFrame(
            {
                "origin": origin_index,
                "row": rows,
                "amount": cells.values[rows],
                "closed": np.nan_to_num(closed_values[rows]),
            }
        )
        .groupby([claim_codes[rows], date_index])
        .agg({"origin": "first", "row": "first", "amount": "sum", "closed": "sum"})
    )
    claims, date_index = (snapshots.index.get_level_values(level).to_numpy() for level in (0, 1))
    origin_index, rows, amounts, closed_amounts = (snapshots[name].to_numpy() for name in snapshots)
    groups = cells.groups[rows]
    is_valued = np.zeros((len(cells.group_names), len(dates)), dtype=bool)  # a group may have fewer dates
    is_valued[groups, date_index] = True
    has_later_row = np.r_[claims[1:] == claims[:-1], False]
    next_date_index = np.where(has_later_row, np.r_[date_index[1:], 0], len(dates))
    valuation_counts = is_valued.cumsum(axis=1)
    precedes_gap = valuation_counts[groups, next_date_index - 1] > valuation_counts[groups, date_index]
    precedes_gap &= (amounts != 0) | (closed_amounts != 0)
    if layout.claim and precedes_gap.any():
        transitions = pd.DataFrame(
            {
                "group": groups,
                "accident": layout.origin.distinct[0][rows],
                "valuation": valuation_counts[groups, date_index],
                "age": dates[date_index] - coordinates.origins.starts[rows],
                "amount": closed_amounts,
                "row": rows,
                "is_first": np.r_[True, ~has_later_row[:-1]],
                "is_last": ~has_later_row,
            }
        )
        precedes_gap &= ~_find_renumbered_claims(cells, claim_column, transitions)
    absent_count = len(np.unique(claims[precedes_gap]))
    if absent_count and absent is None:
        row, date = int(rows[precedes_gap][0]), int(dates[date_index[precedes_gap][0]])
        raise InputError(
            t"{table.format_location(row, claim_column)}: {quote_value(claim_column.get_text(row))} has no "
            t"row at the valuation after {format_period(date - 1, 1)}. In all, a later row is absent for "
            t"{pluralize(absent_count, 'claim')}. If they have closed, give {Option('absent', 'closed')} to "
            t"keep what they had paid. If their rows are missing, give {Option('absent', 'missing')}."
        )

    def sum_over_gaps(weights: ArrayLike) -> Floats:
        """Sum `weights` by origin over the dates between each snapshot and its claim's next one."""
        changes = np.zeros((len(origin_rows), len(dates) + 1))
        np.add.at(changes, (origin_index, date_index + 1), weights)
        np.subtract.at(changes, (origin_index, next_date_index), np.asarray(weights))
        return changes.cumsum(axis=1)[:, :-1]

    totals = np.zeros((len(origin_rows), len(dates)))
    np.add.at(totals, (origin_index, date_index), amounts)
    subject = pluralize(len(np.unique(claims)), "claim") if layout.claim else "single claims"
    table.add_note(f"Added up the snapshots of {subject}.")
    if absent_count:
        has_absent_claim = sum_over_gaps(precedes_gap) > 0
        if absent == "closed":
            totals += np.where(has_absent_claim, sum_over_gaps(np.where(precedes_gap, closed_amounts, 0)), 0)
        else:
            totals[has_absent_claim] = np.nan
        table.add_note(f"Read {pluralize(absent_count, 'absent claim')} as {absent}.")

    is_cell = is_valued[cells.groups[origin_rows]] & (dates > coordinates.origins.starts[origin_rows, None])
    cell_origins, cell_dates = np.nonzero(is_cell)
    source_rows = origin_rows[cell_origins]
    table.take_rows(source_rows)
    origins = replace(coordinates.origins, starts=coordinates.origins.starts[source_rows])
    return replace(
        cells,
        groups=cells.groups[source_rows],
        coordinates=replace(coordinates, origins=origins, ages=dates[cell_dates] - origins.starts),
        values=totals[is_cell],
        premium=None if cells.premium is None else cells.premium[source_rows],
        included=np.ones(len(source_rows), dtype=bool),
    )


def _find_renumbered_claims(cells: Cells, claim_column: Column, snapshots: pd.DataFrame) -> Bools:
    """Return the mask of the `snapshots` whose claim continues under another number.

    Such a claim disappears as a new one with the same accident date appears. A closed claim and a late report
    also coincide in that way, so a valuation must have far more of these pairs than the others at its ages.
    """
    day_keys, valuation_keys = ["group", "accident", "valuation"], ["group", "valuation"]
    entrants = snapshots[snapshots["is_first"]].assign(valuation=lambda frame: frame["valuation"] - 1)
    snapshots = snapshots.join(entrants.groupby(day_keys).size().rename("entrant_count"), on=day_keys)
    leavers = snapshots[snapshots["is_last"] & (snapshots["entrant_count"] > 0)]
    by_day = leavers.groupby(day_keys)
    snapshots["is_paired"] = (by_day.cumcount() < leavers["entrant_count"]).reindex(
        snapshots.index, fill_value=False
    )

    has_next = snapshots["valuation"] < snapshots.groupby("group")["valuation"].transform("max")
    snapshots = snapshots.assign(has_next=has_next)
    at_age, in_cell = (
        snapshots.groupby(keys)[["is_paired", "has_next"]].transform("sum")
        for keys in (["group", "age"], ["group", "age", "valuation"])
    )
    elsewhere = at_age - in_cell
    is_comparable = elsewhere["has_next"] > 0  # an age that no other valuation has is no evidence
    snapshots["rate"] = (elsewhere["is_paired"] / elsewhere["has_next"]).where(is_comparable, 0)
    snapshots["evidence"] = snapshots["is_paired"] & is_comparable
    by_valuation = snapshots.groupby(valuation_keys)
    sums = by_valuation[["is_paired", "evidence", "rate"]].transform("sum")
    paired_share = by_valuation["is_paired"].transform("mean")
    is_excess = sums["evidence"] > _MIN_RATE_RATIO * (sums["rate"] + np.sqrt(sums["rate"]))
    is_excess &= (sums["evidence"] >= MIN_RENUMBERED_COUNT) & (paired_share >= _MIN_PARTIAL_SHARE)
    is_general = snapshots["is_paired"] & (paired_share >= MIN_RENUMBERED_SHARE)
    is_general &= is_general.groupby(snapshots["group"]).transform("sum") >= MIN_RENUMBERED_COUNT
    is_renumbered = snapshots["is_paired"] & (is_excess | is_general)
    if not is_renumbered.any():
        return is_renumbered.to_numpy()

    amount_ranges = by_day["amount"].transform("max") - by_day["amount"].transform("min")
    has_closed_claim = by_day["amount"].transform("size") > leavers["entrant_count"]
    ambiguous_amounts = amount_ranges[has_closed_claim & is_renumbered[leavers.index]]
    if ambiguous_amounts.sum() > MAX_AMBIGUOUS_SHARE * snapshots["amount"][is_renumbered].abs().sum():
        row = int(snapshots["row"][ambiguous_amounts.idxmax()])
        raise InputError(
            f"{cells.table.format_location(row, claim_column)}: {quote_value(claim_column.get_text(row))} is "
            "one of many claims that seem to have new numbers at the next valuation. Others of its accident "
            "date have closed, so they cannot be matched. Give each claim one number in all its rows."
        )
    cells.table.add_note(
        f"Read {pluralize(int(is_renumbered.sum()), 'claim')} as renumbered, since new claims with the same "
        "accident dates replace them."
    )
    return is_renumbered.to_numpy()
