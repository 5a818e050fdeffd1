"""A library's deprecation warning fails a test, and is hidden from a user of the command."""

import warnings

import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import claimcast as cc

MESSAGE = "from_filelike is deprecated"


@pytest.fixture(params=[DeprecationWarning, PendingDeprecationWarning, FutureWarning])
def category(request, monkeypatch):
    """The category of the warning that python-calamine is patched to emit when it opens a workbook."""

    class DeprecatedWorkbook:
        @staticmethod
        def from_filelike(file):
            warnings.warn(MESSAGE, request.param, stacklevel=2)
            return CalamineWorkbook.from_filelike(file)

    monkeypatch.setattr("claimcast.inputs.files.workbook.CalamineWorkbook", DeprecatedWorkbook)
    return request.param


@pytest.fixture
def arguments(tmp_path):
    path = tmp_path / "motor.xlsx"
    pd.read_csv(cc.example_path("trygg_hansa_motor")).to_excel(path, index=False)
    return "reserve", path, "--incremental", "--model", "mack"


def test_a_deprecation_fails_under_the_pytest_filters(run, arguments, category):
    with pytest.raises(category, match=MESSAGE):
        run(*arguments)


@pytest.mark.usefixtures("category")
def test_a_deprecation_is_absent_from_the_output_and_the_report(run, arguments, tmp_path):
    report_path = tmp_path / "report.html"
    with warnings.catch_warnings(record=True) as displayed:
        warnings.resetwarnings()
        result = run(*arguments, "--out", report_path)
    assert result.exit_code == 0
    assert MESSAGE not in [str(warning.message) for warning in displayed]
    assert MESSAGE not in result.output + report_path.read_text("utf-8")
