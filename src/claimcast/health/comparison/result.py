"""The table and the plot of a comparison of inflation forecasts."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import pluralize
from claimcast.core.lazy_types import Figure
from claimcast.core.messages import Option
from claimcast.core.provenance import Provenance
from claimcast.evaluation.result import EvaluationResult
from claimcast.evaluation.scores import compute_coverage_indicators, select_common_outcomes
from claimcast.health.forecast.plots import plot_forecasts
from claimcast.report.content import NOT_CONVERGED, Plot, Report, Table
from claimcast.report.style import with_plot_style

BAYESIAN = "Bayesian"


class InflationComparison(EvaluationResult):
    """The result of `compare_inflation`.

    Intervals are at 80%. If women and men were fitted separately, the tables have a column `sex`.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.compare_inflation(cc.ProductInflation().fit(claims, seed=1)).scores()
    """

    _report_kind = "inflation report"

    def __init__(
        self,
        observed: pd.DataFrame,
        forecast: pd.DataFrame,
        held_out: pd.DataFrame | None,
        converged: bool,
        provenance: Provenance,
        findings: Iterable[Finding],
        fit_findings: Iterable[Finding],
    ) -> None:
        self._observed, self._forecast, self.converged = observed, forecast, converged
        self._holdout_table = None if held_out is None or held_out.empty else held_out
        super().__init__(provenance, findings, inherited=fit_findings)

    def table(self) -> pd.DataFrame:
        """Return each method's pricing-year forecast, and its relative `difference` from the Bayesian."""
        table = self._forecast
        bayesian = table["mean"].where(table["model"] == BAYESIAN).ffill()  # each product's first row
        return table.assign(difference=table["mean"] / bayesian - 1)

    def held_out(self) -> pd.DataFrame:
        """Return each forecast of a held-out year from earlier years. `error` is mean / observed - 1."""
        if self._holdout_table is None:
            raise InputError(
                t"This comparison has no hold-out. It needs {Option('hold_out')} above 0, and earlier claims."
            )
        table = self._holdout_table
        return table.assign(error=table["mean"] / table["observed"].where(table["observed"] > 0) - 1)

    def scores(self) -> pd.DataFrame:
        """Return each method's relative errors and coverage, on the claims that all the methods forecast."""
        table = self.held_out().dropna(subset="error")
        table = select_common_outcomes(table, [name for name in ("sex", "product", "year") if name in table])
        terms = table.assign(
            absolute_error=table["error"].abs(),
            squared_error=table["error"] ** 2,
            covered=compute_coverage_indicators(table["observed"], table["lower"], table["upper"]),
        )
        scores = terms.groupby("model", sort=False).agg(
            n=("error", "size"),
            mae=("absolute_error", "mean"),
            rmse=("squared_error", "mean"),
            bias=("error", "mean"),
            coverage_80=("covered", "mean"),
        )
        return scores.assign(rmse=np.sqrt(scores["rmse"])).reset_index()

    @with_plot_style
    def plot(self) -> Figure:
        """Plot each product's claims, and every method's forecast for the pricing year."""
        return plot_forecasts(_add_sex_to_product(self._observed), _split_by_method(self._forecast))

    @with_plot_style
    def plot_held_out(self) -> Figure:
        """Plot every method's forecasts of the held-out years, against what was observed."""
        forecasts, observed = self.held_out(), _add_sex_to_product(self._observed)
        is_held_out = observed["year"] >= forecasts["year"].min()
        return plot_forecasts(
            observed[~is_held_out], _split_by_method(forecasts), held_out=observed[is_held_out]
        )

    def _get_plot_stamp(self) -> str | None:
        return None if self.converged else NOT_CONVERGED

    def _build_report(self) -> Report:
        table = self.table()
        year, differences = table["year"].iloc[0], table["difference"][table["model"] != BAYESIAN]
        answer = "No classical method gives a forecast."
        if len(differences):
            answer = (
                f"Classical forecasts differ from the Bayesian by {differences.min():+.1%} to "
                f"{differences.max():+.1%}."
            )
        caption = f"Each method's age-normalised claim in {year}, with 80% intervals"
        tables = {"comparison": Table(table, caption, ("difference",), brief=True)}
        plots = {"comparison": Plot(self.plot, f"Each method's forecast for {year}, with 80% intervals")}
        checks = []
        if self._holdout_table is not None:
            scores, first_year = self.scores(), self._holdout_table["year"].min()
            percent_columns = ("mae", "rmse", "bias", "coverage_80")
            tables["scores"] = Table(
                scores,
                f"Relative errors on the years from {first_year}, held out",
                percent_columns,
                brief=True,
            )
            tables["held_out"] = Table(self.held_out(), "Forecasts of the held-out years", ("error",))
            plots["held_out"] = Plot(self.plot_held_out, f"Forecasts from the years before {first_year}")
            checks.append(
                f"The hold-out has {pluralize(scores['n'].max(), 'claim')} from the same few years. It can "
                "reveal a method that fails, but cannot rank methods that are close."
            )
        return self._create_report(
            "Inflation forecasts compared",
            answer,
            tables,
            plots=plots,
            diagnostics={"converged": self.converged},
            checks=checks,
        )


def _add_sex_to_product(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(product=table["product"] + ", " + table["sex"]) if "sex" in table else table


def _split_by_method(forecasts: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return dict(list(_add_sex_to_product(forecasts).groupby("model", sort=False)))
