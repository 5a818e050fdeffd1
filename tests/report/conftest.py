import numpy as np
import pandas as pd
import pytest

from claimcast.core.findings import Finding, Severity
from claimcast.core.provenance import Provenance
from claimcast.report.charts import get_or_create_axes
from claimcast.report.content import Plot, Report, Table
from claimcast.report.result import Result
from claimcast.report.style import format_label, with_plot_style

LABELS = ["=1+1", "<b>", "$x_$", "007", "Zürich"]


class Example(Result):
    def __init__(self, *, converged=True, warnings=(), extra="details"):
        self.frame = pd.DataFrame(
            {
                "product": LABELS,
                "year": [2021, 2022, 2023, 2024, 2025],
                "reserve": [1234567.891, -2500.4, 0.0, np.nan, 98765.4321],
                "trend": [0.03127, 0.0449, -0.0051, 0.02, np.nan],
            }
        )
        self.converged, self.extra = converged, extra
        findings = [Finding(f"example-{index}", text) for index, text in enumerate(warnings)]
        super().__init__(Provenance.record("Example()", self.frame, seed=12345678901234567), findings)

    @with_plot_style
    def plot(self, ax=None):
        ax = get_or_create_axes(ax, size=(4, 2))
        ax.barh([format_label(label) for label in LABELS], self.frame["reserve"].fillna(0))
        return ax

    def _build_report(self):
        return Report(
            title="Reserve of <b>",
            answer="=1+1 needs 1,234,568.",
            tables={
                "reserves": Table(self.frame, "Reserves", percent=("trend",), brief=True),
                self.extra: Table(pd.DataFrame({"factor": [1.00512], "used": [True]}), "Factors"),
            },
            provenance=self.provenance,
            plots={"reserves": Plot(self.plot, 'Reserves of "<b>"')},
            assumptions={"Tail": "None after <b>."},
            diagnostics={"converged": self.converged},
            checks=["The residuals show no pattern."],
            findings=self.findings,
            reading=[Finding("input-summary", "Read 5 products.", severity=Severity.NOTE)],
        )


@pytest.fixture
def example():
    """The class of a small result with labels that need escaping."""
    return Example
