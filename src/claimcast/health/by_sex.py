"""Merging the results of separate fits for women and men."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding
from claimcast.core.messages import Message
from claimcast.report.content import Report

BOTH_SEXES = ""
"""The key of the only fit where women and men are fitted together."""
_HEADINGS = {"female": "Women", "male": "Men"}


@contextmanager
def label_errors(sex: str) -> Iterator[None]:
    """Add `sex` to the message of a FitError or an InputError."""
    try:
        yield
    except (FitError, InputError) as error:
        if sex == BOTH_SEXES:
            raise
        raise type(error)(t"{_HEADINGS[sex]}: {error.message}") from None


def stack_by_sex(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return one table, with the column `sex` if the sexes were fitted separately."""
    if BOTH_SEXES in frames:
        return frames[BOTH_SEXES]
    return pd.concat(frames, names=["sex", None]).reset_index("sex").reset_index(drop=True)


def merge_findings_by_sex(findings: Mapping[str, Iterable[Finding]]) -> list[Finding]:
    """Return the findings that both sexes have once, and the others with their sex as a scope."""
    return _merge_items(findings, lambda sex, finding: finding.with_scope(sex))


def merge_reports_by_sex(reports: Mapping[str, Report]) -> Report:
    """Return one report for both sexes. Its only diagnostic is whether all fits converged."""
    if BOTH_SEXES in reports:
        return reports[BOTH_SEXES]
    first = next(iter(reports.values()))
    tables = {
        name: replace(table, frame=stack_by_sex({sex: reports[sex].tables[name].frame for sex in reports}))
        for name, table in first.tables.items()
        if all(name in report.tables for report in reports.values())
    }
    plots = {
        f"{name}_{sex}": replace(plot, caption=_add_heading(sex, plot.caption))
        for sex, report in reports.items()
        for name, plot in report.plots.items()
    }
    assumptions = {
        subject: " ".join(
            _merge_items({sex: [reports[sex].assumptions[subject]] for sex in reports}, _add_heading)
        )
        for subject in first.assumptions
    }
    checks = {sex: [Message(check) for check in report.checks] for sex, report in reports.items()}
    return replace(
        first,
        answer="\n".join(_add_heading(sex, str(report.answer)) for sex, report in reports.items()),
        tables=tables,
        plots=plots,
        assumptions=assumptions,
        diagnostics={"converged": all(report.converged for report in reports.values())},
        checks=_merge_items(checks, lambda sex, check: Message(t"{_HEADINGS[sex]}: {check}")),
        findings=merge_findings_by_sex({sex: report.findings for sex, report in reports.items()}),
        reading=merge_findings_by_sex({sex: report.reading for sex, report in reports.items()}),
    )


def _add_heading(sex: str, text: str) -> str:
    return f"{_HEADINGS[sex]}: {text}"


def _merge_items[Item](
    items: Mapping[str, Iterable[Item]], add_label: Callable[[str, Item], Item]
) -> list[Item]:
    """Return the distinct items in order, with a label on those that one sex lacks."""
    lists = {sex: list(sex_items) for sex, sex_items in items.items()}
    merged = (
        item if all(item in other_items for other_items in lists.values()) else add_label(sex, item)
        for sex, sex_items in lists.items()
        for item in sex_items
    )
    return list(dict.fromkeys(merged))
