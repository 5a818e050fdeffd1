"""The base class of every Stan model's result."""

import math
import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
import pandas as pd

from claimcast.bayes import arviz_bridge, plots
from claimcast.bayes.checks.comparison import PredictiveComparison
from claimcast.bayes.checks.design import CheckSettings, Site
from claimcast.bayes.checks.result import ModelCheck
from claimcast.bayes.diagnostics import Diagnostics
from claimcast.bayes.model import FitState, get_supported_methods
from claimcast.bayes.predictions import Predictions, PredictiveSummary, summarize_draws
from claimcast.bayes.report import PRIOR_ONLY_NOTE, add_sampler_sections, build_sampler_findings
from claimcast.bayes.summary import build_summary, concatenate_observations, get_labelled_draws, select_draws
from claimcast.core.arrays import Floats
from claimcast.core.errors import ClaimcastError, InputError
from claimcast.core.findings import Finding, suppress_warnings
from claimcast.core.lazy_types import DataArray, Figure
from claimcast.core.parameters import describe_parameters
from claimcast.core.seeds import create_generator
from claimcast.core.validation import check_choice
from claimcast.report.content import NOT_CONVERGED, PRIOR_STAMP, Plot, Report, Table
from claimcast.report.result import Result
from claimcast.report.style import with_plot_style
from claimcast.stats.calibration import compute_pit

type Simulator = Callable[[str, np.random.Generator], Floats]

CHECK_REPLICATES = 2000
"""The number of replicates of a check. Data with more observations than this get `MIN_CHECK_REPLICATES`."""
MIN_CHECK_REPLICATES = 1000

_runs_automatic_checks: ContextVar[bool] = ContextVar("runs_automatic_checks", default=True)


