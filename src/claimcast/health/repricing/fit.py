"""The price basis by product and age, and the fits behind it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import pandas as pd

from claimcast.bayes.checks.result import ModelCheck
from claimcast.bayes.fit import get_fit_state
from claimcast.bayes.sensitivity.scenarios import Scenarios
from claimcast.bayes.sensitivity.study import SensitivityStudy, sensitivity
from claimcast.containers.records import SEXES
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, suppress_warnings
from claimcast.core.formatting import format_list
from claimcast.core.lazy_types import DataArray, Figure
from claimcast.core.messages import Option
from claimcast.core.provenance import Provenance
from claimcast.core.validation import check_choice
from claimcast.health.by_sex import BOTH_SEXES, merge_findings_by_sex, stack_by_sex
from claimcast.health.error_structure.fit import ErrorStructureFit
from claimcast.health.forecast.fit import InflationFit
from claimcast.health.forecast.plots import plot_price_basis
from claimcast.health.forecast.tables import DrawKind, Years, build_repricing_table
from claimcast.health.repricing.mix import Component, Mix
from claimcast.health.repricing.report import build_repricing_report
from claimcast.health.repricing.sensitivity import UnisexSensitivity
from claimcast.report.content import NOT_CONVERGED, Report
from claimcast.report.result import Result
from claimcast.report.style import with_plot_style

if TYPE_CHECKING:
    pass


class RepricingFit(Result):
    """The price basis by product and age, as `Repricing.fit` returns it, and the fits behind it.

    Where the price depends on sex, `sex="female"` or `"male"` gives that sex's, and no `sex` their mix.

    Example:
        >>> records = cc.example_path("health_records_simulated")
        >>> cc.Repricing(cap=50_000).fit(records, seed=1).portfolio()
    """

    _report_kind = "inflation report"

    def __init__(
        self,
        model: Any,
        mix: Mix,
        provenance: Provenance,
        refit: Callable[..., RepricingFit],
        reading: Sequence[Finding],
    ) -> None:
        self.model, self._mix, self._components, self._refit = model, mix, mix.components, refit
        findings = [finding for finding in self._build_findings() if finding not in reading]
        super().__init__(provenance, findings, inherited=reading)

    @property
    def converged(self) -> bool:
        """Whether every Bayesian fit behind the price passed its checks."""
        return all(component.fit.converged for component in self._components.values())

    def forecast(self, years: Years = None, interval: float = 0.8) -> pd.DataFrame:
        """Return the age-normalised claim of the inflation model, or with `by_sex` of the unisex mix.

        Args:
            years: One year or several. By default the pricing year, two years after the last observed one.
            interval: The probability between `lower` and `upper`. By default 0.8.
        """
        return self._mix.compute_forecast(years, interval)

    def price_basis(
        self, years: Years = None, interval: float = 0.8, *, sex: str | None = None
    ) -> pd.DataFrame:
        """Return the forecast times the profile, by product and age.

        Its intervals are for the level of the whole product, and include the error of an estimated profile.
        The claims of a single age vary much more.

        Args:
            years: One year or several. By default the pricing year, two years after the last observed one.
            interval: The probability between `lower` and `upper`. By default 0.8.
            sex: "female" or "male", if the price depends on sex. By default none.
        """
        if sex is not None:
            check_choice("sex", sex, SEXES)
            if not self._mix.female_shares:
                raise InputError(
                    t"The price does not depend on sex. Fit with {Option('by_sex', True)}, or omit sex."
                )
        return self._mix.compute_price_basis(years, interval, sex)

    def portfolio(self, years: Years = None, interval: float = 0.8, *, ageing: bool = True) -> pd.DataFrame:
        """Return the claim per person over all products (`mean` and so on) and the `total`, at real ages.

        A year without planned exposure takes the insured of the product's latest earlier year. The column
        `age_mix` says which mix is used: "planned", "closed block" or "constant".

        Args:
            years: One year or several. By default the pricing year.
            interval: The probability between each `lower` and `upper`. By default 0.8.
            ageing: True (the default) for a closed block: the same insured, a year older each year, and
                nobody joins or leaves. False for a constant age mix.
        """
        check_choice("ageing", ageing, (True, False))
        return self._mix.summarise_portfolio(years, interval, ageing=ageing)

    def forecast_draws(self, years: Years = None, *, kind: DrawKind = "claim") -> DataArray:
        """Return joint draws behind `forecast`, by sample, product and year.

        Args:
            years: One year or several. By default the pricing year, two years after the last observed one.
            kind: "claim" (the default) for the claim to be observed, or "trend" for its expected level.
        """
        import xarray as xr

        draws = self._mix.draw_forecasts(years, kind)
        product_draws = [
            sum(
                share * draws[sex].sel(product=[product])
                for sex, share in self._mix.get_shares(product).items()
            )
            for product in self._mix.products
        ]
        return xr.concat(product_draws, "product")

    def repricing_probability(
        self,
        priced: Mapping[str, float] | pd.Series,
        threshold: float = 0.1,
        *,
        years: Years = None,
        kind: DrawKind = "claim",
    ) -> pd.DataFrame:
        """Return the probability that the level of `forecast` differs from `priced` by over `threshold`.

        Args:
            priced: By product, the age-normalised claim per person that is now priced in.
            threshold: The deviation that allows a repricing, as a fraction. By default 0.1.
            years: One year or several. By default the pricing year, two years after the last observed one.
            kind: "claim" (the default) for the claim to be observed, or "trend" for its expected level.
        """
        return build_repricing_table(self.forecast_draws(years, kind=kind), priced, threshold)

    def summary(self, interval: float = 0.8) -> pd.DataFrame:
        """Return the posterior of the inflation model's parameters. With `by_sex`, it has a column `sex`.

        Args:
            interval: The probability between `lower` and `upper`. By default 0.8.
        """
        return stack_by_sex(
            {sex: component.fit.summary(interval=interval) for sex, component in self._components.items()}
        )

    def inflation(self, sex: str | None = None) -> InflationFit:
        """Return the Bayesian fit, with its diagnostics and plots. Its `data` are the model's input.

        Args:
            sex: "female" or "male", if the price depends on sex. By default none.
        """
        return self._get_component(sex).fit

    def check(self, sex: str | None = None) -> ModelCheck:
        """Test the age-normalised claims against the fitted inflation model.

        Args:
            sex: "female" or "male" if they were fitted separately. By default none.
        """
        return self.inflation(sex).check()

    def error_structure(self, sex: str | None = None) -> ErrorStructureFit:
        """Return the bootstrap of persons that gave rho, lam and iota.

        Args:
            sex: "female" or "male", if the price depends on sex. By default none.
        """
        if (errors := self._get_component(sex).error_structure) is None:
            raise InputError(
                t"The error structure was not estimated. Fit with {Option('error_structure', True)}."
            )
        return errors

    def profile(self) -> pd.DataFrame:
        """Return the age profile that was used, given or estimated, and scaled to the reference age."""
        return self._mix.build_profile_table()

    def sensitivity(
        self,
        scenarios: Scenarios | None = None,
        *,
        grid: Mapping[str, Any] | None = None,
        quantiles: float | Iterable[float] = (),
        interval: float = 0.8,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> SensitivityStudy | UnisexSensitivity:
        """Run `claimcast.sensitivity` around this fit, or with `by_sex` around the unisex mix.

        Args:
            scenarios: "standard" (the default), "variants", or custom ones, as in `claimcast.sensitivity`.
            grid: Values by argument. Every combination is a further scenario. By default none.
            quantiles: Probabilities whose quantiles are compared too. By default none.
            interval: The probability between `lower` and `upper`. By default 0.8.
            executor: Runs the work in parallel, with the same results. By default none.
            progress: Whether to show a progress bar for long work. By default True.
        """

        def run_study(fit: InflationFit) -> SensitivityStudy:
            settings = {
                "grid": grid,
                "quantiles": quantiles,
                "interval": interval,
                **vars(get_fit_state(fit).request),
            }
            return sensitivity(
                fit.model, fit.data, scenarios, executor=executor, progress=progress, **settings
            )

        if not self.model.by_sex:
            return run_study(self.inflation())
        with suppress_warnings():
            studies = {sex: run_study(component.fit) for sex, component in self._components.items()}
        shares = {product: self._mix.get_shares(product) for product in self._mix.products}
        return UnisexSensitivity(studies, shares, self.provenance)

    @with_plot_style
    def plot(self) -> Figure:
        """Plot each product's price basis by age in the pricing year, with its 80% interval."""
        by_sex = {sex: self.price_basis(sex=sex) for sex in SEXES if self._mix.female_shares}
        return plot_price_basis(self.price_basis(), by_sex)

    def _get_component(self, sex: str | None) -> Component:
        if self.model.by_sex:
            check_choice("sex", sex, SEXES)
        elif sex is not None:
            raise InputError(
                t"Women and men were fitted together. Omit sex, or fit with {Option('by_sex', True)}."
            )
        return self._components[sex or BOTH_SEXES]

    def _build_findings(self) -> Iterator[Finding]:
        yield from merge_findings_by_sex(
            {sex: component.findings for sex, component in self._components.items()}
        )
        profile = self.profile().set_index("age")
        incomplete_ages = profile.index[profile.isna().any(axis=1)]
        if len(incomplete_ages):
            yield Finding(
                "unisex-ages-excluded",
                f"The unisex price basis excludes age {format_list(incomplete_ages)}: the profile of one sex "
                "has no value there.",
                parameter="profile",
            )

    def _get_plot_stamp(self) -> str | None:
        return None if self.converged else NOT_CONVERGED

    def _build_report(self) -> Report:
        return build_repricing_report(self.model, self._mix, self.plot, self.provenance, self.findings)


def get_fits_by_sex(fit: RepricingFit) -> dict[str, InflationFit]:
    return {sex: component.fit for sex, component in fit._components.items()}


def refit_as_of(fit: RepricingFit, last_year: int) -> RepricingFit:
    return fit._refit(as_of=last_year)
