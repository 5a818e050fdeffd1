"""Rendering of a report as text."""

import re
import shutil
import textwrap
from collections.abc import Mapping, Sequence

from wcwidth import wcswidth

from claimcast.report.content import NOT_CONVERGED, Report
from claimcast.report.table_format import FormattedColumn, FormattedTable, format_display_table

MAX_BRIEF_ROWS = 60
MAX_BRIEF_NOTES = 20
_MIN_WIDTH = 40
_MAX_PARAGRAPH_WIDTH = 100
_COLUMN_SEPARATOR = "  "
_WARNING_PREFIX = "Warning: "
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def render_text(report: Report) -> str:
    """Return the answer and its tables. Warnings come last, so that they stay visible in a terminal."""
    table_width = max(_MIN_WIDTH, shutil.get_terminal_size((120, 24)).columns - 1)
    paragraph_width = min(table_width, _MAX_PARAGRAPH_WIDTH)
    blocks = _render_opening(report, paragraph_width)
    blocks += [
        _render_table(format_display_table(table, MAX_BRIEF_ROWS), table_width)
        for table in report.tables.values()
        if table.brief
    ]
    blocks.append(_render_bullets(_truncate_lines(report.check_lines, "notes"), paragraph_width))
    blocks.append(
        _render_warnings(report, _truncate_lines(report.brief_warnings, "warnings"), paragraph_width)
    )
    return "\n\n".join(block for block in blocks if block)


def render_cover_note(report: Report, captions_by_file: Mapping[str, str]) -> str:
    """Return everything but the tables and plots, whose files it lists."""
    width = _MAX_PARAGRAPH_WIDTH
    sections = {
        "Files": [f"{name}: {caption}" for name, caption in captions_by_file.items()],
        "Assumptions": [f"{subject}: {text}" for subject, text in report.assumptions.items()],
        "Diagnostics": report.check_lines,
        "What was read": report.reading_lines,
    }
    blocks = [*_render_opening(report, width), _render_warnings(report, report.warnings, width)]
    blocks += [f"{title}\n{_render_bullets(lines, width)}" for title, lines in sections.items() if lines]
    # These lines are not wrapped, so that the command can be copied.
    provenance = [
        f"- {subject}: {_sanitize_text(text)}" for subject, text in report.describe_provenance().items()
    ]
    blocks.append("\n".join(["To reproduce this", *provenance]))
    return "\n\n".join(block for block in blocks if block) + "\n"


def _render_opening(report: Report, width: int) -> list[str]:
    title = _wrap_text(report.heading, width)
    blocks = [f"{title}\n{'=' * min(width, wcswidth(_sanitize_text(report.heading)))}"]
    if not report.converged:
        blocks.append(_wrap_text(NOT_CONVERGED.upper(), width, "!! ", "!! "))
    return blocks + [_wrap_text(paragraph, width) for paragraph in report.answer_paragraphs]


def _render_warnings(report: Report, warnings: Sequence[str], width: int) -> str:
    if not report.converged:
        warnings = [*warnings, NOT_CONVERGED]
    indent = " " * len(_WARNING_PREFIX)
    lines = [
        _wrap_text(line, width, _WARNING_PREFIX if index == 0 else indent, indent)
        for warning in warnings
        for index, line in enumerate(warning.split("\n"))
    ]
    return "\n".join(["!" * width, *lines, "!" * width]) if lines else ""


def _truncate_lines(lines: Sequence[str], plural_noun: str) -> Sequence[str]:
    omitted_count = len(lines) - MAX_BRIEF_NOTES
    if omitted_count <= 1:
        return lines
    return [*lines[:MAX_BRIEF_NOTES], f"{omitted_count:,} more {plural_noun} are in the exported report."]


def _render_bullets(lines: Sequence[str], width: int) -> str:
    return "\n".join(_wrap_text(line, width, "- ", "  ") for line in lines)


def _render_table(table: FormattedTable, width: int) -> str:
    paragraph_width = min(width, _MAX_PARAGRAPH_WIDTH)
    caption = _wrap_text(table.caption, paragraph_width)
    if not table.rows:
        return f"{caption}\n(no rows)"
    blocks = []
    for columns in _split_columns(table.columns, width):
        header, rule, *rows = (_COLUMN_SEPARATOR.join(cells).rstrip() for cells in zip(*columns, strict=True))
        if table.has_total:
            rows.insert(-1, rule)
        if table.omission_index is not None:
            rows.insert(table.omission_index, "...")
        blocks.append("\n".join([header, rule, *rows]))
    text = caption + "\n" + "\n\n".join(blocks)
    if table.omitted_row_count:
        text += "\n" + _wrap_text(f"({table.omission_note})", paragraph_width)
    return text


def _split_columns(columns: list[FormattedColumn], width: int) -> list[list[list[str]]]:
    """Return the padded columns in blocks that fit `width`. Each block repeats the leading label columns."""
    padded_columns = [_pad_column(column) for column in columns]
    label_count = next((index for index, column in enumerate(columns) if not column.is_label), len(columns))
    label_columns = padded_columns[: max(1, label_count)]
    blocks = [[*label_columns]]
    for column in padded_columns[len(label_columns) :]:
        required_width = wcswidth(_COLUMN_SEPARATOR.join(cells[0] for cells in [*blocks[-1], column]))
        if required_width > width and len(blocks[-1]) > len(label_columns):
            blocks.append([*label_columns])
        blocks[-1].append(column)
    return blocks


def _pad_column(column: FormattedColumn) -> list[str]:
    """Return the header, a rule and the cells, all of one display width."""
    header, *cells = map(_sanitize_text, [column.name, *column.cells])
    width = max(map(wcswidth, [header, *cells]))
    padded_cells = []
    for cell in [header, "-" * width, *cells]:
        padding = " " * (width - wcswidth(cell))
        padded_cells.append(padding + cell if column.is_numeric else cell + padding)
    return padded_cells


def _wrap_text(text: str, width: int, initial_indent: str = "", subsequent_indent: str = "") -> str:
    return textwrap.fill(
        _sanitize_text(text),
        width,
        initial_indent=initial_indent,
        subsequent_indent=subsequent_indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _sanitize_text(text: str) -> str:
    """Replace control characters, which would break the layout or act as terminal escape sequences."""
    return _CONTROL_CHARACTER.sub(" ", text)
