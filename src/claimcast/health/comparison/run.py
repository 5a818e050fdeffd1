"""The Bayesian forecast beside the classical ones, for the pricing year and for held-out years."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import pandas as pd

from claimcast.bayes.fit import get_fit_state
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure, Finding, Severity, suppress_warnings
from claimcast.core.formatting import pluralize
from claimcast.core.messages import Message, Option
from claimcast.core.validation import check_integer
from claimcast.evaluation.folds import try_fit
from claimcast.evaluation.naming import get_changed_parameters, name_models
from claimcast.health.by_sex import BOTH_SEXES, merge_findings_by_sex, stack_by_sex
from claimcast.health.classical.lines import PooledGLS, SeparateLines
from claimcast.health.classical.rusam import RECORD_PARAMETERS, Rusam
from claimcast.health.comparison.result import BAYESIAN, InflationComparison
from claimcast.health.forecast.fit import InflationFit, get_predictive
from claimcast.health.parameters import require_defaults
from claimcast.health.periods import require_yearly_claims
from claimcast.health.repricing.fit import RepricingFit, get_fits_by_sex, refit_as_of

ClassicalModel = SeparateLines | PooledGLS | Rusam
Fit = InflationFit | RepricingFit
type Methods = Mapping[str, ClassicalModel | None]
"""Classical models by name. None stands for pooled GLS with the Bayesian fit's error structure."""

DEFAULT_HOLD_OUT = 2  # the pricing horizon
MIN_TRAINING_YEARS = 3  # the statutory formula needs them
_COLUMNS = ["product", "year", "model", "mean", "sd", "lower", "upper"]
_METHOD_NAMES = {SeparateLines: "separate lines", PooledGLS: "pooled GLS", Rusam: "Rusam"}


