"""Selection among the tables of a source, by the options `sheet`, `table` and `range`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity
from claimcast.core.formatting import format_list, normalize_name, quote_value
from claimcast.core.messages import Message, Option, column_option
from claimcast.inputs.detection.detected_table import FULL_MATCH, NO_MATCH, DetectedTable
from claimcast.inputs.detection.header_row import PREVIEW_ROW_COUNT, HeaderSearch
from claimcast.inputs.detection.joining import join_pieces
from claimcast.inputs.detection.pieces import complete_fragment, group_pieces
from claimcast.inputs.detection.tables import SheetContents, detect_sheet_contents
from claimcast.inputs.parsing.semantics import infer_measure
from claimcast.inputs.schemas import TRIANGLE
from claimcast.inputs.sheet import Area, Sheet, Workbook, parse_area
from claimcast.inputs.table import Table

ALL = "all"

_MAX_TABLES_IN_MESSAGE = 20
_MAX_HEADING_ROWS = 5


class TableCatalog:
    """The tables of a workbook or a text file. Each sheet is loaded and searched on first use."""

    def __init__(self, workbook: Workbook, search: HeaderSearch) -> None:
        self.workbook, self.search = workbook, search
        self._subject = workbook.source or "The data frame"
        self._sheets: dict[str, Sheet] = {}
        self._contents: dict[str, SheetContents] = {}
        self._selected: list[DetectedTable] = []
        self._has_inferred_sheet = False
        self._joined: dict[tuple[DetectedTable, ...], list[DetectedTable]] = {}
        self._wholes: dict[tuple[DetectedTable, ...], DetectedTable] = {}
        self._fragments: dict[DetectedTable, DetectedTable] = {}

    def select_tables(self, options: Mapping[str, Any]) -> list[DetectedTable]:
        """Return the tables that `sheet`, `table` and `range` select. Each must leave a single match."""
        sheet_option, titles, ranges = (
            options.get("sheet"),
            options.get("table") or [],
            options.get("range") or [],
        )
        sheets = self._resolve_sheets(sheet_option)
        scopes = [sheets] if sheet_option is None else [[sheet] for sheet in sheets]
        selected = [self._select_range(reference, scope) for reference in ranges for scope in scopes]
        for title in titles:
            selected += self._select_title(title, sheets, scopes)
        if not (titles or ranges):
            is_expanded = len(sheets) > len(sheet_option or sheets)  # "all" skips a cover sheet
            best_overall = self._find_best_tables(sheets)
            for scope in scopes:
                if is_expanded:
                    matches = [table for table in best_overall if table.sheet_name in scope]
                else:
                    matches = self._find_best_tables(scope, sheets)
                if matches:
                    selected.append(self._require_single(matches))
            self._has_inferred_sheet |= sheet_option is None
        if not selected:
            raise InputError(f"{self._subject} is empty.")
        self._selected += [piece for table in selected for piece in (table, *table.pieces)]
        return list(dict.fromkeys(selected))

    def select_related_tables(self, is_related: Callable[[str], bool]) -> list[DetectedTable]:
        """Select the remaining blocks of numbers whose sheet, title or header satisfies `is_related`.

        A sheet that has not been loaded is searched only if its name satisfies `is_related`.
        """
        matches = []
        for name in self._resolve_sheets(None):
            if name not in self._contents and not is_related(name):
                continue
            tables, other_blocks = self._get_contents(name)
            for table in (*tables, *other_blocks):
                is_small = min(len(table.rows), len(table.columns)) < 2
                if is_small or table.score == FULL_MATCH or self._is_selected(table):
                    continue
                texts = [text for row in table.preview_rows()[:_MAX_HEADING_ROWS] for text in row.values()]
                if any(map(is_related, (name, *table.titles, *texts))):
                    matches.append(table)
        self._selected += matches
        return matches

    def list_omitted_tables(self) -> list[DetectedTable]:
        """Return the tables on the loaded sheets that match the schema, but are not selected."""
        tables = (table for content in self._contents.values() for table in content.tables)
        return [table for table in tables if table.score == FULL_MATCH and not self._is_selected(table)]

    def list_unselected_sheets(self) -> dict[str, Sheet]:
        """Load the visible sheets that have no selected table, and none that matches the schema."""
        selected_names = {table.sheet_name for table in self._selected}
        return {
            name: self._sheets[name]
            for name in self._resolve_sheets(None)
            if name not in selected_names
            and all(table.score != FULL_MATCH for table in self._get_contents(name).tables)
        }

    def _is_selected(self, table: DetectedTable) -> bool:
        return any(
            other.sheet is table.sheet and other.area.intersects(table.area) for other in self._selected
        )

    def extract_table(self, detected: DetectedTable) -> Table:
        """Return the cells of `detected`, with notes of what else its sheet and its workbook contain."""
        if detected.error:
            raise InputError(detected.error)
        if detected.pieces:
            key_indexes = [piece.key_index for piece in detected.pieces] if detected.is_matrix else None
            pieces = [self.extract_table(piece) for piece in detected.pieces]
            return join_pieces(pieces, key_indexes, self.search.schema.vocabulary)
        table = detected.extract_table(self.search)
        tables, other_blocks = self._get_contents(detected.sheet_name)
        selected_areas = [other.area for other in self._selected if other.sheet is detected.sheet]
        omitted = [
            block for block in (*tables, *other_blocks) if not any(map(block.area.intersects, selected_areas))
        ]
        if omitted:
            table.add_note(
                f"Left out beside the table: {format_list(sorted(omitted, key=lambda block: block.area))}."
            )
        if not detected.sheet_name and "sheet" in self.search.options:
            table.add_note(t"{self._subject} is not a workbook, so {Option('sheet')} does not apply to it.")
        if self._has_inferred_sheet or ALL in (self.search.options.get("sheet") or ()):
            self._report_omitted_sheets(table)
        return table

    def find_by_title(
        self, title: str, sheets: Sequence[str] | None = None, context: Sequence[str] | None = None
    ) -> list[DetectedTable]:
        """Return the tables with `title` as their name in Excel or their title, or else with its terms."""
        sheets = self._resolve_sheets(None) if sheets is None else sheets
        if named := self._find_named_areas(title, sheets):
            return named
        query = normalize_name(title)

        def contains_query(*texts: str) -> bool:
            return set(query.split()) <= set(normalize_name(" ".join(texts)).split())

        tables = self._list_tables(sheets, context)
        plausible = [table for table in tables if table.score != NO_MATCH]
        searches: list[tuple[list[DetectedTable], Callable[[DetectedTable], bool]]] = [
            (tables, lambda table: query in map(normalize_name, (*table.titles, *table.rival_titles))),
            (plausible, lambda table: query == normalize_name(table.sheet_name)),
            (plausible, lambda table: contains_query(table.title)),
            (plausible, lambda table: contains_query(*table.titles, *table.rival_titles, table.sheet_name)),
        ]
        for candidates, predicate in searches:
            if query and (matches := list(filter(predicate, candidates))):
                return _keep_best_score(matches)
        return []

    def has_column(self, name: str, options: Mapping[str, Any]) -> bool:
        """Return whether `name` heads a column of a table that `options` could select."""
        for table in self._find_best_tables(self._resolve_sheets(options.get("sheet"))):
            cells = table.sheet.cells
            columns = [cells.columns[position] for position in table.columns[table.label_column_count :]]
            for row in table.rows[:PREVIEW_ROW_COUNT].tolist():
                if table.header_row in (None, cells.rows[row]):
                    texts = [text for column in columns if (text := column.get_text(row))]
                    if len(texts) > 1 and normalize_name(name) in map(normalize_name, texts):
                        return True
        return False

    def _report_omitted_sheets(self, table: Table) -> None:
        selected_sheets = {selected.sheet_name for selected in self._selected}
        names = [name for name in self.workbook.sheet_loaders if name not in selected_sheets]
        if names:
            labels = format_list(map(quote_value, names))
            table.add_note(f"Left out the hidden sheets and those without such a table: {labels}.")
        for name in names:
            if name not in self.workbook.hidden_sheets and any(
                map(_is_unrecognized_data, self._list_tables([name]))
            ):
                message = Message(
                    t"Sheet {quote_value(name)} holds numbers too. "
                    t"To read it instead, give {Option('sheet', name)}."
                )
                table.add_finding(Finding("sheet-omitted", message))

    def _resolve_sheets(self, requested: Sequence[str] | None) -> list[str]:
        names = list(self.workbook.sheet_loaders)
        visible = [name for name in names if name not in self.workbook.hidden_sheets]
        if requested is None or names == [""]:
            return visible
        result = []
        for request in requested:
            matches = [name for name in names if name.strip().casefold() == request.strip().casefold()]
            if matches:
                result.append(request if request in matches else matches[0])
            elif request.casefold() == ALL:
                result += visible
            else:
                raise InputError(
                    t"{self._subject} has no sheet {quote_value(request)}. Give {Option('sheet')} one of: "
                    t"{_format_names(names)}."
                )
        return list(dict.fromkeys(result))

    def _get_contents(self, sheet_name: str) -> SheetContents:
        if sheet_name not in self._contents:
            sheet = self._sheets[sheet_name] = self.workbook.sheet_loaders[sheet_name]()
            contents = self._contents[sheet_name] = detect_sheet_contents(sheet, self.search)
            named_areas = [named for named in self.workbook.named_areas if named.sheet_name == sheet_name]
            for table in (*contents.tables, *contents.other_blocks):
                table.sheet_name = sheet_name
                table.excel_names = [
                    named.name for named in named_areas if _is_same_table(named.area, table.area)
                ]
        return self._contents[sheet_name]

    def _list_tables(
        self, sheets: Sequence[str], context: Sequence[str] | None = None
    ) -> list[DetectedTable]:
        """Return the tables that start on `sheets`, with their pieces on the sheets `context`."""
        contents = [self._get_contents(sheet) for sheet in context or sheets]
        key = tuple(table for content in contents for table in content.tables)
        if key not in self._joined:
            self._joined[key] = self._join_tables(contents)
        return [table for table in self._joined[key] if table.sheet_name in sheets]

    def _join_tables(self, contents: Sequence[SheetContents]) -> list[DetectedTable]:
        """Return the tables of `contents`, with a header for each that lacks one, and their pieces joined."""
        # The header of the nearest earlier table is tried first, and then those of the later ones.
        candidates = [table for content in contents for table in content.tables if table.score == FULL_MATCH]
        tables: list[DetectedTable] = []
        for content in contents:
            for block in sorted((*content.tables, *content.other_blocks), key=lambda table: table.area):
                if fragment := complete_fragment(block, candidates, self.search):
                    tables.append(self._fragments.setdefault(block, fragment))
                elif block in content.tables:
                    tables.append(block)
                    if block.score == FULL_MATCH:
                        candidates.remove(block)
                        candidates.insert(0, block)
        return [self._build_whole(tuple(pieces)) for pieces in group_pieces(tables, self.search)]

    def _build_whole(self, pieces: tuple[DetectedTable, ...]) -> DetectedTable:
        if len(pieces) == 1:
            return pieces[0]
        whole = replace(pieces[0], pieces=pieces, score=max(piece.score for piece in pieces))
        return self._wholes.setdefault(pieces, whole)

    def _find_best_tables(
        self, sheets: Sequence[str], context: Sequence[str] | None = None
    ) -> list[DetectedTable]:
        """Return the tables with the highest score, among those that no other role has selected."""
        tables = self._list_tables(sheets, context)
        return _keep_best_score([table for table in tables if table not in self._selected] or tables)

    def _find_named_areas(self, name: str, sheets: Sequence[str]) -> list[DetectedTable]:
        return [
            self._select_area(named.sheet_name, named.area, named.name)
            for named in self.workbook.named_areas
            if named.sheet_name in sheets and named.name.casefold() == name.casefold()
        ]

    def _select_title(self, title: str, sheets: list[str], scopes: list[list[str]]) -> list[DetectedTable]:
        if title.casefold() == ALL and not self.find_by_title(title, sheets):
            return self._find_best_tables(sheets)
        matches_by_scope = [self.find_by_title(title, scope, sheets) for scope in scopes]
        if not any(matches_by_scope):
            choices = self._describe_choices(self._find_best_tables(sheets))
            raise InputError(t"{self._subject} has no table {quote_value(title)}. {choices}")
        return [self._require_single(matches, title) for matches in matches_by_scope if matches]

    def _select_range(self, reference: str, sheets: Sequence[str]) -> DetectedTable:
        sheet_name, _, cells = reference.rpartition("!")
        area = parse_area(cells)
        if area is None:
            if named := self._find_named_areas(reference, sheets):
                return self._require_single(named, reference)
            raise InputError(
                t"{Option('range')} is {quote_value(reference)}. Give the table's cells, as in B5:L15, or "
                t"their name in Excel."
            )
        if sheet_name:
            sheets = self._resolve_sheets([sheet_name.strip("'")])
        elif len(sheets) > 1:
            sheets = list(dict.fromkeys(table.sheet_name for table in self._find_best_tables(sheets)))
        if len(sheets) != 1:
            raise InputError(
                t"{self._subject} has the sheets {_format_names(list(self.workbook.sheet_loaders))}. "
                t"Say which holds {cells} with {Option('sheet')}."
            )
        return self._select_area(sheets[0], area)

    def _select_area(self, sheet_name: str, area: Area, excel_name: str = "") -> DetectedTable:
        """Return the cells of `area`. If they are only a matrix's amounts, include its header and labels."""
        tables = self._get_contents(sheet_name).tables
        overlapping = [table for table in tables if table.area.intersects(area)]
        sheet = self._sheets[sheet_name]
        table = DetectedTable.from_area(sheet, area)
        if all(sheet.cells.columns[position].blank[table.rows].all() for position in table.columns):
            choices = self._describe_choices(self._find_best_tables([sheet_name]))
            raise InputError(t"{self._subject} has nothing in {area}. {choices}")
        if len(overlapping) == 1:
            (outer,) = overlapping
            if outer.header_row is None:
                table.titles, table.footnotes = outer.titles, outer.footnotes
            else:
                table = _crop_matrix(outer, table)
        excel_names = [excel_name] if excel_name else table.excel_names
        return replace(table, sheet_name=sheet_name, excel_names=excel_names, score=FULL_MATCH, error=None)

    def _require_single(self, tables: list[DetectedTable], title: str = "") -> DetectedTable:
        if errors := [table.error for table in tables if table.rival_titles and table.error]:
            raise InputError(errors[0])
        if len(tables) > 1:
            qualifier = f" called {quote_value(title)}" if title else ""
            raise InputError(
                t"{self._subject} has several tables{qualifier}. {self._describe_choices(tables)}"
            )
        return tables[0]

    def _describe_choices(self, tables: list[DetectedTable]) -> Message:
        """Return a list of `tables`, and the options that select one or all of them."""
        if not tables:
            return Message("It holds no table.")
        sheets, first = list(dict.fromkeys(table.sheet_name for table in tables)), tables[0]
        if len(sheets) == len(tables) > 1:
            selector, names = "sheet", sheets
            message = Message(
                t"They are on the sheets {_format_names(sheets)}. "
                t"Choose one with {Option('sheet', sheets[0])}"
            )
        else:
            selector, names = "table", [table.title for table in tables]
            labels = [
                f"{table} on sheet {quote_value(table.sheet_name)}" if len(sheets) > 1 else table
                for table in tables
            ]
            options = [] if first.pieces and first.title else [Option("range", str(first.area))]
            if first.title and ((names.count(first.title) == 1 and not first.error) or not options):
                options.insert(0, Option("table", first.title))
            message = Message(
                t"The tables: {format_list(labels, _MAX_TABLES_IN_MESSAGE)}. "
                t"Choose one with {Message.join(' or ', options)}"
            )
            if len(sheets) > 1:
                message = Message(t"{message}, and {Option('sheet', first.sheet_name)}")
        if len(tables) > 1 and self.search.schema.is_stackable:
            return Message(t"{message}, or read them together with {Option(selector, ALL)}.")
        if len(tables) == 1 or self.search.schema is not TRIANGLE:
            return message + "."
        names_by_measure: dict[str, str] = {infer_measure([name]): name for name in names}
        role = next((role for role in ("incurred", "case") if role in names_by_measure), None)
        if len(tables) == 2 and role and "paid" in names_by_measure:
            return Message(t"{message}, or read both with {column_option(role, names_by_measure[role])}.")
        return Message(t"{message}, or read each as a group with {Option(selector, ALL)}.")


