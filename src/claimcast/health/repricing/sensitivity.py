"""A sensitivity study of the unisex mix, from one for each sex."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from claimcast.bayes.diagnostics import Diagnostics
from claimcast.bayes.fit import get_predictions
from claimcast.bayes.predictions import mix_predictions
from claimcast.bayes.sensitivity.measures import build_changes_table
from claimcast.bayes.sensitivity.plots import plot_tornado
from claimcast.bayes.sensitivity.report import describe_largest_changes
from claimcast.bayes.sensitivity.scenarios import BASELINE
from claimcast.bayes.sensitivity.study import SensitivityStudy, get_measures
from claimcast.core.lazy_types import Axes
from claimcast.core.provenance import Provenance
from claimcast.health.by_sex import merge_findings_by_sex, merge_reports_by_sex
from claimcast.report.content import NOT_CONVERGED, Plot, Report
from claimcast.report.result import Result, build_report
from claimcast.report.style import with_plot_style


class UnisexSensitivity(Result):
    """The result of `sensitivity()` on a repricing by sex: a study of the unisex mix.

    Each scenario is applied to both sexes at once. `by_sex` holds the study of each.

    Example:
        >>> fit = cc.Repricing(by_sex=True).fit(cc.example_path("health_records_simulated"), seed=1)
        >>> fit.sensitivity([{"rho": 0.4}]).table()
    """

    _report_kind = "inflation report"

    def __init__(
        self,
        studies: Mapping[str, SensitivityStudy],
        shares: Mapping[str, Mapping[str, float]],
        provenance: Provenance,
    ) -> None:
        self.by_sex, self._shares = dict(studies), shares
        self._measures = get_measures(next(iter(studies.values())))
        super().__init__(
            provenance, merge_findings_by_sex({sex: study.findings for sex, study in studies.items()})
        )

    def table(self) -> pd.DataFrame:
        """Return the mix's claim and its range by scenario, with the columns of `SensitivityStudy.table`."""
        first, second = self.by_sex.values()
        predictions, diagnostics = {}, {}
        for scenario in first.fits:
            if scenario not in second.fits:
                continue  # a mix without one sex would appear as a fall
            fits = {sex: study.fits[scenario] for sex, study in self.by_sex.items()}
            predictions_by_sex = {sex: get_predictions(fit) for sex, fit in fits.items()}
            predictions[scenario] = mix_predictions(predictions_by_sex, self._shares)
            diagnostics[scenario] = Diagnostics.combine([fit.diagnostics for fit in fits.values()])
        return build_changes_table(predictions, diagnostics, self._measures)

    @with_plot_style
    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot a tornado chart of the changes.

        Args:
            ax: Axes to draw on. By default new ones.
        """
        table = self.table()
        changes = table[table["scenario"] != BASELINE]
        return plot_tornado(changes, self._measures, "product", "The unisex claim and its range", ax)

    def _get_plot_stamp(self) -> str | None:
        fits = [fit for study in self.by_sex.values() for fit in study.fits.values()]
        return None if all(fit.converged for fit in fits) else NOT_CONVERGED

    def _build_report(self) -> Report:
        report = merge_reports_by_sex({sex: build_report(study) for sex, study in self.by_sex.items()})
        table, sex_table = self.table(), report.tables["sensitivity"]
        mix_table = replace(
            sex_table, frame=table, caption="The unisex mix's claim and its range under each scenario"
        )
        return replace(
            report,
            answer=describe_largest_changes(table, self._measures, "product", "claim of the unisex mix"),
            tables={**report.tables, "sensitivity": mix_table, "sensitivity_by_sex": sex_table},
            plots={
                "tornado": Plot(self.plot, "Change of the unisex mix under each scenario"),
                **report.plots,
            },
            provenance=self.provenance,
        )
