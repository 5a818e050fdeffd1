"""`claimcast inflation`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import click

from claimcast.cli.executor_options import add_executor_options, open_executor
from claimcast.cli.inflation_models import (
    MODEL_NAMES,
    build_backtest_models,
    build_model,
    get_index_path,
    load_models,
    parse_record_arguments,
    select_default_model,
)
from claimcast.cli.input_options import add_input_options, split_read_options
from claimcast.cli.output import (
    add_output_options,
    check_fit_path,
    check_save_path,
    check_writable,
    output_report,
    print_reading,
    seed_option,
)
from claimcast.cli.parameter_options import Arguments, ModelCommand
from claimcast.cli.sampler_options import add_sampler_options
from claimcast.core.errors import InputError
from claimcast.core.messages import format_flag
from claimcast.core.validation import check_integer

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from claimcast.containers.experience import Experience
    from claimcast.containers.records import Records
    from claimcast.health.forecast.fit import InflationFit
    from claimcast.health.repricing.fit import RepricingFit
    from claimcast.health.repricing.model import InflationModel, Repricing
    from claimcast.report.content import Report
    from claimcast.report.result import Result

DEFAULT_THRESHOLD = 0.1
_PARALLEL_OPTIONS = ("sensitivity", "error_structure", "backtest")
_PREREQUISITES = {
    "threshold": ("priced",),
    "hold_out": ("compare",),
    "extrapolation": ("compare",),
    "window": ("backtest",),
    "horizon": ("backtest",),
    "replicates": ("error_structure",),
    "jobs": _PARALLEL_OPTIONS,
    "scheduler": _PARALLEL_OPTIONS,
}
"""Each option applies only with one of these others."""


class _Analysis(NamedTuple):
    fit: InflationFit | RepricingFit
    fits_by_sex: Mapping[str, InflationFit]
    report: Report
    study: Result | None


@click.command(cls=ModelCommand, load_models=load_models)
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--model",
    type=click.Choice(MODEL_NAMES, case_sensitive=False),
    help="The published linear model, or compound trend with shared shocks.  [default: medical-trend, or "
    "product-inflation with a flag that only it has]",
)
@click.option(
    "--correlation",
    metavar="PRESET",
    help="rho and lam for outpatient, inpatient or dental cover and a sex, as in dental-women or dental-men. "
    "With --by-sex, a cover alone selects the preset of each sex.",
)
@click.option(
    "--grain",
    type=click.Choice(["year", "quarter", "month"]),
    help="What numbered periods are, or what to add dated ones up to.",
)
@click.option("--as-of", type=int, metavar="YEAR", help="Use the claims up to this year only.")
@click.option(
    "--profile", type=click.Path(path_type=Path), help="The age profile, for records.  [default: estimated]"
)
@click.option(
    "--priced",
    multiple=True,
    metavar="PRODUCT=LEVEL",
    help="The age-normalised claim now priced in. Gives the probability of a repricing. Repeatable.",
)
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="FRACTION",
    help="The deviation that allows a repricing.  [default: 0.1]",
)
@click.option(
    "--compare", is_flag=True, help="Add the separate lines, GLS and Rusam's method, with a hold-out."
)
@click.option("--hold-out", type=int, metavar="N", help="The last years to hold out in it.  [default: 2]")
@click.option(
    "--extrapolation",
    type=click.Choice(["linear", "log-linear"]),
    help="Of Rusam's method.  [default: linear]",
)
@click.option(
    "--backtest",
    is_flag=True,
    help="Score this model, the other and the classical ones on each window of years.",
)
@click.option("--window", type=int, metavar="N", help="The years in such a window.  [default: 5]")
@click.option(
    "--horizon", type=int, metavar="N", help="The years from a window to its forecast.  [default: 2]"
)
@click.option("--check", is_flag=True, help="Test the data against the fitted model.")
@click.option("--sensitivity", is_flag=True, help="Add the standard study of priors and assumptions.")
@click.option(
    "--save",
    type=click.Path(path_type=Path, dir_okay=False, readable=False),
    metavar="FILE.nc",
    help="Save the Bayesian fit. With --by-sex, as FILE-female.nc and FILE-male.nc.",
)
@seed_option
@add_sampler_options
@add_executor_options
@add_input_options
@add_output_options
def inflation(file: Path, read: dict[str, Any], arguments: Arguments, **options: Any) -> None:
    """Forecast the claims of small health products, which share their medical inflation.

    FILE has the columns product, year, exposure and claim (per person, age-normalised); medical-trend takes
    quarters and months too. Or it holds records by person or by age, with the columns product, year, age,
    exposure and claims: these also give a price basis by age.
    """
    from claimcast.containers.experience import Experience
    from claimcast.health.by_sex import merge_reports_by_sex
    from claimcast.health.forecast.tables import PRICED_LEVELS
    from claimcast.health.repricing.model import Repricing
    from claimcast.inputs.health.records import read_health
    from claimcast.report.result import build_report

    _check_option_combinations(options, arguments)
    model = build_model(
        options["model"] or select_default_model(arguments), arguments, options["correlation"]
    )
    record_keywords = parse_record_arguments(arguments)
    priced = PRICED_LEVELS.parse(options["priced"]) if options["priced"] else None
    inputs = [file, options["profile"], get_index_path(arguments)]
    save_paths = _resolve_save_paths(options["save"], "by_sex" in arguments, inputs, options["out"])
    kinds = ["health", "profile"] if options["profile"] else ["health"]
    file_options, *profile_options = split_read_options(read, *kinds)
    data = read_health(file, **file_options, **_select_options(options, "grain"))
    print_reading(data.findings)

    with open_executor(options["jobs"], options["scheduler"]) as executor:
        if isinstance(data, Experience):
            if names := [*_select_options(options, "profile"), *record_keywords]:
                raise InputError(
                    f"{format_flag(names[0])} needs records with ages, and {file.name} has no column age."
                )
            assert not isinstance(model, Mapping)  # a model for each sex needs --by-sex
            analysis = _analyse_experience(model, data, options, save_paths, executor)
        else:
            repricing = Repricing(model, **record_keywords)
            analysis = _analyse_records(repricing, data, options, profile_options, save_paths, executor)
    report, fits = analysis.report, analysis.fits_by_sex
    if priced:
        report = _add_repricing_table(report, analysis.fit, priced, options["threshold"] or DEFAULT_THRESHOLD)
    if options["compare"]:
        report = report.merge(_build_comparison_report(analysis.fit, options))
    if options["check"]:
        report = report.merge(
            merge_reports_by_sex({sex: build_report(fit.check()) for sex, fit in fits.items()})
        )
    if analysis.study is not None:
        report = report.merge(build_report(analysis.study))
    saves = dict(zip(save_paths, fits.values(), strict=False))
    output_report(report, out=options["out"], as_json=options["as_json"], inputs=inputs, saves=saves)


def _analyse_experience(
    model: InflationModel,
    data: Experience,
    options: Mapping[str, Any],
    save_paths: Sequence[Path],
    executor: Executor | None,
) -> _Analysis:
    from claimcast.bayes.sensitivity.study import sensitivity
    from claimcast.health.backtest.run import backtest_inflation
    from claimcast.health.by_sex import BOTH_SEXES
    from claimcast.health.forecast.fit import build_report_with_held_out
    from claimcast.report.result import build_report

    observed, study = data, None
    settings = {"seed": options["seed"], **options["sampler"]}
    if options["as_of"] is not None:
        first_year = int(data.to_frame()["year"].min())
        observed = data.as_of(
            check_integer("--as-of", options["as_of"], at_least=first_year, at_most=data.last_year)
        )
    for path in save_paths:
        check_fit_path(path, observed)
    if options["sensitivity"]:
        study = sensitivity(model, observed, executor=executor, **settings)
        fit = cast("InflationFit", study.baseline)
    else:
        fit = model.fit(observed, **settings)
    report = build_report_with_held_out(fit, data)
    if options["backtest"]:
        settings |= {**_select_options(options, "window", "horizon"), "seed": fit.provenance.seed}
        backtest = backtest_inflation(
            observed, build_backtest_models(model, observed), executor=executor, **settings
        )
        report = report.merge(build_report(backtest))
    return _Analysis(fit, {BOTH_SEXES: fit}, report, study)


def _analyse_records(
    model: Repricing,
    records: Records,
    options: Mapping[str, Any],
    profile_options: Sequence[Mapping[str, Any]],
    save_paths: Sequence[Path],
    executor: Executor | None,
) -> _Analysis:
    """`profile_options` holds the reader's options for `--profile`, if that is given."""
    from claimcast.health.repricing.fit import get_fits_by_sex
    from claimcast.inputs.health.profile import read_profile
    from claimcast.inputs.pipeline import get_attached_findings
    from claimcast.report.result import build_report

    if options["backtest"]:
        raise InputError("--backtest takes claims by product and year. For records, use --compare.")
    profile = read_profile(options["profile"], **profile_options[0]) if options["profile"] else None
    profile_findings = () if profile is None else get_attached_findings(profile)
    print_reading(profile_findings)
    _check_repricing_paths(save_paths, records, model.skip_years, options["as_of"])
    fit = model.fit(
        records,
        profile,
        as_of=options["as_of"],
        seed=options["seed"],
        executor=executor,
        **options["sampler"],
    )
    study = fit.sensitivity(executor=executor) if options["sensitivity"] else None
    report = build_report(fit)
    print_reading(finding for finding in report.reading if finding not in records.findings)
    return _Analysis(
        fit, get_fits_by_sex(fit), replace(report, reading=(*report.reading, *profile_findings)), study
    )