def name_tables(tables: list[DetectedTable]) -> list[str]:
    """Return a name for each of `tables`: its sheet, its title, and for equal titles the heading above."""
    sheets = {table.sheet_name for table in tables}
    names = {}
    for sheet in sheets:
        siblings = sorted(
            (table for table in tables if table.sheet_name == sheet), key=lambda table: table.area
        )
        has_equal_titles = len({table.title for table in siblings}) < len(siblings)
        heading = ""
        for table in siblings:
            if has_equal_titles and table.title in table.titles[:-1]:
                heading = table.titles[table.titles.index(table.title) + 1]
            parts = [_name_sheets(table)] if len(sheets) > 1 else []
            if len(siblings) > 1:
                parts += [heading, table.title or str(table.area)]
            names[table] = " ".join(filter(None, parts))
    return [names[table] for table in tables]


def _name_sheets(table: DetectedTable) -> str:
    """Return the terms that the sheets of all pieces of `table` share, or else the first sheet's name."""
    terms = table.sheet_name.split()
    shared = [term for term in terms if all(term in piece.sheet_name.split() for piece in table.pieces)]
    return " ".join(shared) if 0 < len(shared) < len(terms) else table.sheet_name


def _format_names(names: Sequence[str]) -> str:
    return format_list(map(quote_value, names), _MAX_TABLES_IN_MESSAGE)


