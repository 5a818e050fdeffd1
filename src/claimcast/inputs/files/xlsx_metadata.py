"""The parts of an xlsx file that calamine does not expose, read with the standard library's XML parser.

These are named ranges, the date system, hidden rows and columns, formulas without a stored value, and the
size of a sheet, which must be checked before calamine allocates its whole rectangle. A few cells far from
the others would enlarge that rectangle, so calamine gets a copy of the file without them.
"""

import io
import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from xml.etree import ElementTree
from xml.parsers import expat
from zipfile import ZipFile

from xlsxwriter.utility import xl_cell_to_rowcol

from claimcast.inputs import limits
from claimcast.inputs.sheet import NamedArea, parse_area

WORKBOOK_PART = "xl/workbook.xml"

_TRUE_VALUES = ("1", "true")
_BLOCK_BYTES = 1 << 20
_MAX_STRAY_CELLS = 10
_MIN_STRAY_ROW_GAP = 5_000
_MIN_STRAY_COLUMN_GAP = 500
_MIN_SPARSE_CELLS = 100_000  # a smaller rectangle is read quickly, however empty it is
_MAX_SPARSE_VALUES = 200_000
_MAX_SPARSE_DENSITY = 0.05


@dataclass
class SheetMetadata:
    uncalculated: dict[tuple[int, int], str] = field(default_factory=dict)
    """The formulas without a stored value, by zero-based row and column."""
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    stray_cells: list[str] = field(default_factory=list)
    """The references of a few cells far from all others."""
    content_without_strays: bytes = b""
    """The whole file without `stray_cells`, if there are any."""


class XlsxMetadata:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._root = ElementTree.fromstring(archive.read(WORKBOOK_PART))
        targets = self._read_relationships(WORKBOOK_PART)
        self._sheet_parts = {}
        for sheet in self._root.iterfind("{*}sheets/{*}sheet"):
            relationship_id = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            self._sheet_parts[sheet.attrib["name"]] = targets[relationship_id]

    @property
    def epoch(self) -> int:
        return 1904 if self._has_flag("workbookPr", "date1904") else 1900

    def read_named_areas(self) -> Iterator[NamedArea]:
        for element in self._root.iterfind(".//{*}definedName"):
            name = element.get("name", "")
            quoted_sheet, _, reference = (element.text or "").rpartition("!")
            sheet_name = quoted_sheet.removeprefix("'").removesuffix("'").replace("''", "'")
            area = parse_area(reference)
            if area and sheet_name in self._sheet_parts and not name.startswith("_xl"):
                yield NamedArea(name, sheet_name, area)
        for sheet_name, part in self._sheet_parts.items():
            for target in self._read_relationships(part).values():
                if "/tables/" in target and target in self._archive.namelist():
                    element = ElementTree.fromstring(self._archive.read(target))
                    if area := parse_area(element.get("ref", "")):
                        yield NamedArea(element.get("displayName", ""), sheet_name, area)

    def scan_sheet(self, name: str, subject: str) -> SheetMetadata:
        """Stream the sheet `name`. Raise an error about `subject` as soon as it exceeds the size limit."""
        scanner = _SheetScanner()
        with self._archive.open(self._sheet_parts[name]) as file:
            while block := file.read(_BLOCK_BYTES):
                scanner.parser.Parse(block)
                if scanner.value_count > _MAX_SPARSE_VALUES:
                    _check_cell_count(subject, scanner.count_cells())
        scanner.parser.Parse(b"", True)
        cell_count = scanner.count_cells()
        is_sparse = scanner.value_count <= min(_MAX_SPARSE_VALUES, _MAX_SPARSE_DENSITY * cell_count)
        if is_sparse and cell_count > _MIN_SPARSE_CELLS:
            cell_count = self._remove_stray_cells(name, scanner.metadata) or cell_count
        _check_cell_count(subject, cell_count)
        # Some libraries store 0 for every formula, and ask Excel to calculate on opening.
        if self._has_flag("calcPr", "fullCalcOnLoad") and not scanner.has_nonzero_result:
            scanner.metadata.uncalculated |= scanner.zero_formulas
        for reference in scanner.metadata.stray_cells:
            scanner.metadata.uncalculated.pop(xl_cell_to_rowcol(reference), None)
        return scanner.metadata

    def _remove_stray_cells(self, name: str, metadata: SheetMetadata) -> int | None:
        """Record the stray cells of sheet `name` in `metadata`, and return the remaining rectangle's size."""
        part = self._sheet_parts[name]
        root = ElementTree.fromstring(self._archive.read(part))
        cells = [(row, cell) for row in root.iterfind("{*}sheetData/{*}row") for cell in row if len(cell)]
        if not cells or not all(cell.get("r") for _, cell in cells):
            return None
        rows, columns = zip(*(xl_cell_to_rowcol(cell.attrib["r"]) for _, cell in cells), strict=True)
        last_row = _find_end_before_gap(rows, _MIN_STRAY_ROW_GAP)
        last_column = _find_end_before_gap(columns, _MIN_STRAY_COLUMN_GAP)
        strays = [
            elements
            for elements, row, column in zip(cells, rows, columns, strict=True)
            if row > last_row or column > last_column
        ]
        if not strays or len(strays) > min(_MAX_STRAY_CELLS, len(cells) / 4):
            return None
        for row_element, cell in strays:
            row_element.remove(cell)
            metadata.stray_cells.append(cell.attrib["r"])
        for dimension in root.findall("{*}dimension"):
            root.remove(dimension)
        buffer = io.BytesIO()
        with ZipFile(buffer, "w") as copy:
            for member in self._archive.namelist():
                copy.writestr(
                    member, ElementTree.tostring(root) if member == part else self._archive.read(member)
                )
        metadata.content_without_strays = buffer.getvalue()
        return (last_row + 1) * (last_column + 1)

    def _has_flag(self, tag: str, attribute: str) -> bool:
        return any(
            element.get(attribute) in _TRUE_VALUES for element in self._root.iterfind(f".//{{*}}{tag}")
        )

    def _read_relationships(self, part: str) -> dict[str, str]:
        """Return the parts that `part` refers to, by relationship id."""
        directory, name = posixpath.split(part)
        relationships_part = f"{directory}/_rels/{name}.rels"
        if relationships_part not in self._archive.namelist():
            return {}
        targets = {}
        for element in ElementTree.fromstring(self._archive.read(relationships_part)):
            target = posixpath.normpath(posixpath.join("/", directory, element.get("Target", "")))
            targets[element.get("Id", "")] = target.lstrip("/")
        return targets


