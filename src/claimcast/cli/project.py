"""`claimcast project`."""

import re
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from claimcast.cli.executor_options import add_executor_options, open_executor
from claimcast.cli.input_options import add_input_options
from claimcast.cli.output import (
    add_output_options,
    check_fit_path,
    check_writable,
    output_report,
    print_reading,
    seed_option,
)
from claimcast.cli.parameter_options import Arguments, ModelCommand, parse_argument, require_model
from claimcast.cli.sampler_options import add_sampler_options
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, deduplicate_findings
from claimcast.core.messages import Option
from claimcast.core.value_types import split_items
from claimcast.projection.catalogue import (
    MODEL_NAMES,
    build_model,
    get_default_model_names,
    get_model_parameters,
    load_parameter_classes,
)

if TYPE_CHECKING:
    from claimcast.projection.contract import ProjectionModel
    from claimcast.report.content import Report

_DEFAULT_MODEL = "plat2"
_INTERVAL_OPTIONS = ("interval", "resample", "drift_uncertainty", "noise", "volatility_uncertainty")
_POSTERIOR_INTERVAL_OPTIONS = ("interval", "noise")
_BAYESIAN_OPTIONS = ("check", "sensitivity", "save")
_COMPARISON_OPTIONS = ("window", "bands", "average_of")
_CUSTOM_FLAGS = {"drift_uncertainty": "--known-drift"}


