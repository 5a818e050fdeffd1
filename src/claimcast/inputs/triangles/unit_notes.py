"""Units that a separate sheet of notes states for the tables of a workbook."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from claimcast.core.errors import InputError
from claimcast.core.formatting import normalize_name, quote_value
from claimcast.core.messages import Option
from claimcast.inputs.detection.catalog import TableCatalog
from claimcast.inputs.parsing.units import Unit, infer_unit, is_unit_statement, parse_unit
from claimcast.inputs.sheet import Sheet
from claimcast.inputs.table import Table, match_regex
from claimcast.inputs.triangles.premium import mentions_premium

_MAX_NOTE_ROWS = 500
_SENTENCE_END = r"(?i)(?<!mio)(?<!tsd)(?<!mrd)(?<!mill)\.\s|[;\n]"
_CLAUSE_END = r"(?i),\s|\s(?:and|but|while|und|et)\s"
_QUOTED_AMOUNT = r"(?i)\b(?!1?[,.' ]?000)\d[\d.,]* ?(?:[mb]illion\w*|milliard\w*|mio|mrd|[mb]n|m|k)\b"
_FILLER = (
    r"\b(?:unless (?:otherwise \w+|\w+ otherwise)|notes?|the|is|and|for|on|sheets?|tabs?|triangles?|data|"
    r"claims|paid|shown|stated|given|reported|expressed|units|die|das|ist|sind|und|fur|blatt|zahlen|angegeben|"
    r"le|la|est|sont|et|pour|feuille|onglet|exprimee?s?)\b"
)
_ALL_SHEETS = r"\b(?:all|alle|tous)\b"


@dataclass(frozen=True)
class _UnitNote:
    """A sentence on the sheet `source_sheet` that mentions a unit."""

    source_sheet: str
    text: str
    unit: Unit
    sheet_names: Collection[str]
    """The sheets that `text` names."""
    is_clear: bool
    """Whether `text` only states the unit, of `sheet_names` or else of all sheets."""


def apply_unit_notes(catalog: TableCatalog, tables: Sequence[Table], sheet_names: Sequence[str]) -> None:
    """Add to the footnotes of `tables`, which are on `sheet_names`, the units that other sheets state."""
    other_sheets = catalog.list_unselected_sheets()
    candidates = [name for name in catalog.workbook.sheet_loaders if name not in other_sheets]
    notes = [note for name, sheet in other_sheets.items() for note in _parse_notes(name, sheet, candidates)]
    for table, sheet_name in zip(tables, sheet_names, strict=True):
        _apply_notes(table, sheet_name, notes)


def _apply_notes(table: Table, sheet_name: str, notes: Sequence[_UnitNote]) -> None:
    """A note that names `sheet_name` takes precedence over one that names no sheet."""
    table_unit = infer_unit([*(column.name for column in table.columns), *table.headings, *table.footnotes])
    specific_notes = [note for note in notes if sheet_name in note.sheet_names]
    relevant_notes = specific_notes or [note for note in notes if not note.sheet_names]
    clear_notes = [note for note in relevant_notes if note.is_clear]
    unit = infer_unit(str(note.unit) for note in clear_notes)
    for note in relevant_notes:
        if note.is_clear and specific_notes and note.unit.conflicts_with(table_unit):
            raise InputError(
                t"Sheet {quote_value(sheet_name)} states the unit {table_unit}, but sheet "
                t"{quote_value(note.source_sheet)} says {quote_value(note.text)}. Correct one of them, or "
                t"read one sheet at a time, as with {Option('sheet', sheet_name)}."
            )
        is_currency_only = note.is_clear and note.unit.scale == 1 and not specific_notes
        differs = note.unit.has_other_currency(unit) or (
            note.unit.scale != unit.scale and not is_currency_only
        )
        if not table_unit.is_stated and (differs or not clear_notes):
            raise InputError(
                t"Sheet {quote_value(note.source_sheet)} says {quote_value(note.text)}, which leaves the "
                t"unit of sheet {quote_value(sheet_name)} unclear. State each table's unit in a title above "
                t"it, or read one sheet at a time, as with {Option('sheet', sheet_name)}."
            )
    if clear_notes and not unit.conflicts_with(table_unit):
        table.add_note(f"Read the unit on sheet {quote_value(clear_notes[0].source_sheet)}.")
    if clear_notes:
        table.footnotes = [*table.footnotes, str(unit)]


def _parse_notes(source_sheet: str, sheet: Sheet, candidates: Sequence[str]) -> Iterator[_UnitNote]:
    """Yield the sentences of `sheet` that mention a unit. `candidates` are the sheets that they may name."""
    follows_sheet_name = False
    for row_text in _list_row_texts(sheet):
        for text in _split_statements(row_text):
            unit = parse_unit(re.sub(_QUOTED_AMOUNT, " ", text))
            names, remainder = _extract_sheet_names(text, candidates)
            if not unit.is_stated or (mentions_premium(text) and not re.search("(?i)claim|paid", text)):
                continue
            # `normalize_name` drops currency symbols, so the unit is appended in its standard form.
            is_clear = is_unit_statement(f"{re.sub(_FILLER, ' ', remainder)} {unit}")
            if follows_sheet_name and not names and not re.search(_ALL_SHEETS, remainder):
                is_clear = False  # the row above may be its heading
            names_currency = bool(names) and not re.search(r"\d", remainder)
            if is_clear or unit.scale > 1 or names_currency:
                # An unclear note may concern the sheets that it does not name, as with "except Fire".
                yield _UnitNote(source_sheet, text, unit, names if is_clear else (), is_clear)
        follows_sheet_name = normalize_name(row_text) in map(normalize_name, candidates)


def _list_row_texts(sheet: Sheet) -> list[str]:
    """Return the joined cells of each non-blank row, or nothing if `sheet` holds mostly numbers."""
    columns = [column.cells[:_MAX_NOTE_ROWS] for column in sheet.cells.columns]
    text_count = sum(int(match_regex(cells, r"\pL").sum()) for cells in columns)
    number_count = sum(int(match_regex(cells, r"^\PL*\d\PL*$").sum()) for cells in columns)
    if number_count > text_count:
        return []
    rows = zip(*(cells.to_pylist() for cells in columns), strict=True)
    return [" ".join(filter(None, row)) for row in rows if any(row)]


def _split_statements(text: str) -> Iterator[str]:
    """Yield the sentences of `text`. One with several units is split after each clause that has one."""
    for sentence in re.split(_SENTENCE_END, text):
        clauses = re.split(_CLAUSE_END, sentence)
        has_unit = [parse_unit(clause).is_stated for clause in clauses]
        if sum(has_unit) < 2 or not has_unit[-1]:
            yield sentence.strip()
            continue
        start = 0
        for stop, ends_statement in enumerate(has_unit, 1):
            if ends_statement:
                yield ", ".join(clauses[start:stop]).strip()
                start = stop


def _extract_sheet_names(text: str, candidates: Sequence[str]) -> tuple[list[str], str]:
    """Return the `candidates` that `text` names, and the normalized text without them."""
    names, remainder = [], normalize_name(text)
    for name in sorted(candidates, key=len, reverse=True):
        pattern = rf"\b{re.escape(normalize_name(name))}\b"
        if normalize_name(name) and re.search(pattern, remainder):
            names.append(name)
            remainder = re.sub(pattern, " ", remainder)
    return names, remainder
