from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

from claimcast.core.findings import Finding
from claimcast.report.charts import create_panel_grid, get_or_create_axes
from claimcast.report.content import NOT_CONVERGED, Table
from claimcast.report.html import render_page
from claimcast.report.style import format_label, format_log_amount_axis, with_plot_style
from claimcast.report.table_format import format_amount, format_display_table, format_table
from claimcast.report.text import render_text


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("reserve", [1234567.891, -2500.4, -1e-9, np.nan], ["1,234,568", "-2,500", "0", "-"]),
        ("year", [999, 2021], ["999", "2021"]),
        ("origin", [202103.0, 202104.0], ["202103", "202104"]),
        ("label", [21, 2005], ["21", "2005"]),
        ("first", [2019, 2021], ["2019", "2021"]),
        ("one_year_sd", [12000.0, 15000.0], ["12,000", "15,000"]),
        ("n", pd.array([12000, None], dtype="Int64"), ["12,000", "-"]),
        ("factor", [1.00049, 1.3456], ["1.000", "1.346"]),
        ("mean", [5000.3, 7000.1, 0.003217, 2.1e-8], ["5,000", "7,000", "0.0032", "2.10e-08"]),
        (
            "mean",
            [0.02641, 0.0126, 0.0311, 49.6433, 1456.3793],
            ["0.0264", "0.0126", "0.0311", "49.64", "1,456"],
        ),
        ("power", [1.5, 2.0], ["1.5", "2.0"]),
        ("ess_bulk", [412.37, 388.9], ["412", "389"]),
        ("sd", [np.inf, np.nan], ["infinite", "-"]),
        ("converged", [True, False], ["yes", "no"]),
        ("group", ["007", None, "NA"], ["007", "-", "NA"]),
        ("rate", [0.031274, -0.00001], ["3.13%", "0.00%"]),
        ("rate", [0.75, 0.9995], ["75.00%", "99.95%"]),
    ],
)
def test_cells_are_readable(name, values, expected):
    table = Table(pd.DataFrame({name: values}), "", percent=("rate",))
    assert format_table(table, 10).columns[0].cells == expected


def test_amounts_in_sentences():
    assert [format_amount(value) for value in (2000, 1234567.8, 2.3456, np.nan)] == [
        "2,000",
        "1,234,568",
        "2.35",
        "-",
    ]


def with_table(example, frame):
    return replace(example()._build_report(), tables={"only": Table(frame, "Only", brief=True)})


def test_the_terminal_shows_the_answer_and_its_tables_only(example):
    text = repr(example())
    assert ["=1+1", "2021", "1,234,568", "3.13%"] in [line.split() for line in text.splitlines()]
    assert "Factors" not in text
    assert "!!" not in text


def test_long_table_is_truncated_in_the_middle(example):
    text = render_text(with_table(example, pd.DataFrame({"group": [f"g{index}." for index in range(1500)]})))
    assert "g0." in text
    assert "g1499." in text
    assert "g700." not in text
    assert "1,440 of 1,500 rows are not shown" in text


def test_text_and_wide_tables_fit_the_terminal(example, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    frame = pd.DataFrame({"group": ["motor"]} | {f"amount_{index}": [1e7 + index] for index in range(12)})
    text = render_text(
        replace(with_table(example, frame), answer="word " * 80, findings=[Finding("example", "text " * 50)])
    )
    assert max(map(len, text.splitlines())) < 60
    assert all(f"10,000,{index:03}" in text for index in range(12))
    assert all(line.startswith("motor") for line in text.splitlines() if "10,000," in line)


def test_a_label_cannot_break_the_layout(example):
    assert "two lines [2J" in render_text(with_table(example, pd.DataFrame({"group": ["two\nlines\x1b[2J"]})))


def test_empty_table_shows_a_placeholder(example):
    assert "(no rows)" in render_text(with_table(example, pd.DataFrame({"group": []})))


def test_terminal_view_ends_with_truncated_warnings(example):
    text = repr(example(converged=False, warnings=[f"Finding {index}." for index in range(50)]))
    assert "30 more warnings" in text
    assert text.splitlines()[-2] == f"Warning: {NOT_CONVERGED}"


def test_the_notebook_view_keeps_labels_as_text_and_shows_warnings(example):
    view = example(converged=False, warnings=["R-hat is 1.2."])._repr_html_()
    assert "<b>" not in view
    assert "&lt;b&gt;" in view
    assert "$x_$" not in view
    assert view.index(NOT_CONVERGED) < view.index("R-hat is 1.2.") < view.index("<table")


def test_plots_leave_the_users_settings_and_figures_alone(example, tmp_path):
    import matplotlib.pyplot as plt

    user_figure = plt.figure()
    before = dict(mpl.rcParams)
    example().export(tmp_path / "report.html")
    assert dict(mpl.rcParams) == before
    assert plt.get_fignums() == [user_figure.number]


def test_placeholder_label_columns_are_hidden():
    def get_column_names(**columns):
        return [column.name for column in format_display_table(Table(pd.DataFrame(columns), ""), 10).columns]

    assert get_column_names(group=["all", "all"], segment="", reserve=1.0) == ["reserve"]
    assert get_column_names(group=["all", "b"], segment="s", reserve=1.0) == ["group", "segment", "reserve"]


def test_a_page_has_paragraphs_and_no_empty_further_table(example):
    empty = Table(pd.DataFrame({"reason": []}), "Failures")
    report = replace(example()._build_report(), answer="One.\nTwo.", tables={"failures": empty}, plots={})
    assert "One.\n\nTwo." in render_text(report)
    assert render_page(report).count('class="answer"') == 2
    assert "Failures" not in render_page(report)
    assert report.merge(replace(report, answer="Three.")).answer == "One.\nTwo.\nThree."


def test_long_titles_keep_their_ends_and_do_not_overlap():
    @with_plot_style
    def plot():
        figure, axes = create_panel_grid(4)
        for year, ax in enumerate(axes, start=2012):
            ax.set_title(
                format_label(f"Outpatient Comfort Plus with $500 deductible, closed {year}")
                + " (1,200 insured)"
            )
        return figure

    figure = plot()
    figure.draw_without_rendering()
    first, second = figure.axes[:2]
    assert "2012" in first.get_title("left")
    assert first._left_title.get_window_extent().x1 < second.get_window_extent().x0
    assert second._left_title.get_window_extent().x1 < figure.bbox.x1


@pytest.mark.parametrize("ends", [(95, 105), (380, 3100), (1.1e6, 9e6), (1.1e6, 3e7), (3, 2e9)])
def test_a_logarithmic_axis_has_several_labels(ends):
    ax = get_or_create_axes()
    ax.set(yscale="log", ylim=ends)
    format_log_amount_axis(ax.yaxis, *ends)
    assert 3 <= sum(ends[0] <= tick <= ends[1] for tick in ax.get_yticks()) <= 10
    assert min(tick for tick in ax.get_yticks() if tick >= ends[0]) < (ends[0] * ends[1]) ** 0.5
