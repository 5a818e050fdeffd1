"""The assignment of columns to the roles of a schema."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity, deduplicate_findings
from claimcast.core.formatting import format_list, quote_value
from claimcast.core.messages import column_option
from claimcast.inputs.parsing.names import compact_name, matches_name, mentions_total
from claimcast.inputs.schemas import Schema
from claimcast.inputs.table import Column, Table, combine_codes

type Agreement = Callable[[Column, Column], bool]


def have_same_cells(first: Column, second: Column) -> bool:
    (first_codes, first_texts), (second_codes, second_texts) = first.distinct, second.distinct
    return bool(np.array_equal(first_codes, second_codes) and first_texts.equals(second_texts))


def have_same_partition(first: Column, second: Column) -> bool:
    """Return whether two columns group the rows alike, as a name and its code do."""
    return bool(np.array_equal(combine_codes([first.distinct[0]]), combine_codes([second.distinct[0]])))


def find_named_columns(table: Table, name: str) -> list[Column]:
    """Return the columns that the user's `name` matches: exactly, as #3 for the third, or when compacted."""
    compact = compact_name(name)
    return (
        [column for column in table.columns if column.name == name]
        or [column for column in table.columns if f"#{column.index + 1}" == name]
        or [column for column in table.columns if compact and compact_name(column.name) == compact]
    )


def format_column_titles(columns: Sequence[Column], noun: str = "column") -> str:
    titles = format_list(column.title for column in columns)
    return f"{noun}s {titles}" if len(columns) > 1 else f"{noun} {titles}"


