"""Rejection of rows with duplicate keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from claimcast.core.arrays import Bools, Ints
from claimcast.core.messages import Message, Option, Text, column_option, where_option
from claimcast.inputs.parsing.amounts import is_numeric_text
from claimcast.inputs.parsing.roles import Roles
from claimcast.inputs.table import Column, combine_codes, find_first_rows, mark_duplicates

_MAX_CANDIDATE_COLUMNS = 30


def reject_duplicates(
    roles: Roles, keys: Sequence[Any], column: Column, key_name: str, *, label_role: str = "", hint: Text = ""
) -> None:
    """Reject the rows that repeat `keys`, at their cell in `column`.

    If an unassigned column distinguishes them, the message proposes it for `label_role`. `hint` is one
    more fix.
    """
    table = roles.table
    is_duplicate = mark_duplicates(keys) & table.usable
    if not is_duplicate.any():
        return
    codes = combine_codes(keys)
    first_rows = find_first_rows(codes, np.ones(len(table), dtype=bool))
    fixes = _list_fixes(roles, codes, is_duplicate, label_role)
    advice = Message.join(", or ", [*fixes, hint] if hint else fixes)

    def describe_problem(position: int) -> Message:
        first_row = table.rows[first_rows[position]]
        original = "an earlier column" if first_row == table.rows[position] else f"row {first_row}"
        return Message(t"is there twice: it duplicates the {key_name} of {original}. {advice}.")

    if table.melted and table.melted[0] is not column:  # in a wide table, a header may be the duplicate
        is_same_row = table.rows[first_rows] == table.rows
        table.reject_cells(is_duplicate & is_same_row, table.melted[0], describe_problem)
    table.reject_cells(is_duplicate & table.usable, column, describe_problem)


def _list_fixes(roles: Roles, codes: Ints, is_duplicate: Bools, label_role: str) -> list[Text | Option]:
    products = roles.assigned.get("product", []) if label_role == "person" else []
    for column in [*products, *roles.get_unassigned_columns()[:_MAX_CANDIDATE_COLUMNS]]:
        column_codes, texts = column.distinct
        is_textual = column.is_text and not is_numeric_text(column.get_text(0))
        is_categorical = is_textual or len(texts) <= len(roles.table) / 3
        if not is_categorical or (mark_duplicates([codes, column_codes]) & is_duplicate).any():
            continue
        options = [where_option(roles.get_selector(column), column.get_text(0))]
        if label_role:
            label_columns = [*roles.assigned.get(label_role, []), column]
            options.insert(0, column_option(label_role, *map(roles.get_selector, label_columns)))
        return [Message(t"Column {column.title} tells them apart: give {options[0]}"), *options[1:]]
    return ["Remove one of them"]