class BayesianFit(Result):
    """What every Stan model's `fit` and `claimcast.load` return: posterior draws and their checks.

    `model` and `data` are what was fitted. Read `converged` and `warnings` before any figure.

    Example:
        >>> fit = cc.ProductInflation().fit(cc.example_path("nine_products_simulated"), seed=1)
        >>> fit.converged
        >>> fit.summary()
    """

    _unit: ClassVar[str] = "group"
    """What `_compute_expected_values` returns one value for."""
    _quantity: ClassVar[str] = "reserve"
    """What that value is."""
    _check_settings: CheckSettings = CheckSettings()

    def __init__(self, state: FitState) -> None:
        self._state = state
        self.model, self.data = state.model, state.data
        model_findings = list(self._build_findings())
        findings = [
            *build_sampler_findings(state),
            *self._run_automatic_checks(model_findings),
            *model_findings,
        ]
        super().__init__(state.provenance, findings, inherited=state.data.findings)

    def _build_findings(self) -> Iterable[Finding]:
        """Return the model's findings, including those about failed parts but not about convergence."""
        return ()

    @abstractmethod
    def _simulate_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        """Return replicates of a part's observations, in their units and the shape (sample, observation)."""

    @abstractmethod
    def _compute_expected_values(self, part: str) -> Mapping[str, Floats]:
        """Return each product's or group's expected value given the parameters, by chain and draw."""

    @abstractmethod
    def _get_predictive_draws(self) -> Mapping[str, Floats]:
        """Return the same quantities as they will be observed, noise included, once for each draw."""

    def _describe_scope(self) -> str:
        """Return a sentence that identifies those quantities, if the fit reports others too."""
        return ""

    def _summarize_predictions(self, probabilities: Sequence[float]) -> Mapping[str, PredictiveSummary]:
        """Return their sds and quantiles. A subclass overrides this if its tables have more exact ones."""
        return summarize_draws(self._get_predictive_draws(), self._sample_shape, probabilities)

    def _get_observations(self, part: str) -> pd.DataFrame:
        """Return a part's observations with their labels. A triangle adds the calendar `period`."""
        return self._state.runs[part].posterior.observations

    def _simulate_loo_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        """Return replicates from each term of `log_lik`, which may be conditional on other observations."""
        return self._simulate_replicates(part, rng)

    def _get_standardized_shocks(self, part: str) -> Mapping[str, Floats]:
        """Return the draws of each period's effect, scaled to a standard normal prior, by period."""
        return {}

    @property
    def diagnostics(self) -> Diagnostics:
        """The worst value of each convergence check."""
        return Diagnostics.combine([run.diagnostics for run in self._state.runs.values()])

    @property
    def converged(self) -> bool:
        """Whether the sampler passed every convergence check."""
        return self.diagnostics.converged

    @property
    def stan_code(self) -> str:
        """The Stan program that was run, with its included files expanded."""
        return self._state.program.expand_includes()

    @property
    def stan_data(self) -> dict[str, Any]:
        """The data that Stan received, by name. If groups are fitted separately, a dict of those by group."""
        return self._state.build_stan_data()

    def summary(self, interval: float = 0.8) -> pd.DataFrame:
        """Return one row for each parameter, with a central interval. `variable` is its name in ArviZ.

        Args:
            interval: The probability between `lower` and `upper`, by default 0.8.
        """
        return build_summary(self._state.runs, interval)

    @cached_property
    def idata(self) -> Any:
        """The groups of `to_arviz()` that need no more simulation: the posterior and the observed data."""
        from claimcast.bayes.datasets import build_groups

        return arviz_bridge.build_data_tree(build_groups(self._state.runs))

    def to_arviz(self, *, likelihood: Literal["pointwise", "joint"] = "pointwise") -> Any:
        """Return the fit as an xarray DataTree, for ArviZ.

        Besides the groups of `idata` it has `prior`, `prior_predictive`, `posterior_predictive` and
        `predictions`. The observations are the variable `value`.

        Args:
            likelihood: "pointwise" (the default) serves LOO. Where errors are correlated, each term and each
                predictive draw is then conditional on the other observations, and ArviZ's `loo` needs
                `var_name="value"`. "joint" has the likelihood as one term, and unconditional replicates.

        Example:
            >>> az.plot_loo_pit(fit.to_arviz())
        """
        from claimcast.bayes import datasets

        check_choice("likelihood", likelihood, ("pointwise", "joint"))
        is_joint = likelihood == "joint"
        runs = (self._pointwise_fit if is_joint else self)._state.runs
        groups = datasets.build_groups(runs, joint=is_joint)
        groups["predictions"] = datasets.build_predictions_group(
            self._get_predictive_draws(), self._quantity, self._unit, self._sample_shape
        )
        if self._state.request.prior_only:
            groups["sample_stats_prior"] = groups.pop("sample_stats")
            del groups["posterior"]
            groups.pop("log_likelihood", None)
        else:
            simulate = self._simulate_replicates if is_joint else self._simulate_loo_replicates
            replicates = self._stack_replicates(simulate, "replicate")
            groups["posterior_predictive"] = datasets.build_replicates_group(runs, replicates)
        if prior := _try_resampling(self.prior):
            groups["prior"] = datasets.build_groups(prior._state.runs)["posterior"]
            replicates = prior._stack_replicates(prior._simulate_replicates, "replicate")
            groups["prior_predictive"] = datasets.build_replicates_group(prior._state.runs, replicates)
        # ArviZ needs the name "group" for the axis along which it concatenates the prior and the posterior.
        return arviz_bridge.build_data_tree(
            {
                name: group.rename(group="group_name") if "group" in group else group
                for name, group in groups.items()
            }
        )

    def check(self) -> ModelCheck:
        """Compare the data with the prior and posterior predictive distributions, and warn of each finding.

        It tests the largest cell, periods, steps, curvature, noise, zeros and the leave-one-out intervals.
        On a fit to the prior alone, it is a prior predictive check.

        Example:
            >>> fit.check().plot()
        """
        state = self._state
        if state.request.prior_only:
            return ModelCheck(state, None, self._build_comparison(), None, [PRIOR_ONLY_NOTE])
        notes, prior = [], None
        prior_fit = _try_resampling(lambda: self._short_prior_fit)
        if prior_fit is not None and prior_fit._state.runs.keys() == state.runs.keys():
            prior = prior_fit._build_comparison()
        else:
            notes.append("The prior could not be sampled, so there is no prior predictive check.")
        posterior, loo_pit = self._build_comparison(), None
        if state.request.pointwise:
            loo_pit = self._compute_loo_pit(posterior.observed)
        else:
            notes.append("This fit kept no pointwise densities. For LOO-PIT, fit with pointwise=True.")
        return ModelCheck(state, posterior, prior, loo_pit, notes)

    def prior(self) -> Self:
        """Return the same model sampled from its prior alone."""
        return self if self._state.request.prior_only else self._prior_fit

    def posterior_predictive(self) -> DataArray:
        """Return replicates of the observations from the fitted model, by sample and observation."""
        from claimcast.bayes.datasets import label_observations

        replicates = self._stack_replicates(self._simulate_replicates, "replicate")
        return label_observations(self._state.runs, replicates, ("sample",))

    def prior_predictive(self) -> DataArray:
        """Return replicates of the observations from the prior alone."""
        return self.prior().posterior_predictive()

    def loo(self) -> arviz_bridge.Loo:
        """Return the leave-one-out cross-validation by Pareto-smoothed importance sampling."""
        return arviz_bridge.compute_loo(self._pointwise_fit._state.runs)

    def power_scaling(self) -> pd.DataFrame:
        """Return the sensitivity of the top-level parameters and the answer to prior and likelihood."""
        fit = self._pointwise_fit
        tables = []
        for part, run in fit._state.runs.items():
            draws = get_labelled_draws({part: run}, top_level=True)
            for label, expected in fit._compute_expected_values(part).items():
                draws[f"{self._quantity}[{label}]"] = expected
            tables.append(arviz_bridge.compute_power_scaling(draws, run.densities))
        return pd.concat(tables, ignore_index=True)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a NetCDF file that `claimcast.load` reopens with all its methods, and that ArviZ reads.

        Args:
            path: The file, such as "fit.nc".
            overwrite: Replace a file other than a fit of the same data and valuation. By default False.
        """
        from claimcast.bayes.storage.saving import save_fit

        return save_fit(self._state, path, overwrite=overwrite)

    @with_plot_style
    def plot_trace(self, parameters: str | Iterable[str] | None = None) -> Figure:
        """Plot each chain's draws in order.

        Args:
            parameters: Names as in the summary or in ArviZ. "level" stands for every `level[...]`. By default
                the top-level parameters.
        """
        return plots.plot_traces(select_draws(self._state.runs, parameters))

    @with_plot_style
    def plot_prior_posterior(self, parameters: str | Iterable[str] | None = None) -> Figure:
        """Plot the prior and the posterior density of each parameter.

        Args:
            parameters: Names as in the summary or in ArviZ. "level" stands for every `level[...]`. By default
                the top-level parameters.
        """
        draws = select_draws(self._state.runs, parameters)
        return plots.plot_prior_posterior(get_labelled_draws(self.prior()._state.runs), draws)

    def _add_posterior_sections(self, report: Report) -> Report:
        """Return a model's `report` with its parameters, the posterior summary and the diagnostics."""
        state, posterior_plots = self._state, {}
        if len(state.runs) == 1 and state.can_resample and not state.request.prior_only:
            posterior_plots["priors"] = Plot(self._plot_short_prior, "Prior against posterior")
        if state.request.method == "exact":
            posterior_plots["traces"] = Plot(self.plot_trace, "Traces. Chains that have converged overlap.")
        report = replace(
            report,
            assumptions={**describe_parameters(self.model), **report.assumptions},
            tables={**report.tables, "parameters": Table(self._summary, "Parameters, with 80% intervals")},
            plots={**report.plots, **posterior_plots},
            findings=[*self.findings, *report.findings],
        )
        return add_sampler_sections(report, state)

    def _get_plot_stamp(self) -> str | None:
        if not self.converged:
            return NOT_CONVERGED
        return PRIOR_STAMP if self._state.request.prior_only else None

    @property
    def _sample_shape(self) -> tuple[int, int]:
        return next(iter(self._state.runs.values())).shape

    def _stack_replicates(self, simulate: Simulator, *purpose: object, stride: int = 1) -> Floats:
        """Return the replicates of all parts side by side, from the random streams named by `purpose`."""
        seed = self._state.request.seed
        return np.hstack(
            [simulate(part, create_generator(seed, *purpose, part))[::stride] for part in self._state.runs]
        )

    def _build_comparison(self) -> PredictiveComparison:
        parts, sample_size = list(self._state.runs), math.prod(self._sample_shape)
        observations = concatenate_observations({part: self._get_observations(part) for part in parts})
        target_count = CHECK_REPLICATES if len(observations) <= CHECK_REPLICATES else MIN_CHECK_REPLICATES
        stride = max(sample_size // target_count, 1)
        replicates = [
            self._stack_replicates(self._simulate_replicates, "check", repeat, stride=stride)
            for repeat in range(math.ceil(MIN_CHECK_REPLICATES / sample_size))
        ]
        shocks = {
            Site.from_period(str(period), part if len(parts) > 1 else None): draws
            for part in parts
            for period, draws in self._get_standardized_shocks(part).items()
        }
        return PredictiveComparison(observations, np.vstack(replicates), shocks, self._check_settings)

    def _compute_loo_pit(self, observed: Floats) -> Floats:
        log_lik = np.concatenate([run.densities["log_lik"] for run in self._state.runs.values()], axis=2)
        replicates = self._stack_replicates(self._simulate_loo_replicates, "replicate")
        rng = create_generator(self._state.request.seed, "ties")
        return compute_pit(observed, replicates, log_lik.reshape(replicates.shape), rng)

    def _run_automatic_checks(self, model_findings: Sequence[Finding]) -> list[Finding]:
        """Return the findings of the quick tests, except for cells that `model_findings` already report."""
        is_enabled = self._check_settings.run_on_fit and _runs_automatic_checks.get()
        if not is_enabled or not self.converged or self._state.request.prior_only:
            return []
        return self._build_comparison().build_new_findings(model_findings)

    @with_plot_style
    def _plot_short_prior(self) -> Figure:
        draws = select_draws(self._state.runs, None)
        return plots.plot_prior_posterior(get_labelled_draws(self._short_prior_fit._state.runs), draws)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return self.summary()

    @cached_property
    def _prior_fit(self) -> Self:
        return self._refit_with(prior_only=True, pointwise=False)

    @cached_property
    def _short_prior_fit(self) -> Self:
        """One short chain or the model's direct draws, which suffice for an interval or a plot."""
        settings: dict[str, Any] = {"warmup": 200}
        if "approximate" in get_supported_methods(self.model) and not self._state.request.program:
            settings = {"method": "approximate", "warmup": None, "adapt_delta": None, "max_treedepth": None}
        return self._refit_with(prior_only=True, pointwise=False, chains=1, draws=1000, **settings)

    @cached_property
    def _pointwise_fit(self) -> Self:
        """This fit with the density of each observation, sampled again from its seed if it has none."""
        if self._state.request.prior_only:
            raise InputError("This needs a fit to the data, and this one is from the prior alone.")
        return self if self._state.request.pointwise else self._refit_with(pointwise=True)

    def _refit_with(self, **changes: Any) -> Self:
        with suppress_warnings(), skip_automatic_checks():
            return cast("Self", self._state.resample(**changes).build_fit())


@contextmanager
def skip_automatic_checks() -> Iterator[None]:
    """Disable the checks that run on every fit, for refits whose findings would repeat the first fit's."""
    token = _runs_automatic_checks.set(False)
    try:
        yield
    finally:
        _runs_automatic_checks.reset(token)


def get_fit_state(fit: BayesianFit) -> FitState:
    """Return the state of `fit`, for a study or another result. It is not part of the public interface."""
    return fit._state


def get_predictions(fit: BayesianFit) -> Predictions:
    """Return the prediction of `fit` for each product or group, for a study."""
    expected: dict[str, Floats] = {}
    for part in fit._state.runs:
        expected.update(fit._compute_expected_values(part))
    return Predictions(
        fit._unit,
        fit._quantity,
        expected,
        fit._get_predictive_draws,
        fit._summarize_predictions,
        fit._describe_scope(),
    )


def _try_resampling[Fit](resample: Callable[[], Fit]) -> Fit | None:
    """Return the new fit, or None if the model cannot be sampled again."""
    try:
        return resample()
    except ClaimcastError:
        return None
