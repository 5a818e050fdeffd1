"""Rendering of a report as a self-contained HTML page, or as a fragment for a notebook."""

import base64
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from claimcast.report.content import NOT_CONVERGED, Report
from claimcast.report.images import render_plots
from claimcast.report.table_format import format_display_table
from claimcast.report.text import MAX_BRIEF_NOTES, MAX_BRIEF_ROWS

_MAX_PAGE_ROWS = 1000


def render_page(report: Report) -> str:
    tables, images = [table for table in report.tables.values() if table.paged], render_plots(report)
    subjects = [
        {
            "heading": section.heading,
            "notes": section.notes,
            "tables": [format_display_table(table, _MAX_PAGE_ROWS) for table in section.tables],
            "images": [images.pop(name) for name in section.plots if name in images],
        }
        for section in (report.sections(report) if report.sections else ())
    ]
    return _render_template(
        "page.html",
        report,
        answers=[format_display_table(table, _MAX_PAGE_ROWS) for table in tables if table.brief],
        details=[
            format_display_table(table, _MAX_PAGE_ROWS)
            for table in tables
            if len(table.frame) and not table.brief
        ],
        images=list(images.values()),
        subjects=subjects,
    )


def render_fragment(report: Report) -> str:
    answers = [format_display_table(table, MAX_BRIEF_ROWS) for table in report.tables.values() if table.brief]
    fragment = _render_template("notebook.html", report, answers=answers, max_notes=MAX_BRIEF_NOTES)
    # Notebooks typeset what lies between two dollar signs, unless an element separates them.
    return fragment.replace("$", "<span>$</span>")


def _render_template(template: str, report: Report, **context: object) -> str:
    alarm = None if report.converged else NOT_CONVERGED
    return _get_environment().get_template(template).render(report=report, alarm=alarm, **context)


@cache
def _get_environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("claimcast.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment
