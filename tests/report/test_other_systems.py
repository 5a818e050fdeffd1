"""What differs on other machines: fonts, and the ways of Windows."""

import io
import os
import stat
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import claimcast as cc
from claimcast.core.provenance import Provenance
from claimcast.report.charts import get_or_create_axes
from claimcast.report.content import Report, Table
from claimcast.report.export import check_destination, export
from claimcast.report.json_output import render_json
from claimcast.report.style import format_label, with_plot_style
from claimcast.report.text import render_text

REPORT = Report("Title", "Answer.", {}, Provenance.record("model"))


@pytest.mark.parametrize("has_user_axes", [False, True])
def test_label_uses_fallback_font_without_warning_or_log_record(has_user_axes, caplog):
    label = "\N{HIRAGANA LETTER NO}"  # in Matplotlib's bundled STIX font, but not in its default font

    @with_plot_style
    def plot_bars(ax):
        ax = get_or_create_axes(ax)
        ax.barh([format_label(label), "other"], [1, 2], label=format_label(label))
        ax.set_title(label, loc="left")
        ax.set_xlabel("Amount", weight="bold")
        ax.legend()
        return ax

    families = list(plt.rcParams["font.family"])
    with warnings.catch_warnings(action="error", category=UserWarning):
        ax = plot_bars(plt.subplots()[1] if has_user_axes else None)
        ax.figure.savefig(io.BytesIO())
    assert (ax.get_title("left"), plt.rcParams["font.family"]) == (label, families)
    assert not caplog.records


@pytest.mark.parametrize("name", ["report.html", "folder"])
def test_unwritable_directory_is_probed_once(tmp_path, monkeypatch, name):
    """On Windows such a folder looks writable, and `tempfile` would try other names almost for ever."""
    attempts = []

    def refuse(path, *rest, **options):
        attempts.append(path)
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile._get_candidate_names", lambda: pytest.fail("tempfile was used"))
    with monkeypatch.context() as patch, pytest.raises(cc.InputError, match="Permission denied"):
        patch.setattr(os, "open", refuse)
        check_destination(tmp_path / name)
    assert len(attempts) == 1


def test_directory_report_is_staged_with_ordinary_permissions(tmp_path, monkeypatch):
    """On Windows a file keeps the permissions of the folder in which it was made."""
    modes, sync = set(), os.fsync

    def note(descriptor):
        modes.update(stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "out").glob(".partial-*"))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    export(REPORT, tmp_path / "out")
    assert modes == {stat.S_IMODE((tmp_path / "out").stat().st_mode)}


def test_column_title_is_displayed_and_name_is_exported():
    table = Table(pd.DataFrame({"reserve": [1.0]}), "Totals", brief=True, titles={"reserve": "to come"})
    report = replace(REPORT, tables={"totals": table})
    assert "to come" in render_text(report)
    assert '"reserve"' in render_json(report)