def compare_inflation(
    fit: Fit,
    others: Iterable[ClassicalModel] | Mapping[str, ClassicalModel] | None = None,
    *,
    hold_out: int | None = None,
) -> InflationComparison:
    """Set a Bayesian inflation fit or a repricing beside the classical methods, on the same claims.

    Args:
        fit: The Bayesian fit. For the hold-out it is refitted to fewer years, with its seed and settings.
        others: The methods, in a list or by name. By default the separate lines, Rusam's three-year formula,
            and pooled GLS with the fit's rho, lam and iota.
        hold_out: How many last years to forecast from the earlier ones. By default two, or as many as leave
            three years. 0 leaves the hold-out out.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.compare_inflation(cc.ProductInflation().fit(claims, seed=1), hold_out=0).table()
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"compare_inflation takes a fit, not a {type(fit).__name__}. Give it the result of "
            "ProductInflation().fit(experience) or Repricing().fit(records, profile)."
        )
    methods = build_default_methods(Rusam()) if others is None else _name_methods(others)
    return compare_methods(fit, methods, hold_out)


def compare_methods(fit: Fit, methods: Methods, hold_out: int | None) -> InflationComparison:
    """Compare `fit` with validated `methods`. A failed hold-out is an error only if `hold_out` is set."""
    fits_by_sex = _split_by_sex(fit)
    for bayesian in fits_by_sex.values():
        require_yearly_claims(bayesian.data, "A comparison with the classical methods")
    observed = stack_by_sex({sex: bayesian.data.to_frame().dropna() for sex, bayesian in fits_by_sex.items()})
    years = sorted(map(int, observed["year"].unique()))
    is_requested = hold_out is not None
    if hold_out is None:
        hold_out = max(0, min(DEFAULT_HOLD_OUT, len(years) - MIN_TRAINING_YEARS))
    check_integer(Option("hold_out"), hold_out, at_least=0, at_most=len(years) - 2)

    forecast, findings = _forecast_methods(fits_by_sex, methods, None)
    held_out, converged = None, fit.converged
    if hold_out:
        last_year = years[-hold_out - 1]
        refit = try_fit(partial(_refit, fit, last_year))
        if isinstance(refit, Failure):
            message = Message(t"The years up to {last_year} give no fit for a hold-out. {refit.message}")
            if is_requested:
                raise FitError(message)
            findings.append(Finding("hold-out-failed", message))
        else:
            predicted, method_findings = _forecast_methods(_split_by_sex(refit), methods, years[-hold_out:])
            held_out = predicted.merge(observed.rename(columns={"claim": "observed"}))
            reported = {*fit.findings, *findings}
            findings += [
                replace(finding, message=Message(t"On the years up to {last_year}: {finding.message}"))
                for finding in (*refit.findings, *method_findings)
                if finding not in reported
            ]
            converged &= refit.converged
    elif not is_requested:
        findings.append(
            Finding(
                "hold-out-too-few-years",
                f"There is no hold-out: the claims span only {pluralize(len(years), 'year')}.",
            )
        )
    return InflationComparison(
        observed, forecast, held_out, converged, fit.provenance, findings, fit.findings
    )


def build_default_methods(rusam: Rusam) -> Methods:
    return {"separate lines": SeparateLines(), "pooled GLS": None, _format_method_name(rusam): rusam}


def _name_methods(models: object) -> Methods:
    methods = name_models(
        models,
        is_supported=lambda model: isinstance(model, ClassicalModel),
        description="one of SeparateLines(), PooledGLS() and Rusam()",
        parameter="others",
        format_name=_format_method_name,
        reserved_names=[BAYESIAN],
    )
    for model in methods.values():
        if isinstance(model, Rusam):
            context = "to one method alone, as all share the fit's claims"
            require_defaults(model, context, *RECORD_PARAMETERS, hint="Give it to Repricing.")
    return methods


def _format_method_name(model: ClassicalModel) -> str:
    changes = [f"{name} {value}" for name, value in get_changed_parameters(model).items()]
    return ", ".join([_METHOD_NAMES[type(model)], *changes])


def _split_by_sex(fit: Fit) -> dict[str, InflationFit]:
    return {BOTH_SEXES: fit} if isinstance(fit, InflationFit) else get_fits_by_sex(fit)


def _refit(fit: Fit, last_year: int) -> Fit:
    """Refit up to `last_year`. A repricing also re-estimates its profile, cap loading and error structure."""
    if isinstance(fit, RepricingFit):
        return refit_as_of(fit, last_year)
    state = get_fit_state(fit)
    if not state.can_resample:
        raise InputError("A custom Stan program is never run from a saved fit.")
    return fit.model.fit(fit.data.as_of(last_year), **vars(state.request))


def _forecast_methods(
    fits_by_sex: Mapping[str, InflationFit], methods: Methods, years: list[int] | None
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return every method's forecast, with each product's rows together, and the classical fits' findings."""
    tables, findings_by_sex = {}, {}
    for sex, bayesian in fits_by_sex.items():
        with suppress_warnings():
            forecasts = [bayesian.forecast(years).assign(model=BAYESIAN)]
        findings: list[Finding] = []
        for name, model in methods.items():
            outcome = try_fit(partial(_forecast_classical, model, bayesian, years))
            if isinstance(outcome, Failure):
                finding = Finding(
                    "comparison-model-failed",
                    t"The model failed, and is omitted from the comparison. {outcome.message}",
                    severity=Severity.ERROR,
                )
                findings.append(finding.with_scope(name))
            else:
                forecast, method_findings = outcome
                forecasts.append(forecast.assign(model=name))
                findings += method_findings
        observed_products = bayesian.data.to_frame().dropna()[["product"]].drop_duplicates()
        row_order = forecasts[0][["product", "year"]].merge(observed_products)
        tables[sex] = row_order.merge(pd.concat(forecasts), how="left")[_COLUMNS]
        findings_by_sex[sex] = findings
    return stack_by_sex(tables), merge_findings_by_sex(findings_by_sex)


def _forecast_classical(
    model: ClassicalModel | None, bayesian: InflationFit, years: list[int] | None
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the forecast and its findings, except those of the data, which the Bayesian fit has."""
    fit = (model or PooledGLS(**get_predictive(bayesian).correlation)).fit(bayesian.data)
    return fit.forecast(years), [finding for finding in fit.findings if finding not in bayesian.data.findings]
