"""The content of a report, independent of the renderer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from claimcast.core.findings import (
    Finding,
    deduplicate_findings,
    format_reading,
    format_warnings,
    select_warnings,
)
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.messages import Message, Syntax
from claimcast.core.provenance import APPROXIMATE, Provenance

if TYPE_CHECKING:
    from claimcast.report.sheets import Sheet

NOT_CONVERGED = "The fit did not converge. Do not rely on these figures."
PRIOR_STAMP = "From the prior alone"
APPROXIMATE_STAMP = "Approximate method"


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    caption: str
    percent: tuple[str, ...] = ()
    """Columns of fractions that are displayed as percentages."""
    brief: bool = False
    """Whether the table is part of the answer, and so shown in a terminal or notebook."""
    titles: Mapping[str, str] = field(default_factory=dict)
    """The displayed header of a column, where its name would mislead. CSV and JSON keep the name."""
    decimals: Mapping[str, int] = field(default_factory=dict)
    """For columns that must be rounded alike. Otherwise each is rounded to suit its own figures."""
    total: bool = False
    """Whether the last row is a total."""
    display: Table | None = None
    """The version for a terminal, a notebook or a page, such as the table with a total row."""
    paged: bool = True
    """Whether the page shows it. False where its sections repeat the figures."""

    def with_syntax(self, syntax: Syntax) -> Table:
        def render_cell(cell: object) -> object:
            return cell.render(syntax) if isinstance(cell, Message) else cell

        rendered = {
            str(name): column.map(render_cell)
            for name, column in self.frame.items()
            if column.dtype == object and any(isinstance(cell, Message) for cell in column)
        }
        display = self.display and self.display.with_syntax(syntax)
        return replace(self, frame=self.frame.assign(**rendered), display=display)


@dataclass(frozen=True)
class Plot:
    draw: Callable[[], Axes | Figure]
    caption: str


@dataclass(frozen=True)
class Section:
    """A part of the page about one subject, such as a line of business."""

    heading: str
    notes: Sequence[str]
    tables: Sequence[Table]
    plots: Sequence[str] = ()
    """Keys of the report's plots, which the page shows here and not among the others."""


@dataclass(frozen=True)
class Report:
    """The keys of `tables` and `plots` name JSON tables, sheets and files: never a user's text."""

    title: str
    answer: str | Message
    """The result in a sentence or two. A line break starts a new paragraph."""
    tables: Mapping[str, Table]
    provenance: Provenance
    plots: Mapping[str, Plot] = field(default_factory=dict)
    assumptions: Mapping[str, str] = field(default_factory=dict)
    """Descriptions of the assumptions and priors, by subject."""
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    """Figures for scripts. `converged: False` makes a command exit with status 3."""
    checks: Sequence[str | Message] = ()
    """The diagnostics as sentences, and notes that are not warnings."""
    findings: Sequence[Finding] = ()
    reading: Sequence[Finding] = ()
    """The findings of the data. Its warnings are added to `findings`."""
    syntax: Syntax = Syntax.PYTHON
    """How messages spell parameters. A front end sets it through `with_syntax`."""
    command: str | None = None
    """The command line that gives this report again, where there is one."""
    sections: Callable[[Report], Sequence[Section]] | None = None
    """Further parts of the page, made only when one is written."""
    sheets: Callable[[Report], Sequence[Sheet]] | None = None
    """Further sheets of the workbook, likewise. Their names must differ from those of the report's tables."""
    thousands: bool = False
    """Whether those parts and sheets show amounts in thousands."""
    is_complete: bool = True
    """False if a group or a requested model has no result. A command then exits with status 4."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "findings", select_warnings([*self.reading, *self.findings]))

    @property
    def answer_paragraphs(self) -> list[str]:
        return Message(self.answer).render(self.syntax).splitlines()

    @property
    def warnings(self) -> tuple[str, ...]:
        return format_warnings(self.findings, self.syntax)

    @property
    def brief_warnings(self) -> tuple[str, ...]:
        return format_warnings(self.findings, self.syntax, brief=True)

    @property
    def reading_lines(self) -> tuple[str, ...]:
        return format_reading(self.reading, self.syntax)

    @property
    def check_lines(self) -> list[str]:
        return [Message(check).render(self.syntax) for check in self.checks]

    def with_syntax(self, syntax: Syntax) -> Report:
        """Return this report as a front end shows it, also where a table's cell holds a `Message`."""
        tables = {name: table.with_syntax(syntax) for name, table in self.tables.items()}
        return replace(self, syntax=syntax, tables=tables)

    @property
    def converged(self) -> bool:
        return bool(self.diagnostics.get("converged", True))

    @property
    def heading(self) -> str:
        return f"{self.title} ({APPROXIMATE})" if self.provenance.approximate else self.title

    def describe_provenance(self) -> dict[str, str]:
        """Return what is needed to reproduce the result, by subject."""
        provenance = self.provenance
        return ({"Command": self.command} if self.command else {}) | {
            "Model": provenance.model,
            "Seed": "none needed" if provenance.seed is None else str(provenance.seed),
            "Engine": provenance.engine,
            "Versions": ", ".join(f"{name} {version}" for name, version in provenance.versions.items()),
            "Data hash (SHA-256)": provenance.data_hash,
        }

    def merge(self, other: Report) -> Report:
        """Return this report with the content of `other` added. This report wins for a duplicate key."""
        converged = [
            part["converged"] for part in (self.diagnostics, other.diagnostics) if "converged" in part
        ]
        # After several paragraphs, a new one avoids implying that `other` concerns only the last.
        separator = "\n" if "\n" in str(self.answer) else " "
        return replace(
            self,
            answer=self.answer + separator + other.answer,
            tables=_merge_mappings(self.tables, other.tables),
            plots=_merge_mappings(self.plots, other.plots),
            assumptions=_merge_mappings(self.assumptions, other.assumptions),
            diagnostics=_merge_mappings(self.diagnostics, other.diagnostics)
            | ({"converged": all(converged)} if converged else {}),
            checks=tuple(dict.fromkeys([*self.checks, *other.checks])),
            findings=[*self.findings, *other.findings],
            reading=deduplicate_findings([*self.reading, *other.reading]),
            is_complete=self.is_complete and other.is_complete,
        )


def _merge_mappings(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {**first, **{name: part for name, part in second.items() if name not in first}}