def _keep_best_score(tables: list[DetectedTable]) -> list[DetectedTable]:
    best_score = max((table.score for table in tables), default=NO_MATCH)
    return [table for table in tables if table.score == best_score]


def _is_unrecognized_data(table: DetectedTable) -> bool:
    return table.score != NO_MATCH and not table.has_anchor and min(len(table.rows), len(table.columns)) > 3


def _is_same_table(named: Area, detected: Area) -> bool:
    """Return whether a named area is a detected table, with or without its header and labels."""
    edge_distances = (abs(first - second) for first, second in zip(named, detected, strict=True))
    return named.intersects(detected) and max(edge_distances) <= 2


def _crop_matrix(matrix: DetectedTable, selection: DetectedTable) -> DetectedTable:
    """Return the part of `matrix` in `selection`, with header and labels, or `selection` if it is outside."""
    area = selection.area
    starts_inside = area.top >= matrix.area.top - len(matrix.titles) - 1 and area.left >= matrix.area.left
    if not (starts_inside or set(selection.columns) <= set(matrix.columns)):
        return selection
    row_numbers = matrix.sheet.cells.rows[matrix.rows]
    rows = matrix.rows[
        (row_numbers == matrix.header_row) | ((row_numbers >= area.top) & (row_numbers <= area.bottom))
    ]
    columns = {*matrix.columns[: matrix.label_column_count], *selection.columns}
    # The user has chosen the cells, so the warnings about the table's extent no longer apply.
    findings = [finding for finding in matrix.findings if finding.severity is Severity.NOTE]
    if len(rows) < (row_numbers >= matrix.header_row).sum() or not columns.issuperset(matrix.columns):
        message = f"Left out the rest of the table in {matrix.area}."
        findings.append(Finding("input-note", message, severity=Severity.NOTE))
    return replace(matrix, rows=rows, columns=sorted(columns), area=area, findings=findings)
