"""Wide tables, whose column headers are ages or periods."""

import re
from collections.abc import Callable, Sequence

from claimcast.containers.periods import parse_periods
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.messages import column_option
from claimcast.inputs.parsing.amounts import is_numeric_text
from claimcast.inputs.parsing.labels import is_label
from claimcast.inputs.parsing.names import matches_name, mentions_total
from claimcast.inputs.parsing.roles import Roles
from claimcast.inputs.parsing.semantics import mentions_ratios
from claimcast.inputs.table import Column

_SUMMARY_NAMES = (
    "ult(?:imate)?|incurrentyear|sumofyears|latest|diagonal|reserves?|ibnr|average|mean|endstand|"
    "durchschnitt|mittelwert"
)
_MALFORMED_LABEL = r"(?i)#|\W*\d|(n/?a|nan|inf|null)$|.* \d+$"


def find_axis_columns(roles: Roles, is_age: Callable[[str], object]) -> list[Column]:
    """Return the columns whose header is a period, or an age according to `is_age`."""
    explicit = {column for columns in roles.explicit.values() for column in columns}
    columns = [column for column in roles.table.columns if column not in explicit]
    names = [column.name for column in columns]
    parses = zip(parse_periods(names, "dmy"), parse_periods(names, "mdy"), strict=True)
    return [
        column for column, periods in zip(columns, parses, strict=True) if any(periods) or is_age(column.name)
    ]


def find_row_label_column(roles: Roles, axis: Sequence[Column], role: str) -> Column:
    """Return the column left of `axis` that labels the rows, where no name matches `role`."""
    table = roles.table
    excluded = roles.get_candidates("group", "segment", "premium")
    leading = table.columns[: table.columns.index(axis[0])]
    candidates = [column for column in leading if column not in excluded and not column.blank.all()]
    matches = [
        column
        for column in candidates
        if any(re.search(r"\d", column.get_text(row)) for row in (0, len(table) // 2))
        and not re.fullmatch(r"R\d{4}", column.get_text(0))  # the row codes of a regulatory form
    ]
    if len(matches) != 1:  # the labels may have no digits, as in "one year later"
        labelled = [
            column for column in candidates if sum(map(is_label, column.distinct[1][:50].to_pylist())) > 1
        ]
        matches = labelled or matches
    if len(matches) == 2 and not matches[0].name:  # the row numbers that R and pandas write
        return matches[1]
    if len(matches) != 1:
        raise InputError(
            t"{table.subject} has ages or periods across the top, but no column is clearly the {role}. "
            t"Add it on the left, or name it with {column_option(role)}."
        )
    return matches[0]


def melt_columns(roles: Roles, axis: Sequence[Column], role: str) -> tuple[Column, Column]:
    """Melt the `axis` columns into rows, after checking that no adjacent numeric column belongs with them."""
    table = roles.table
    candidates = roles.get_candidates(*roles.candidates)
    first, last = table.columns.index(axis[0]), table.columns.index(axis[-1])
    for index, column in enumerate(table.columns):
        if column in axis or column in candidates or mentions_total(column.name) or index < first - 1:
            continue
        if not any(is_numeric_text(column.get_text(row)) for row in range(min(len(table), 1000))):
            continue
        if index > first and mentions_ratios(column.name):  # the summary lists every omitted column
            continue
        is_adjacent = index <= last + 1
        is_malformed = re.match(_MALFORMED_LABEL, column.name)
        if first < index < last or (is_malformed and is_adjacent) or (index < first and not column.name):
            raise InputError(
                f"{table.format_column(column)} holds numbers, but unlike its neighbours it is not headed by "
                "one age or period. Correct the header, or remove the column."
            )
        if is_adjacent and not matches_name(column.name, _SUMMARY_NAMES):
            message = (
                f"Column {column.title} holds numbers, and is left out. If they are data, correct its header."
            )
            table.add_finding(
                Finding("numeric-column-omitted", message, location=table.locate(column=column))
            )
    return table.melt_columns(axis, role)