def _check_cell_count(subject: str, cell_count: int) -> None:
    hint = "Clear any stray cell far from the table, or save it as CSV."
    limits.check_limit(subject, cell_count, limits.MAX_SHEET_CELLS, "cells up to its last one", hint)


def _find_end_before_gap(indexes: Sequence[int], min_gap: int) -> int:
    """Return the last of the sorted `indexes` that precedes a gap of `min_gap`, or else the largest."""
    ordered = sorted(set(indexes))
    return next((low for low, high in pairwise(ordered) if high - low >= min_gap), ordered[-1])


class _SheetScanner:
    """Expat handlers for a worksheet. The handlers of text and end tags are active only within a formula."""

    def __init__(self) -> None:
        self.metadata = SheetMetadata()
        self.zero_formulas: dict[tuple[int, int], str] = {}
        self.has_nonzero_result = False
        self.value_count = 0
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start_element
        self._row_number = self._height = 0
        # A cell may omit its reference, so a column is the letters of the last reference and an offset.
        self._letters, self._offset = "A", -1
        self._used_columns: set[tuple[str, int]] = set()
        self._cell_type, self._is_in_cell = "", False
        self._text: list[str] = []
        self._cell_texts: dict[str, str] = {}

    def count_cells(self) -> int:
        """Return the number of cells from A1 to the last row and column that have a value so far."""
        width = max((_parse_column(*column) + 1 for column in self._used_columns), default=0)
        return self._height * width

    def _start_element(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2] if ":" in name else name
        if tag == "c":
            self._is_in_cell = True
            self._cell_type = attributes.get("t", "")
            if reference := attributes.get("r"):
                self._letters, self._offset = reference.rstrip("0123456789"), 0
                self._row_number = int(reference[len(self._letters) :])
            else:
                self._offset += 1
        elif tag in ("v", "is", "f") and self._is_in_cell:
            self.value_count += 1
            self._used_columns.add((self._letters, self._offset))
            if self._row_number > self._height:
                self._height = self._row_number
            if tag == "f":
                self.parser.CharacterDataHandler = self._text.append
                self.parser.EndElementHandler = self._end_formula_element
        elif tag == "row":
            self._row_number = int(attributes.get("r", self._row_number + 1))
            self._letters, self._offset = "A", -1
            if attributes.get("hidden") in _TRUE_VALUES:
                self.metadata.hidden_rows.add(self._row_number)
        elif tag == "ext":  # an extension has elements named f that are not in a cell
            self._is_in_cell = False
        elif tag == "col" and attributes.get("hidden") in _TRUE_VALUES:
            last_column = min(int(attributes["max"]), limits.MAX_COLUMNS)
            self.metadata.hidden_columns.update(range(max(int(attributes["min"]) - 1, 0), last_column))

    def _end_formula_element(self, name: str) -> None:
        tag = name.rpartition(":")[2]
        self._cell_texts[tag] = "".join(self._text).strip()
        self._text.clear()
        if tag != "c":
            return
        self.parser.CharacterDataHandler = self.parser.EndElementHandler = None
        texts, self._cell_texts = self._cell_texts, {}
        value = texts.get("v")
        if value and value != "0":
            self.has_nonzero_result |= self._cell_type != "e"
            return
        cell = self._row_number - 1, _parse_column(self._letters, self._offset)
        if value:
            self.zero_formulas[cell] = f"={texts['f']}"
        elif self._cell_type not in ("str", "inlineStr"):  # a formula may evaluate to ""
            self.metadata.uncalculated[cell] = f"={texts['f']}"


def _parse_column(letters: str, offset: int) -> int:
    if not (letters.isascii() and letters.isalpha() and len(letters) <= 3):
        raise ValueError(f"{letters!r} is not a column reference")
    return xl_cell_to_rowcol(f"{letters.upper()}1")[1] + offset