def _check_repricing_paths(
    paths: Sequence[Path], records: Records, skip_years: int, as_of: int | None
) -> None:
    """Compare products and valuation only: the fitted values depend on the normalisation."""
    if not paths:
        return
    from claimcast.bayes.storage.replacement import GroupIdentity, make_fit_conflict_finder
    from claimcast.health.normalisation import AdjustedRecords

    adjusted = AdjustedRecords.from_records(records, skip_years=skip_years, as_of=as_of)
    group = GroupIdentity("health", str(adjusted.last_year), {})
    identity = dict.fromkeys(map(str, adjusted.rows["product"].unique()), group)
    for path in paths:
        check_save_path(path, make_fit_conflict_finder(identity))


def _select_options(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Return those of the options `names` that were given."""
    return {name: options[name] for name in names if options[name] is not None}


def _check_option_combinations(options: Mapping[str, Any], arguments: Arguments) -> None:
    from claimcast.health.repricing.model import ESTIMATED_PARAMETERS

    names = {name for name, value in options.items() if value not in (None, ()) and value is not False}
    names.update(arguments)
    for name, prerequisites in _PREREQUISITES.items():
        if name in names and names.isdisjoint(prerequisites):
            alternatives = " or ".join(map(format_flag, prerequisites))
            raise InputError(f"{format_flag(name)} applies only with {alternatives}.")
    for name in ESTIMATED_PARAMETERS:
        if {name, "error_structure"} <= names:
            raise InputError(
                f"--error-structure estimates rho, lam and iota. Omit either it or {format_flag(name)}."
            )


def _resolve_save_paths(
    save: Path | None, by_sex: bool, inputs: Sequence[Path | None], out: Path | None
) -> list[Path]:
    from claimcast.containers.records import SEXES
    from claimcast.core.sources import check_not_source

    if save is None:
        return []
    paths = [save.with_stem(f"{save.stem}-{sex}") for sex in SEXES] if by_sex else [save]
    for path in paths:
        check_not_source(path.expanduser(), filter(None, inputs))
        if out is not None and path.expanduser().resolve() == out.resolve():
            raise InputError("--save and --out name the same path. Give two different paths.")
        check_writable(path)
    return paths


def _add_repricing_table(
    report: Report, fit: InflationFit | RepricingFit, priced: Mapping[str, float], threshold: float
) -> Report:
    from claimcast.report.content import Table

    table = Table(
        fit.repricing_probability(priced, threshold),
        f"Probability of passing the {100 * threshold:g}% threshold (a decision aid, not the legal test)",
        percent=("change", "above", "below", "probability"),
        brief=True,
    )
    return replace(report, tables={**report.tables, "repricing": table})


def _build_comparison_report(fit: InflationFit | RepricingFit, options: Mapping[str, Any]) -> Report:
    from claimcast.health.classical.rusam import Rusam
    from claimcast.health.comparison.run import build_default_methods, compare_methods
    from claimcast.report.result import build_report

    methods = build_default_methods(Rusam(**_select_options(options, "extrapolation")))
    return build_report(compare_methods(fit, methods, options["hold_out"]))
