"""A rolling comparison: fit each projection model to each window of years, and score its forecast."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Bools
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.core.provenance import Provenance
from claimcast.core.seeds import resolve_seed
from claimcast.core.validation import check_choice, check_integer, get_interval_probabilities
from claimcast.evaluation.folds import run_folds
from claimcast.evaluation.naming import name_models
from claimcast.evaluation.splits import build_rolling_splits
from claimcast.projection.catalogue import build_model, get_default_model_names
from claimcast.projection.cells import compute_observed_values, is_banded
from claimcast.projection.comparison.result import ALL_AGES, AVERAGE, ProjectionComparison
from claimcast.projection.contract import ProjectionModel, forecast_fold
from claimcast.projection.folds import Fold, FoldResult, FoldSettings, average_results
from claimcast.projection.forecast import check_horizon
from claimcast.projection.simulation import SimulationSettings
from claimcast.projection.tables import add_group_context, convert_to_named_tables

# Wolke's best three models of different structure. APC ranks first, but forecasts almost as PLAT2 does.
_DEFAULT_AVERAGE_MEMBERS = ("plat2", "m7", "rusam")
_DEFAULT_BAND_COUNT = 3
_MIN_AGES_PER_DEFAULT_BAND = 2
_MIN_OBSERVED_YEARS = 3


def compare_projections(
    data: Any,
    models: Iterable[str | ProjectionModel] | Mapping[str, ProjectionModel] | None = None,
    *,
    window: int = 3,
    horizon: int = 2,
    bands: Sequence[tuple[int, int]] | None = None,
    average_of: Sequence[str] | None = None,
    replicates: int | None = 500,
    interval: float = 0.95,
    resample: str | None = None,
    drift_uncertainty: bool = True,
    noise: bool = False,
    volatility_uncertainty: bool = False,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> ProjectionComparison:
    """Fit each model to every `window` consecutive years, and score it `horizon` years later.

    Args:
        data: A table by age and year, or a dictionary of them, such as benefits. Each is fitted separately,
            and the ranks are summed over all their windows.
        models: Models or their names, or a dictionary of models by name. By default, eleven methods.
        bands: Ranges of ages to score separately, such as [(21, 40), (41, 80)]. By default, three equal ones.
        average_of: The names of the models whose unweighted average is one more candidate. By default plat2,
            m7 and rusam, if all three are present. An empty list gives none.
        replicates: The size of the bootstrap behind each interval, or None for no intervals. By default 500.
        window: The years that each fit sees, by default 3.
        horizon: The years from the end of a window to its forecast, by default 2.
        interval: The share of outcomes within an interval, by default 0.95.
        seed: By default one is drawn and recorded.
        executor: Runs the work in parallel. By default it runs in this process.
        progress: Show a bar for long work, by default True.
        resample, drift_uncertainty, noise, volatility_uncertainty: As in a fit's `bootstrap`. `AgeTrend`
            takes its intervals from its posterior, and uses only `noise`.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.compare_projections(table, ["lc", "rusam2"], window=10, replicates=None).summary()
    """
    tables = convert_to_named_tables(data)
    named_models = _resolve_models(models, banded=any(map(is_banded, tables.values())))
    average_members = _resolve_average_members(average_of, list(named_models))
    window = check_integer(Option("window"), window, at_least=2)
    horizon = check_horizon(horizon)
    band_masks, folds, skipped_years = {}, [], []
    for group, table in tables.items():
        with add_group_context(group):
            band_masks[group] = _build_band_masks(table, bands)
            group_folds, gap_years = _build_folds(group, table, window, horizon)
        folds += group_folds
        skipped_years += [f"{year} of {group}" if group else str(year) for year in gap_years]
    simulation = None
    if replicates is not None:
        simulation = SimulationSettings(
            replicates=replicates,
            horizon=horizon,
            refit=True,
            resample=resample,
            drift_uncertainty=drift_uncertainty,
            noise=noise,
            volatility_uncertainty=volatility_uncertainty,
        )
    elif resample is not None or noise or volatility_uncertainty or not drift_uncertainty:
        raise InputError(
            t"{Option('resample')}, {Option('noise')} and the drift and volatility uncertainties apply to "
            t"intervals, so they need {Option('replicates')}."
        )
    settings = FoldSettings(simulation, get_interval_probabilities(interval), resolve_seed(seed))

    results = _forecast_folds(named_models, folds, settings, executor, progress)
    if average_members:
        member_results = zip(*(results[name] for name in average_members), strict=True)
        results[AVERAGE] = list(map(average_results, member_results))

    arguments: dict[str, Any] = {
        "models": list(named_models.values()),
        "window": window,
        "horizon": horizon,
        "average_of": average_members,
        "replicates": replicates,
    }
    if simulation is not None:
        arguments |= {"interval": interval, "scheme": simulation}
    uses_seed = simulation is not None or any(model.abilities.sampling for model in named_models.values())
    frames = (table.to_frame() for table in tables.values())
    provenance = Provenance.record(arguments, *frames, seed=settings.seed if uses_seed else None)
    return ProjectionComparison(
        tables, folds, results, band_masks, average_members, settings, skipped_years, provenance
    )


def _forecast_folds(
    models: Mapping[str, ProjectionModel],
    folds: Sequence[Fold],
    settings: FoldSettings,
    executor: Executor | None,
    progress: bool,
) -> dict[str, list[FoldResult]]:
    """Return each model's results. A failed fold has a forecast of NaN."""
    outcomes = run_folds(
        partial(forecast_fold, settings),
        models,
        folds,
        description="Comparing",
        executor=executor,
        progress=progress,
    )
    results = {
        name: [
            FoldResult(fold.build_forecast(), failure=outcome) if isinstance(outcome, Failure) else outcome
            for fold, outcome in zip(folds, outcomes[name], strict=True)
        ]
        for name in models
    }
    all_results = [result for model_results in results.values() for result in model_results]
    if all(np.isnan(result.forecast).all() for result in all_results):
        reason = next((result.failure.message for result in all_results if result.failure), "")
        raise FitError(t"No model gives a forecast. {reason}")
    return results