class Roles:
    """The candidate columns of each role: those in the `columns` option, or else those with a matching name.

    The option for a role in `shared` may be meant for a second file, so its column need not exist.

    Attributes:
        explicit: The columns that the user assigned to each role.
        candidates: The columns that could fill each role.
        assigned: The columns that fill each role that has been resolved.
    """

    def __init__(self, table: Table, schema: Schema, shared: Collection[str] = ()) -> None:
        self.table = table
        self.assigned: dict[str, list[Column]] = {}
        self.explicit: dict[str, list[Column]] = {}
        for role, names in (table.options.get("columns") or {}).items():
            columns = [self._find_explicit_column(role, name, role in shared) for name in names or ()]
            if None not in columns:
                self.explicit[role] = [column for column in columns if column]
        self.candidates = dict(self.explicit)
        self._match_names({role: patterns.primary for role, patterns in schema.vocabulary.items()})
        self._match_names({role: patterns.fallback for role, patterns in schema.vocabulary.items()})

    def _match_names(self, patterns_by_role: dict[str, str]) -> None:
        claimed = set(self.get_candidates(*self.candidates))
        available = [column for column in self.table.columns if column not in claimed]
        for role, pattern in patterns_by_role.items():
            if role not in self.explicit and not self.has_candidate(role):
                matches = [column for column in available if matches_name(column.name, pattern)]
                matches = [column for column in matches if not column.blank.all()] or matches
                self.candidates[role] = sorted(matches, key=lambda column: _rank_column(column, role))

    def _find_explicit_column(self, role: str, name: str, is_shared: bool) -> Column | None:
        matches = find_named_columns(self.table, name)
        if not matches and not is_shared:
            raise InputError(
                t"{column_option(role, name)}: there is no such column. {self._describe_columns()}"
            )
        return self._select_column(role, matches, have_same_cells)

    def _describe_columns(self) -> str:
        titles = [column.title for column in self.table.columns if column not in (self.table.melted or ())]
        return f"{self.table.subject} has the columns {format_list(titles, 25)}."

    def _select_column(self, role: str, columns: Sequence[Column], agree: Agreement) -> Column | None:
        if not columns:
            return None
        first, *others = columns
        if not all(have_same_cells(first, other) or agree(first, other) for other in others):
            raise InputError(
                t"The {format_column_titles(columns)} could each be the {role}, and they disagree. "
                t"Choose one, as in {column_option(role, self.get_selector(first))}."
            )
        return first

    def get_selector(self, column: Column) -> str:
        """Return the text that selects `column` in an option: its name if that is unique, or else #3."""
        is_unique = column.name and sum(other.name == column.name for other in self.table.columns) == 1
        return column.name if is_unique else f"#{column.index + 1}"

    def has_candidate(self, role: str) -> bool:
        return bool(self.candidates.get(role))

    def get_candidates(self, *roles: str) -> list[Column]:
        return [column for role in roles for column in self.candidates.get(role, [])]

    def find_column(self, role: str, agree: Agreement = have_same_cells) -> Column | None:
        """Assign and return the column of `role`, if it has one. Several candidates must `agree`."""
        if len(self.explicit.get(role, ())) > 1:
            raise InputError(t"The role {role} takes one column. Give {column_option(role)} once.")
        column = self._select_column(role, self.get_candidates(role), agree)
        if column:
            self.assigned[role] = [column]
        return column

    def find_optional_column(self, role: str, agree: Agreement = have_same_cells) -> Column | None:
        """Like `find_column`, but an empty column counts as absent."""
        if all(column.blank.all() for column in self.get_candidates(role)):
            return None
        return self.find_column(role, agree)

    def require_column(self, role: str, agree: Agreement = have_same_cells) -> Column:
        """Like `find_column`, but raise if `role` has no column."""
        if column := self.find_column(role, agree):
            return column
        raise InputError(
            t"No column was found for {role}. {self._describe_columns()} Name it with {column_option(role)}."
        )

    def find_label_columns(self, role: str) -> list[Column]:
        """Assign and return the columns of a label, which the user may compose of several."""
        if self.explicit.get(role):
            self.assigned[role] = self.explicit[role]
        else:
            self.find_optional_column(role, have_same_partition)
        return self.assigned.get(role, [])

    def get_unassigned_columns(self) -> list[Column]:
        """Return the non-empty columns that have no role yet."""
        assigned = {column for columns in self.assigned.values() for column in columns}
        assigned.update(self.table.melted or ())
        return [column for column in self.table.columns if column not in assigned and not column.blank.all()]

    def use_sole_unassigned_column(self, role: str) -> None:
        """Make the only unassigned column the candidate of `role`, if no name matches that role."""
        if not self.has_candidate(role) and len(columns := self.get_unassigned_columns()) == 1:
            self.candidates[role] = columns

    def build_findings(self, summary: str) -> tuple[Finding, ...]:
        """Return notes of the source, its `summary` and its columns, followed by the table's findings."""
        table = self.table
        source = f"{table.source} ({table.description})" if table.source else "a data frame"
        assignments = ", ".join(self._describe_role(role) for role in self.assigned)
        lines = [
            f"Read {source}, {'wide' if table.melted else 'long'}: {summary}.",
            f"Columns: {assignments}.",
        ]
        unassigned = self.get_unassigned_columns()
        if totals := [column for column in unassigned if mentions_total(column.name)]:
            lines.append(f"Left out the {format_column_titles(totals, 'totals column')}.")
        if others := [column for column in unassigned if column not in totals]:
            lines.append(f"Left out the {format_column_titles(others)}.")
        notes = [
            Finding("input-summary", line, severity=Severity.NOTE, location=table.locate()) for line in lines
        ]
        return deduplicate_findings([*notes, *table.findings])

    def _describe_role(self, role: str) -> str:
        columns = self.assigned[role]
        headers, cells = self.table.melted or (None, None)
        if columns[0] is headers:
            return f"{role} across the top"
        if columns[0] is cells:
            return f"{role} in the cells"
        titles = " and ".join(column.title for column in columns)
        return role if titles == quote_value(role) else f"{role} = {titles}"


def _rank_column(column: Column, role: str) -> tuple[bool, bool]:
    """Return a sort key that puts a column named as `role` first, and a column of codes last."""
    name = compact_name(column.name)
    return name != compact_name(role), bool(
        re.search("((?<!pa)id|code|no|nr|number|nummer|key|period)$", name)
    )
