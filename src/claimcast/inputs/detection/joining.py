"""Concatenation of the pieces of one table."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from claimcast.core.errors import InputError
from claimcast.core.findings import deduplicate_findings
from claimcast.core.formatting import format_list, quote_value
from claimcast.core.messages import Option
from claimcast.inputs.parsing.labels import is_label, parse_label
from claimcast.inputs.parsing.names import compact_name, infer_basis
from claimcast.inputs.parsing.semantics import describe_column
from claimcast.inputs.parsing.units import infer_unit
from claimcast.inputs.schemas import Vocabulary
from claimcast.inputs.table import Column, Table, combine_chunks, concatenate_masks, to_text_array

type Key = tuple[str, int]
"""A column's meaning or compact name, and the number of earlier columns with the same."""


def join_pieces(pieces: Sequence[Table], key_indexes: Sequence[int] | None, vocabulary: Vocabulary) -> Table:
    """Return `pieces` as one table. For a matrix, `key_indexes` has each piece's column of row labels."""
    _check_headings(pieces)
    table = replace(
        pieces[0],
        rows=np.concatenate([piece.rows for piece in pieces]),
        piece_codes=np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces]),
        piece_names=[piece.description for piece in pieces],
        description=format_list([piece.description for piece in pieces], 3),
        findings=list(deduplicate_findings(finding for piece in pieces for finding in piece.findings)),
        headings=_merge_headings(pieces),
    )
    columns = [_index_columns(piece, vocabulary) for piece in pieces]
    if key_indexes is None:
        keys = dict.fromkeys(key for by_key in columns for key in by_key)
        table.columns = [_concatenate_column(pieces, columns, key) for key in keys]
    else:
        _join_matrices(table, pieces, columns, key_indexes)
    table.add_note(
        t"Read {len(pieces)} pieces as one table. To read one alone, give {Option('sheet')} or "
        t"{Option('range')}."
    )
    return table


def _check_headings(pieces: Sequence[Table]) -> None:
    for first, second in combinations(pieces, 2):
        first_unit, second_unit = infer_unit(first.headings), infer_unit(second.headings)
        bases = {infer_basis(" ".join(piece.headings)) for piece in (first, second)}
        if first_unit.conflicts_with(second_unit):
            difference = f"in {first_unit} and the other in {second_unit}"
        elif bases >= {True, False}:
            difference = "cumulative and the other incremental"
        else:
            continue
        raise InputError(
            t"{first.subject} has two pieces of one table, in {first.description} and {second.description}, "
            t"but one is {difference}. Convert one, or read one alone with {Option('range')}."
        )


def _merge_headings(pieces: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(heading for piece in pieces for heading in piece.headings))


def _index_columns(table: Table, vocabulary: Vocabulary) -> dict[Key, Column]:
    """Return the columns by their meaning, or by their name if they have none or share it."""
    meanings = [describe_column(column.name, vocabulary) for column in table.columns]
    columns: dict[Key, Column] = {}
    for column, meaning in zip(table.columns, meanings, strict=True):
        name = meaning if meaning and meanings.count(meaning) == 1 else compact_name(column.name)
        columns[name, sum(other == name for other, _ in columns)] = column
    return columns


def _concatenate_column(pieces: Sequence[Table], columns: Sequence[dict[Key, Column]], key: Key) -> Column:
    """Return the cells of the column `key` in every piece, with blanks where a piece lacks it."""
    parts = [
        by_key.get(key) or Column("", to_text_array([""] * len(piece)))
        for piece, by_key in zip(pieces, columns, strict=True)
    ]
    first, sizes = next(by_key[key] for by_key in columns if key in by_key), [len(piece) for piece in pieces]
    return Column(
        first.name,
        pa.concat_arrays([combine_chunks(part.cells) for part in parts]),
        concatenate_masks([part.is_stored_number for part in parts], sizes),
        concatenate_masks([part.is_merged for part in parts], sizes),
        first.index,
    )


def _join_matrices(
    table: Table, pieces: Sequence[Table], columns: list[dict[Key, Column]], key_indexes: Sequence[int]
) -> None:
    """Give `table` the columns of all `pieces`, and one row for each row label."""
    label_key = ("#", 0)
    for position, key_index in enumerate(key_indexes):
        items = columns[position].items()
        columns[position] = {label_key if column.index == key_index else key: column for key, column in items}
    keys = list(dict.fromkeys(key for by_key in columns for key in by_key))
    stacked = {key: _concatenate_column(pieces, columns, key) for key in keys}
    axis = [key for key in keys if key != label_key and is_label(stacked[key].name)]
    leading = keys[: keys.index(axis[0])]
    identity = [stacked[key] for key in leading if all(key in by_key for by_key in columns)]
    # Equal labels within one piece stay apart, so that the parser rejects them.
    positions_by_row: dict[tuple[object, ...], list[int]] = {}
    occurrences: dict[tuple[object, ...], int] = {}
    for position, code in enumerate(np.asarray(table.piece_codes).tolist()):
        labels = tuple(column.get_text(position) for column in identity)
        occurrence = occurrences[code, labels] = occurrences.get((code, labels), 0) + 1
        positions_by_row.setdefault((labels, occurrence), []).append(position)
    axis.sort(key=lambda key: parse_label(stacked[key].name) or ())
    trailing = [key for key in keys if key not in leading and key not in axis]
    merged = [
        _merge_rows(table, stacked[key], list(positions_by_row.values()), is_amount=key in axis)
        for key in (*leading, *axis, *trailing)
    ]
    table.columns = []
    table.take_rows(np.array([positions[0] for positions in positions_by_row.values()]))
    table.columns = merged


def _merge_rows(table: Table, column: Column, rows: list[list[int]], *, is_amount: bool) -> Column:
    """Return the first non-blank cell of `column` among the positions of each of `rows`."""
    selected = []
    for positions in rows:
        first, *others = [position for position in positions if not column.blank[position]] or positions[:1]
        for other in others if is_amount else ():
            if column.get_text(other) != column.get_text(first):
                raise InputError(
                    t"{table.format_location(other, column)}: {quote_value(column.get_text(other))} differs "
                    t"from the same cell in row {table.rows[first]} of another piece of the table. Correct "
                    t"it, or read one piece alone with {Option('range')}."
                )
        selected.append(first)
    merged = column.take(np.array(selected))
    merged.locations = np.array([table.format_location(position, column) for position in selected], object)
    return merged