def _parse_range(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*[-\N{EN DASH}:]\s*([0-9]{1,9})\s*", text)
    if not match or int(match[1]) > int(match[2]):
        raise click.BadParameter(f"{text!r} is not an ascending range, such as 21-80 or 2007-2009.")
    return int(match[1]), int(match[2])


def _parse_ranges(text: str) -> tuple[tuple[int, int], ...]:
    return tuple(map(_parse_range, split_items([text])))


def _parse_model_names(text: str) -> tuple[str, ...]:
    return tuple(split_items([text.lower()]))


@click.command(cls=ModelCommand, load_models=load_parameter_classes)
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--model",
    "model_names",
    type=click.Choice(MODEL_NAMES, case_sensitive=False),
    multiple=True,
    help=f"The model. Repeatable with --compare.  [default: {_DEFAULT_MODEL}; eleven with --compare]",
)
@click.option("--ages", type=_parse_range, metavar="21-80", help="The ages to use.")
@click.option("--years", type=_parse_range, metavar="2007-2009", help="The years to use.")
@click.option(
    "--group",
    multiple=True,
    metavar="COLUMN",
    help="Separates benefits or sexes, for age-trend or --compare. Repeatable.",
)
@click.option("--horizon", default=2, show_default=True, help="The number of years to forecast.")
@click.option("--exposure", type=click.Path(path_type=Path), help="The insured by age and year, for totals.")
@click.option(
    "--replicates", type=int, metavar="N", help="Intervals from N refits.  [with --compare: 500; 0 for none]"
)
@click.option("--interval", type=float, help="The probability of an interval.  [default: 0.95]")
@click.option(
    "--resample",
    type=click.Choice(("residual", "observed", "fitted")),
    help="Resample the residuals, or draw from the family (Poisson) around the observed or the fitted "
    "values.  [default: residual; observed for counts]",
)
@click.option(
    "--known-drift", "drift_uncertainty", flag_value=False, default=None, help="Treat the drift as known."
)
@click.option(
    "--volatility-uncertainty",
    is_flag=True,
    default=None,
    help="Include the estimation error of the volatility, which is large on few years.",
)
@click.option("--noise", is_flag=True, default=None, help="Add observation noise to the intervals.")
@click.option("--compare", is_flag=True, help="Score the models' forecasts on a rolling window of years.")
@click.option("--window", type=int, metavar="N", help="The years in a window of --compare.  [default: 3]")
@click.option("--bands", type=_parse_ranges, metavar="21-40,41-80", help="Age bands for --compare to score.")
@click.option(
    "--average-of", type=_parse_model_names, metavar="lc,apc", help="Models for --compare to average."
)
@click.option("--check", is_flag=True, default=None, help="For age-trend: add the predictive checks.")
@click.option("--sensitivity", is_flag=True, default=None, help="For age-trend: add a study of the priors.")
@click.option(
    "--save",
    type=click.Path(path_type=Path, dir_okay=False, readable=False),
    metavar="FILE.nc",
    help="For age-trend: save the fit.",
)
@seed_option
@add_sampler_options
@add_executor_options
@add_input_options
@add_output_options
def project(
    file: Path,
    model_names: tuple[str, ...],
    arguments: Arguments,
    ages: tuple[int, int] | None,
    years: tuple[int, int] | None,
    group: tuple[str, ...],
    horizon: int,
    exposure: Path | None,
    replicates: int | None,
    compare: bool,
    seed: int | None,
    sampler: dict[str, Any],
    jobs: int | None,
    scheduler: str | None,
    read: dict[str, Any],
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Project claims per person by age, or compare the models that do.

    FILE has a value for each age and year: either a row for each age and a column for each year, or the
    columns age, year and value. For events such as deaths, it has count and exposure in place of value.
    """
    from claimcast.core.validation import get_interval_probabilities
    from claimcast.inputs.ages.reader import read_age_periods
    from claimcast.projection.cells import is_banded
    from claimcast.projection.comparison.run import compare_projections
    from claimcast.projection.forecast import check_horizon
    from claimcast.projection.tables import UNNAMED_GROUP
    from claimcast.report.result import build_report

    interval_options, comparison_options, bayesian_options = (
        {name: options[name] for name in names if options[name] is not None}
        for names in (_INTERVAL_OPTIONS, _COMPARISON_OPTIONS, _BAYESIAN_OPTIONS)
    )
    if compare:
        _reject_options([*bayesian_options, *sampler], "with --compare")
    else:
        _reject_options(comparison_options, "without --compare")
        if len(model_names) > 1:
            raise InputError("Give one --model, or add --compare.")
        model_names = model_names or (_DEFAULT_MODEL,)
        (model,) = _build_models(model_names, arguments)
        if group and not model.abilities.groups:
            raise InputError(
                f"{model.name} fits one table. Select it with --where, or use age-trend or --compare."
            )
        if not model.abilities.sampling:
            _reject_options([*bayesian_options, *sampler], f"to {model.name}")
        _check_interval_options(model, replicates, interval_options, {"jobs": jobs, "scheduler": scheduler})
    get_interval_probabilities(interval_options.setdefault("interval", 0.95))
    check_horizon(horizon)
    save_path = bayesian_options.pop("save", None)
    check_writable(save_path)

    full_tables = read_age_periods(file, exposure=exposure, group=group, **read)
    tables = {name: table.select(ages=ages, years=years) for name, table in full_tables.items()}
    print_reading(deduplicate_findings(finding for table in tables.values() for finding in table.findings))
    model_names = model_names or get_default_model_names(banded=any(map(is_banded, tables.values())))
    models = _build_models(model_names, arguments)
    check_fit_path(save_path, tables)
    data, saves = tables.get(UNNAMED_GROUP, tables), {}
    with open_executor(jobs, scheduler) as executor:
        settings = {"horizon": horizon, **interval_options}
        if compare:
            if replicates is not None:
                settings["replicates"] = replicates or None
            report = build_report(
                compare_projections(
                    data, models, seed=seed, executor=executor, **comparison_options, **settings
                )
            )
        else:
            fit = models[0].fit(data, seed=seed, **sampler)
            saves = {save_path: fit} if save_path else {}
            if models[0].abilities.sampling:
                report = _build_bayesian_report(fit, settings, sampler, executor, **bayesian_options)
            else:
                report = _build_bootstrap_report(fit, replicates, seed=seed, executor=executor, **settings)
    output_report(report, out=out, as_json=as_json, inputs=[file, exposure], saves=saves)


def _build_models(model_names: Sequence[str], arguments: Arguments) -> list[ProjectionModel]:
    """Return the selected models. Each flag goes to those that take it, and at least one must."""
    parameters = {name: get_model_parameters(name) for name in MODEL_NAMES}
    values = {}
    for key, texts in arguments.items():
        supporting = [name for name in MODEL_NAMES if key in parameters[name]]
        declaration = parameters[supporting[0]][key]
        require_model(declaration.option, supporting, model_names)
        values[key] = parse_argument(declaration, texts)
    return [build_model(name, **values) for name in model_names]


def _check_interval_options(
    model: ProjectionModel,
    replicates: int | None,
    interval_options: Iterable[str],
    executor_settings: dict[str, object],
) -> None:
    """Raise an InputError for a bootstrap option if `model` is not going to be bootstrapped."""
    if not model.abilities.bootstrap:
        names = [] if replicates is None else ["replicates"]
        names += [name for name in interval_options if name not in _POSTERIOR_INTERVAL_OPTIONS]
        _reject_options(names, f"to {model.name}, whose intervals come from its posterior")
    elif replicates is None:
        executor_names = [name for name, value in executor_settings.items() if value is not None]
        _reject_options([*interval_options, *executor_names], "without --replicates")


def _reject_options(names: Iterable[str], context: str) -> None:
    for name in names:
        raise InputError(t"{Option(name, flag=_CUSTOM_FLAGS.get(name))} does not apply {context}.")


def _build_bootstrap_report(fit: Any, replicates: int | None, *, interval: float, **settings: Any) -> Report:
    from claimcast.projection.contract import build_horizon_report

    if replicates is not None and fit.converged:
        return build_horizon_report(fit.bootstrap(replicates, **settings), interval=interval)
    report = build_horizon_report(fit, horizon=settings["horizon"])
    if replicates is None:
        return report
    finding = Finding(
        "projection-bootstrap-skipped", "There are no intervals: a bootstrap needs a fit that converged."
    )
    return replace(report, findings=[*report.findings, finding])


def _build_bayesian_report(
    fit: Any,
    report_settings: dict[str, Any],
    sampler: dict[str, Any],
    executor: Executor | None,
    *,
    check: bool = False,
    sensitivity: bool = False,
) -> Report:
    from claimcast.bayes.sensitivity import study
    from claimcast.projection.contract import build_horizon_report
    from claimcast.report.result import build_report

    report = build_horizon_report(fit, **report_settings)
    if check:
        report = report.merge(build_report(fit.check()))
    if sensitivity:
        result = study.sensitivity(
            fit.model, fit.data, seed=fit.provenance.seed, executor=executor, **sampler
        )
        report = report.merge(build_report(result))
    return report
