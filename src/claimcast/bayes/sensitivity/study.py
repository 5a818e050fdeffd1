"""How far the answer moves when the priors, the fixed assumptions or the form of a model change."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from claimcast.bayes.fit import BayesianFit, get_fit_state, get_predictions, skip_automatic_checks
from claimcast.bayes.model import FitState
from claimcast.bayes.plots import plot_scenario_densities
from claimcast.bayes.sensitivity.measures import (
    Measure,
    build_changes_table,
    build_measures,
    compute_changes,
    compute_measures,
)
from claimcast.bayes.sensitivity.plots import plot_tornado
from claimcast.bayes.sensitivity.report import describe_largest_changes, select_largest_changes
from claimcast.bayes.sensitivity.scenarios import (
    BASELINE,
    Model,
    Scenarios,
    build_study_models,
    get_arguments,
)
from claimcast.bayes.sensitivity.tipping_points import (
    Evaluation,
    SearchPath,
    build_search_paths,
    find_tipping_point,
)
from claimcast.bayes.summary import get_labelled_draws, select_draws
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure, Finding, Location, Severity, suppress_warnings
from claimcast.core.formatting import format_list
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.parallel import run_tasks
from claimcast.core.seeds import derive_seed, resolve_seed
from claimcast.core.validation import check_choice, check_number
from claimcast.report.content import NOT_CONVERGED, PRIOR_STAMP, Plot, Report, Table
from claimcast.report.result import Result
from claimcast.report.style import format_label, with_plot_style

MAX_TABULATED_PARAMETERS = 60
BASELINE_NOT_CONVERGED = "The baseline did not converge, so none of the changes from it can be relied on."


def sensitivity(
    model: Model,
    data: Any,
    scenarios: Scenarios | None = None,
    *,
    grid: Mapping[str, Iterable[Any]] | None = None,
    quantiles: float | Iterable[float] = (),
    interval: float = 0.8,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **sampler: Any,
) -> SensitivityStudy:
    """Fit a Stan model under each scenario, and compare the answers and their ranges.

    Args:
        model: The baseline.
        data: What its `fit` takes.
        scenarios: "standard" (the default), "variants" for the model's other forms, or custom ones: models
            or dicts of changed arguments, in a list or by name.
        grid: Values by argument. Every combination of them is a further scenario.
        quantiles: Probabilities, such as 0.995, whose quantiles are compared too. By default none.
        interval: The central interval that `lower` and `upper` bound, by default 0.8.
        seed: By default one is drawn and recorded.
        executor: Runs the fits in parallel, with the same results.
        progress: Show a bar for a long study.
        **sampler: Passed to each `fit`, such as `draws`.

    Example:
        >>> data = cc.example_path("nine_products_simulated")
        >>> cc.sensitivity(cc.ProductInflation(), data, grid={"rho": [0.4]}, quantiles=0.99, seed=1).plot()
    """
    measures = build_measures(interval, quantiles)
    data, models = build_study_models(model, data, scenarios, grid)
    outcomes = run_tasks(
        partial(_fit_scenario, data, resolve_seed(seed), sampler, return_state=executor is not None),
        list(models.items()),
        description="Scenarios",
        executor=executor,
        progress=progress,
    )
    fits, failures = {}, {}
    for name, outcome in zip(models, outcomes, strict=True):
        if isinstance(outcome, Failure):
            failures[name] = outcome
        else:
            with _silence_scenario(name):
                fits[name] = outcome.build_fit() if isinstance(outcome, FitState) else outcome
    return SensitivityStudy(fits, failures, measures, sampler)


def _fit_scenario(
    data: Any, seed: int, sampler: Mapping[str, Any], task: tuple[str, Model], *, return_state: bool
) -> BayesianFit | FitState | Failure:
    """Fit one named model. `return_state` is for a worker, since the state is much smaller than the fit."""
    name, model = task
    # Separate seeds make the fits' Monte Carlo errors independent, as the error of a change assumes.
    scenario_seed = seed if name == BASELINE else derive_seed(seed, name)
    try:
        with _silence_scenario(name):
            fit: BayesianFit = model.fit(data, seed=scenario_seed, progress=False, **sampler)
    except (FitError, InputError) as error:
        if name == BASELINE:
            raise
        return Failure.from_error(error)
    return get_fit_state(fit) if return_state else fit


@contextmanager
def _silence_scenario(name: str) -> Iterator[None]:
    """Suppress warnings. Only the baseline runs its checks, since the others would repeat its findings."""
    with suppress_warnings(), nullcontext() if name == BASELINE else skip_automatic_checks():
        yield


class SensitivityStudy(Result):
    """What `sensitivity` returns: the answer under each scenario, compared with that of the `baseline` fit.

    `fits` holds each scenario's fit by name, and `failures` the reason for each that has none.

    Example:
        >>> data = cc.example_path("nine_products_simulated")
        >>> study = cc.sensitivity(cc.ProductInflation(), data, [{"iota": 0.04}], seed=1)
        >>> study.table()
    """

    _report_kind = "sensitivity report"

    def __init__(
        self,
        fits: Mapping[str, BayesianFit],
        failures: Mapping[str, Failure],
        measures: Sequence[Measure],
        sampler: Mapping[str, Any],
    ) -> None:
        if len(fits) == 1:
            raise FitError(t"No scenario could be fitted. {next(iter(failures.values())).message}")
        self.fits, self.baseline = dict(fits), fits[BASELINE]
        self.failures = {name: str(failure) for name, failure in failures.items()}
        self._measures, self._sampler = list(measures), sampler
        self._predictions = {name: get_predictions(fit) for name, fit in fits.items()}
        baseline = self._predictions[BASELINE]
        self._unit, self._quantity, self._labels = baseline.unit, baseline.quantity, list(baseline.expected)
        super().__init__(
            self.baseline.provenance, self._build_findings(failures), inherited=self.baseline.data.findings
        )

    def table(self) -> pd.DataFrame:
        """Return a row for each scenario and product or group, with the fit's diagnostics.

        `mean` is the expected figure and `change` its change, as a fraction of the baseline's. `sd`, `lower`,
        `upper` and each requested quantile, such as `q99.5`, describe the figure as it will be observed. Each
        has its change, as in `sd_change`. Columns that end in `_error` are Monte Carlo errors.
        """
        return self._table.copy()

    def parameters(self, parameters: str | Iterable[str] | None = None) -> pd.DataFrame:
        """Return each parameter's `mean`, `sd` and interval under each scenario.

        `shift` is the change of the mean, in units of the baseline's sd.

        Args:
            parameters: Names as in the summary. By default all, or in a large model the top-level ones.
        """
        scenario_draws = self._get_scenario_draws()
        if parameters is None and len(scenario_draws[BASELINE]) <= MAX_TABULATED_PARAMETERS:
            labels = list(dict.fromkeys(label for draws in scenario_draws.values() for label in draws))
        else:
            labels = list(select_draws(get_fit_state(self.baseline).runs, parameters))
        probabilities = [measure.probability or 0 for measure in self._select_measures(["lower", "upper"])]
        rows = []
        for label, by_scenario in _group_by_label(scenario_draws, labels).items():
            reference = by_scenario.get(BASELINE, np.full(2, np.nan))
            for scenario, draws in by_scenario.items():
                shift = (draws.mean() - reference.mean()) / (reference.std(ddof=1) or np.nan)
                bounds = np.quantile(draws, probabilities)
                rows.append((label, scenario, draws.mean(), draws.std(ddof=1), *bounds, shift))
        return pd.DataFrame(rows, columns=["parameter", "scenario", "mean", "sd", "lower", "upper", "shift"])

    def tipping_points(
        self, argument: str, change: float = 0.05, *, label: str | None = None, measure: str = "mean"
    ) -> pd.DataFrame:
        """Return how far one of the baseline's priors or numbers must move to change the answer by `change`.

        A number goes lower and higher, and a prior also narrower and wider. Each direction has a row, and
        takes up to ten fits. Where `outcome` is "not reached", the row shows the furthest one.

        Args:
            argument: The model's argument, such as "inflation_prior".
            change: The change that matters, as a fraction. By default 0.05.
            label: A product or group. By default whichever changes most.
            measure: "mean" (the default), "sd", "lower", "upper" or a requested quantile, such as "q99.5".

        Example:
            >>> study.tipping_points("inflation_prior", 0.02)
        """
        model = self.baseline.model
        check_choice("argument", argument, get_arguments(model))
        target = check_number("change, a fraction such as 0.05 for 5%,", change, above=0, at_most=1)
        (selected_measure,) = self._select_measures([measure])
        labels = self._labels if label is None else [self._validate_label(label)]
        reference = compute_measures(self._predictions[BASELINE], [selected_measure])
        rows = []
        for path in build_search_paths(argument, model._resolve_parameter(argument)):
            evaluate = partial(self._evaluate_move, argument, path, selected_measure, reference, labels)
            point, outcome = find_tipping_point(path, evaluate, target)
            value = path.get_value(point.distance)
            value_text = f"{value:.4g}" if isinstance(value, float) else str(value)
            move = path.describe_move(point.distance)
            rows.append((path.direction, value_text, move, point.label, point.change, point.error, outcome))
        columns = ["direction", "value", "move", self._unit, "change", "change_error", "outcome"]
        return pd.DataFrame(rows, columns=columns)

    def power_scaling(self) -> pd.DataFrame:
        """Return the baseline's power-scaling sensitivities, which need no refit."""
        return self._power_scaling.copy()

    def loo(self) -> pd.DataFrame:
        """Return each scenario's leave-one-out score, and its `difference` from the baseline's."""
        scores = {name: fit.loo() for name, fit in self.fits.items()}
        reference, rows = scores[BASELINE].pointwise, []
        for name, score in scores.items():
            if not np.array_equal(score.pointwise["value"], reference["value"]):
                raise InputError(
                    f"{name} models other observations than the baseline, so LOO cannot compare them."
                )
            differences = (score.pointwise["elpd"] - reference["elpd"]).to_numpy()
            standard_error = np.sqrt(len(differences) * differences.var())
            rows.append((name, score.elpd, score.se, differences.sum(), standard_error, score.unreliable))
        return pd.DataFrame(
            rows, columns=["scenario", "elpd", "se", "difference", "difference_se", "unreliable"]
        )

    @with_plot_style
    def plot(
        self, label: str | None = None, *, measures: str | Iterable[str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the changes as a tornado. A bar's end names its product or group, or for one gives its amount.

        Args:
            label: One product or group. By default all.
            measures: Some of "mean", "sd", "lower", "upper" and the requested quantiles. By default all. The
                scenario that changes the first of them most is on top.
            ax: Axes to draw on. By default new ones.
        """
        changes = self._table[self._table["scenario"] != BASELINE]
        title = f"The {self._quantity} and its range"
        if label is not None:
            changes = changes[changes[self._unit] == self._validate_label(label)]
            title += f": {format_label(label)}"
        return plot_tornado(changes, self._select_measures(measures), self._unit, title, ax)

    @with_plot_style
    def plot_posteriors(self, parameters: str | Iterable[str] | None = None) -> Figure:
        """Plot the posteriors under all scenarios, overlaid.

        Args:
            parameters: Names as in the summary. By default the top-level parameters.
        """
        labels = select_draws(get_fit_state(self.baseline).runs, parameters)
        return plot_scenario_densities(_group_by_label(self._get_scenario_draws(), labels))

    @with_plot_style
    def plot_answers(self, labels: str | Iterable[str] | None = None) -> Figure:
        """Plot the posterior of each product's or group's expected figure under all scenarios, overlaid.

        Args:
            labels: The products or groups to show. By default all.
        """
        if labels is None:
            labels = self._labels
        elif isinstance(labels, str):
            labels = [labels]
        expected = {name: predictions.expected for name, predictions in self._predictions.items()}
        figure = plot_scenario_densities(_group_by_label(expected, map(self._validate_label, labels)))
        figure.supxlabel(f"Expected {self._quantity}")
        return figure

    def _get_scenario_draws(self) -> dict[str, dict[str, Floats]]:
        return {name: get_labelled_draws(get_fit_state(fit).runs) for name, fit in self.fits.items()}

    def _validate_label(self, label: object) -> str:
        if str(label) not in self._labels:
            raise InputError(f"There is no {self._unit} {label!r}. Choose from: {format_list(self._labels)}.")
        return str(label)

    def _select_measures(self, names: str | Iterable[str] | None) -> list[Measure]:
        measure_by_name = {measure.name: measure for measure in self._measures}
        names = [names] if isinstance(names, str) else list(names or measure_by_name)
        for name in names:
            check_choice("The measure", name, measure_by_name)
        return [measure_by_name[name] for name in names]

    def _evaluate_move(
        self,
        argument: str,
        path: SearchPath,
        measure: Measure,
        reference: pd.DataFrame,
        labels: list[str],
        distance: float,
    ) -> Evaluation:
        """Refit with `argument` moved by `distance`, and return the largest change among `labels`."""
        model = replace(self.baseline.model, **{argument: path.get_value(distance)})
        seed = derive_seed(get_fit_state(self.baseline).request.seed, argument, path.direction, distance)
        with suppress_warnings(), skip_automatic_checks():
            fit = model.fit(
                self.baseline.data, seed=seed, progress=False, **{**self._sampler, "pointwise": False}
            )
        if self.baseline.converged and not fit.converged:
            raise FitError("The sampler did not converge.")
        values = compute_measures(get_predictions(fit), [measure])
        table = compute_changes(values, reference, [measure]).reindex(labels)
        changes, errors = table[measure.change_column], table[f"{measure.change_column}_error"]
        if changes.isna().all():
            raise FitError(f"No {self._quantity} has a relative change.")
        label = str(changes.abs().idxmax())
        return Evaluation(distance, label, float(changes[label]), float(errors[label]))

    @cached_property
    def _table(self) -> pd.DataFrame:
        diagnostics = {name: fit.diagnostics for name, fit in self.fits.items()}
        return build_changes_table(self._predictions, diagnostics, self._measures)

    @cached_property
    def _power_scaling(self) -> pd.DataFrame:
        return self.baseline.power_scaling()

    @property
    def _converged(self) -> bool:
        return all(fit.converged for fit in self.fits.values())

    def _get_plot_stamp(self) -> str | None:
        if not self._converged:
            return NOT_CONVERGED
        return PRIOR_STAMP if get_fit_state(self.baseline).request.prior_only else None

    def _build_findings(self, failures: Mapping[str, Failure]) -> Iterator[Finding]:
        if not self.baseline.converged:
            yield Finding("baseline-not-converged", BASELINE_NOT_CONVERGED, severity=Severity.ERROR)
        yield from (
            finding for finding in self.baseline.findings if finding not in self.baseline.data.findings
        )
        for name, failure in failures.items():
            yield Finding(
                "scenario-failed",
                t"This scenario has no fit. {failure.message}",
                severity=Severity.ERROR,
                location=Location(scope=(name,)),
            )
        for name, fit in self.fits.items():
            yield from (
                finding.with_scope(name) for finding in fit.findings if finding not in self.baseline.findings
            )

    def _build_report(self) -> Report:
        sentences = [
            self._predictions[BASELINE].scope,
            describe_largest_changes(self._table, self._measures, self._unit, self._quantity),
        ]
        if not self.baseline.converged:
            sentences.insert(0, BASELINE_NOT_CONVERGED)
        return Report(
            title="Sensitivity study",
            answer=" ".join(filter(None, sentences)),
            tables=self._build_tables(),
            provenance=self.provenance,
            plots={
                "tornado": Plot(self.plot, "Change of the answer and its range under each scenario"),
                "posteriors": Plot(self.plot_posteriors, "Top-level parameters under each scenario"),
            },
            assumptions={"Scenarios": "; ".join(name for name in self.fits if name != BASELINE) + "."},
            diagnostics={"converged": self._converged},
            findings=self.findings,
            reading=self.baseline.data.findings,
        )

    def _build_tables(self) -> dict[str, Table]:
        changes = self._table[self._table["scenario"] != BASELINE]
        percent = tuple(name for name in self._table if "change" in name)
        caption = "Largest changes of each scenario"
        if len(self._labels) > 1:
            caption += f". The {self._unit} is the one whose mean changes most."
        tables = {
            "largest_changes": Table(
                select_largest_changes(changes, self._measures, self._unit), caption, percent, brief=True
            ),
            "sensitivity": Table(
                self._table, f"The {self._quantity} and its range under each scenario", percent
            ),
            "scenario_parameters": Table(self.parameters(), "Parameters under each scenario"),
        }
        request = get_fit_state(self.baseline).request
        if request.pointwise and not request.prior_only and not request.program:
            tables["power_scaling"] = Table(
                self._power_scaling, "Power-scaling: sensitivity to the prior and to the likelihood"
            )
        return tables


def get_measures(study: SensitivityStudy) -> list[Measure]:
    """Return the measures that `study` compares, for a result that combines several studies."""
    return study._measures


def _group_by_label(
    draws_by_scenario: Mapping[str, Mapping[str, Floats]], labels: Iterable[str]
) -> dict[str, dict[str, Floats]]:
    """Return draws by label and then by scenario, omitting the scenarios that lack a label."""
    return {
        label: {scenario: draws[label] for scenario, draws in draws_by_scenario.items() if label in draws}
        for label in labels
    }
