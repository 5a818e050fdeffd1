"""The base of the results of backtests and comparisons."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from claimcast.core.findings import Finding, deduplicate_findings
from claimcast.core.messages import Message
from claimcast.core.provenance import Provenance
from claimcast.report.content import Report, Table
from claimcast.report.result import Result


class EvaluationResult(Result):
    """A result that sets several models side by side."""

    def __init__(
        self,
        provenance: Provenance,
        findings: Iterable[Finding],
        *,
        data_findings: Iterable[Finding] = (),
        inherited: Iterable[Finding] = (),
    ) -> None:
        """`data_findings` (of the inputs) and `inherited` (of earlier results) are not emitted again."""
        self._data_findings = deduplicate_findings(data_findings)
        super().__init__(provenance, findings, inherited=[*self._data_findings, *inherited])

    def _create_report(
        self,
        title: str,
        answer: str | Message,
        tables: Mapping[str, Table],
        *,
        extra_findings: Iterable[Finding] = (),
        **content: Any,
    ) -> Report:
        """Return a report with this result's provenance and findings. `content` has its other fields."""
        return Report(
            title,
            answer,
            tables,
            self.provenance,
            findings=[*self.findings, *extra_findings],
            reading=self._data_findings,
            **content,
        )


def render_messages(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return a public copy of `table`, with the messages in `column` as text in Python syntax."""
    return table.assign(**{column: table[column].map(str)})
