"""`claimcast reserve`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from claimcast.cli.executor_options import add_executor_options, open_executor
from claimcast.cli.input_options import add_input_options, add_triangle_options
from claimcast.cli.output import (
    add_output_options,
    check_fit_path,
    check_writable,
    output_report,
    print_reading,
    seed_option,
    thousands_option,
)
from claimcast.cli.parameter_options import Arguments, ModelCommand, parse_flag
from claimcast.cli.reserve_options import build_models, is_model_specified, require_ability
from claimcast.cli.sampler_options import add_sampler_options
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure
from claimcast.core.value_types import ByLabel, Choice, ListOf, Number, OneOf
from claimcast.reserving.catalogue import MODELS, ModelClasses, select_default_model

if TYPE_CHECKING:
    from claimcast.containers.triangle import Triangles
    from claimcast.reserving.comparison import ReserveComparison
    from claimcast.reserving.risk_report import RiskRequest

DEFAULT_REPLICATES = 10_000
_PROBABILITIES = ListOf(Number(above=0, below=1, is_fraction=True))
_DISCOUNT = ByLabel("years", Number(is_fraction=True))
_CORRELATION = OneOf(Number(at_least=-1, at_most=1), Choice("inflation"))


@click.command(cls=ModelCommand, load_models=ModelClasses)
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--model",
    "model_names",
    multiple=True,
    type=click.Choice(list(MODELS), case_sensitive=False),
    default=("runoff",),
    help="The model. Repeat it to compare several.  "
    "[default: runoff, or paid-incurred where incurred amounts are named too]",
)
@click.option("--as-of", metavar="PERIOD", help="Use only what was known at the end of this period.")
@click.option("--group", "groups", multiple=True, metavar="NAME", help="Only this group. Repeatable.")
@click.option(
    "--quantiles",
    "quantile_texts",
    multiple=True,
    metavar="P,P",
    help="Add quantiles and tail values at risk, such as 0.75,0.995.",
)
@click.option(
    "--discount",
    "discount_texts",
    multiple=True,
    metavar="RATE",
    help="Add present values, at a yearly rate (0.03) or on spot rates by years (1=0.02,10=0.03).",
)
@click.option("--one-year", is_flag=True, help="Add the loss over the next year: its sd and its quantiles.")
@click.option(
    "--correlation",
    "correlation_text",
    metavar="R|inflation",
    help="Add a company total of the groups as lines, with this correlation or with shared inflation.",
)
@click.option(
    "--risk-adjustment",
    metavar="METHOD[=LEVEL]",
    help="Add IFRS 17's: quantile=0.75, tail-value=0.4, proportional-hazards=1.85 or cost-of-capital=0.06.",
)
@click.option(
    "--replicates",
    type=int,
    metavar="N",
    help="The size of a bootstrap. Tweedie runs one only if given it.",
)
@click.option(
    "--bootstrap-method",
    type=click.Choice(["standard", "thesis"]),
    help="Tweedie: thesis is Pikanen's narrower form.  [default: standard]",
)
@click.option("--check", is_flag=True, help="Stan models: test the data against the fitted model.")
@click.option("--sensitivity", is_flag=True, help="Stan models: refit under other assumptions.")
@click.option("--save", type=click.Path(path_type=Path), metavar="FILE.nc", help="Stan models: save the fit.")
@add_sampler_options
@thousands_option
@seed_option
@add_executor_options
@add_triangle_options
@add_input_options
@add_output_options
def reserve(
    file: Path,
    model_names: Sequence[str],
    arguments: Arguments,
    as_of: str | None,
    groups: Sequence[str],
    quantile_texts: Sequence[str],
    discount_texts: Sequence[str],
    one_year: bool,
    correlation_text: str | None,
    risk_adjustment: str | None,
    replicates: int | None,
    bootstrap_method: str | None,
    check: bool,
    sensitivity: bool,
    save: Path | None,
    sampler: dict[str, Any],
    thousands: bool,
    seed: int | None,
    jobs: int | None,
    scheduler: str | None,
    read: dict[str, Any],
    out: Path | None,
    as_json: bool,
) -> None:
    """Estimate reserves from paid triangles, with or without incurred ones.

    FILE holds one triangle or many. If a triangle cannot be read or fitted, the others are shown
    without a grand total, and the exit status is 4.
    """
    import claimcast as cc
    from claimcast.core.seeds import resolve_seed
    from claimcast.core.validation import check_replicates
    from claimcast.report.result import build_report
    from claimcast.reserving.model import assign_sampler_settings
    from claimcast.reserving.report.layout import scale_to_thousands
    from claimcast.reserving.risk.discounting import build_spot_curve
    from claimcast.reserving.risk_report import build_risk_report

    @cache
    def load_triangles() -> Triangles:
        triangles = cc.read_triangles(file, **read)
        return triangles.select(groups) if groups else triangles

    quantiles = list(dict.fromkeys(parse_flag("quantiles", _PROBABILITIES, quantile_texts) or ()))
    discount = parse_flag("discount", _DISCOUNT, discount_texts)
    if discount is not None:
        build_spot_curve(discount)
    if not is_model_specified():
        model_names = (select_default_model(load_triangles()),)
    require_ability("sampling", model_names, **sampler, check=check or None, sensitivity=sensitivity or None)
    require_ability("saving", model_names, save=save)
    require_ability("distribution", model_names, quantiles=quantiles or None)
    require_ability("bootstrap", model_names, bootstrap_method=bootstrap_method)
    risk_request = _parse_risk_request(model_names, one_year, correlation_text, risk_adjustment)
    if replicates is not None:
        check_replicates(replicates)
    elif bootstrap_method and not risk_request.needs_one_year:
        raise InputError("--bootstrap-method needs --replicates N, the size of the bootstrap.")
    models = build_models(model_names, arguments, replicates)
    if len(models) > 1 and (check or sensitivity or save):
        raise InputError("--check, --sensitivity and --save are for one model at a time. Give --model once.")
    if save is not None and save.suffix != ".nc":
        raise InputError(f"--save is {save}. Give a file name that ends in .nc.")
    check_writable(save)
    settings = assign_sampler_settings(models, sampler)
    seed = resolve_seed(seed)

    triangles = load_triangles() if as_of is None else load_triangles().as_of(as_of)
    print_reading(triangles.findings)
    check_fit_path(save, triangles)

    if risk_request.needs_one_year and replicates is None:
        replicates = DEFAULT_REPLICATES  # a Tweedie model has a one-year view only from its bootstrap
    bootstrap = {"replicates": replicates, "method": bootstrap_method or "standard"} if replicates else {}
    with open_executor(jobs, scheduler) as executor:
        fit_model = partial(_fit_model, models, settings, triangles, bootstrap, seed, executor)
        if len(models) > 1:
            comparison = _compare_models(
                models, fit_model, quantiles=quantiles, discount=discount, year_end=risk_request
            )
            report = build_report(comparison)
        else:
            ((label, model),) = models.items()
            study = None
            if sensitivity:
                study = cc.sensitivity(
                    model, triangles, quantiles=quantiles, seed=seed, executor=executor, **sampler
                )
            fit: Any = study.baseline if study else fit_model(label)
            report = build_risk_report(fit, quantiles, discount, risk_request)
            if check:
                report = report.merge(build_report(fit.check()))
            if study:
                report = report.merge(build_report(study))
    if thousands:
        report = scale_to_thousands(report)
    output_report(report, out=out, as_json=as_json, inputs=[file], saves={save: fit} if save else None)


def _parse_risk_request(
    model_names: Sequence[str], one_year: bool, correlation_text: str | None, adjustment_text: str | None
) -> RiskRequest:
    """Validate the risk options before any fit."""
    from claimcast.reserving.risk.margins import check_level
    from claimcast.reserving.risk_report import RiskRequest

    require_ability(
        "distribution", model_names, correlation=correlation_text, risk_adjustment=adjustment_text
    )
    correlation = parse_flag(
        "correlation", _CORRELATION, [] if correlation_text is None else [correlation_text]
    )
    adjustment = None
    if adjustment_text:
        method, _, level_text = adjustment_text.partition("=")
        level = parse_flag("risk_adjustment", Number(), [level_text] if level_text else [])
        adjustment = method, check_level(method, level)
    request = RiskRequest(one_year, correlation, adjustment)
    if request.needs_one_year:
        require_ability("one_year", model_names, **{"one_year" if one_year else "risk_adjustment": True})
    return request


def _compare_models(
    labels: Iterable[str], fit_model: Callable[[str], Any], **options: Any
) -> ReserveComparison:
    """A model that fails is reported, and does not stop the others."""
    from claimcast.reserving.comparison import ReserveComparison

    outcomes: dict[str, Any] = {}
    for label in labels:
        try:
            outcomes[label] = fit_model(label)
        except FitError as error:
            outcomes[label] = Failure.from_error(error)
    return ReserveComparison(outcomes, **options)


def _fit_model(
    models: Mapping[str, Any],
    settings: Mapping[str, Mapping[str, Any]],
    triangles: Triangles,
    bootstrap: Mapping[str, Any],
    seed: int,
    executor: Executor | None,
    label: str,
) -> Any:
    model = models[label]
    if not model.abilities.bootstrap:
        return model.fit(triangles, seed=seed, executor=executor, **settings.get(label, {}))
    fit = model.fit(triangles, executor=executor)  # this fit is deterministic, so it records no seed
    return fit.bootstrap(**bootstrap, seed=seed, executor=executor) if bootstrap else fit