def _resolve_models(models: Any, *, banded: bool) -> dict[str, ProjectionModel]:
    def resolve_model(model: object) -> object:
        return build_model(model) if isinstance(model, str) else model

    if models is None:
        models = get_default_model_names(banded=banded)
    if isinstance(models, Mapping):
        models = {label: resolve_model(model) for label, model in models.items()}
    elif isinstance(models, Iterable) and not isinstance(models, str):
        models = list(map(resolve_model, models))
    else:
        raise InputError(f"models is {models!r}. Give a list of models or of their names.")
    named_models = name_models(
        models,
        is_supported=lambda model: isinstance(model, ProjectionModel),
        description="a projection model such as GAPC.lc(), or a name such as 'lc'",
        format_name=lambda model: model.name,
        reserved_names=[AVERAGE],
    )
    return {name: replace(model, name=name) for name, model in named_models.items()}


def _resolve_average_members(average_of: Sequence[str] | None, model_names: list[str]) -> tuple[str, ...]:
    if average_of is None:
        return _DEFAULT_AVERAGE_MEMBERS if set(_DEFAULT_AVERAGE_MEMBERS) <= set(model_names) else ()
    is_sequence = isinstance(average_of, Iterable) and not isinstance(average_of, str)
    members = tuple(average_of) if is_sequence else (str(average_of),)
    for name in members:
        check_choice("A model of the average", name, model_names)
    if len(members) == 1 or len(set(members)) < len(members):
        raise InputError(
            t"{Option('average_of')} needs two or more different models, and has {format_list(members)}."
        )
    return members


def _build_band_masks(table: AgePeriodTable, bands: Any) -> dict[str, Bools]:
    """Return a mask of the table's ages for each band, which is named by the ages that it contains."""
    ages = table.ages
    if bands is None:
        bands = []
        if len(ages) >= _DEFAULT_BAND_COUNT * _MIN_AGES_PER_DEFAULT_BAND:
            bands = [(part[0], part[-1]) for part in np.array_split(ages, _DEFAULT_BAND_COUNT)]
    masks = {ALL_AGES: np.ones(len(ages), dtype=bool)}
    for band in bands if isinstance(bands, Iterable) else [bands]:
        if not isinstance(band, tuple | list) or len(band) != 2:
            raise InputError(
                t"{Option('bands')} holds {band!r}. Give pairs of a first and a last age, such as (21, 40)."
            )
        first, last = (check_integer("An age of bands", age, at_least=0) for age in band)
        mask = (ages >= first) & (ages <= last)
        rows = np.flatnonzero(mask).tolist()
        if not rows:
            raise InputError(f"No ages lie in the band {first}-{last}. The table has {ages[0]}-{ages[-1]}.")
        last_label = str(table.age_labels[rows[-1]]).rpartition("-")[2]
        masks[f"{ages[rows[0]]}-{last_label}"] = mask
    return masks


def _build_folds(
    group: str, table: AgePeriodTable, window: int, horizon: int
) -> tuple[list[Fold], list[int]]:
    """Return the folds, and the target years that cannot be scored because of a gap in the data."""
    observed, years = compute_observed_values(table), table.years.tolist()
    has_data = ~np.all(np.isnan(observed), axis=0)
    folds, gap_years = [], []
    for first, last, target in build_rolling_splits(0, len(years) - 1, window=window, horizon=horizon):
        has_enough_years = has_data[first : last + 1].sum() >= min(window, _MIN_OBSERVED_YEARS)
        if not (has_data[target] and has_data[last] and has_enough_years):
            gap_years.append(years[target])
            continue
        actual = observed[:, target]
        insured = np.ones(len(actual)) if table.exposure is None else np.nan_to_num(table.exposure[:, target])
        training_table = table.select(years=(years[first], years[last]))
        folds.append(
            Fold(training_table, years[target], actual, np.where(np.isnan(actual), 0, insured), group)
        )
    if not folds:
        raise InputError(
            t"A window of {window} years and a horizon of {horizon} need {window + horizon} consecutive "
            t"years, and the table has data for {format_list(table.years[has_data])}. Shorten "
            t"{Option('window')} or {Option('horizon')}."
        )
    return folds, gap_years
