"""The base of every result."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar

from claimcast.core.findings import Finding, emit_warnings, format_warnings, select_warnings
from claimcast.core.provenance import Provenance
from claimcast.report.content import Report
from claimcast.report.text import render_text


class Result(ABC):
    """A computed result, with its provenance, findings and report."""

    _report_kind: ClassVar[str] = "report"
    """Recorded in an exported report, which by default replaces only a report of the same kind.

    Each family of results declares the kind that its command writes: the command's name and "report".
    """

    provenance: Provenance
    findings: tuple[Finding, ...]
    """The warnings as data, those of the reader included."""

    def __init__(
        self, provenance: Provenance, findings: Iterable[Finding] = (), *, inherited: Iterable[Finding] = ()
    ) -> None:
        """`inherited` are the findings of the data or of an earlier result, which were emitted already."""
        new_findings = tuple(findings)
        self.provenance = provenance
        self.findings = select_warnings([*inherited, *new_findings])
        emit_warnings(new_findings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The findings as text, with one string for each code."""
        return format_warnings(self.findings)

    @abstractmethod
    def _build_report(self) -> Report:
        """Return the content of all views. This must be cheap: plots are drawn only on demand."""

    def _get_plot_stamp(self) -> str | None:
        """Return the warning that every plot of this result must carry."""
        return None

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a report: `.html`, `.xlsx`, or a directory of CSV and PNG files.

        Args:
            path: Its suffix picks the form. A file that was read is never replaced.
            overwrite: Replace a file that is not an unchanged report of the same kind. By default False.
        """
        from claimcast.report.export import export

        return export(self._build_report(), path, kind=self._report_kind, overwrite=overwrite)

    def __repr__(self) -> str:
        return render_text(self._build_report())

    def _repr_html_(self) -> str:
        from claimcast.report.html import render_fragment

        return render_fragment(self._build_report())


def build_report(result: Result) -> Report:
    """Return the content of `result` for a command or another result. This is not public."""
    return result._build_report()
