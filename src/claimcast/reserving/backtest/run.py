"""Fitting reserving models to the data known at a past date, and scoring them on the later payments."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

import pandas as pd

from claimcast.bayes.engines.selection import load_engine
from claimcast.bayes.model import build_parts, get_provenance_engine
from claimcast.bayes.sampling import SamplingRequest
from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure, select_warnings
from claimcast.core.messages import Message, Option
from claimcast.core.parallel import run_tasks
from claimcast.core.provenance import Provenance
from claimcast.core.seeds import resolve_seed
from claimcast.core.validation import check_choice, check_integer, check_replicates
from claimcast.evaluation.fingerprint import compute_fingerprint
from claimcast.evaluation.folds import try_fit
from claimcast.evaluation.naming import format_model_name, name_models
from claimcast.inputs.triangles.reader import as_triangles
from claimcast.reserving.backtest.checkpoint import Checkpoint
from claimcast.reserving.backtest.records import BacktestRecords, FitRecord
from claimcast.reserving.backtest.result import Backtest
from claimcast.reserving.backtest.target import (
    Score,
    Target,
    build_target,
    count_observed_periods,
    score_projection,
)
from claimcast.reserving.checks import collect_group_findings
from claimcast.reserving.group_projections import GroupProjections
from claimcast.reserving.model import (
    ReserveModel,
    assign_sampler_settings,
    get_abilities,
    remove_default_tail,
)
from claimcast.reserving.result import get_group_projections

DEFAULT_REPLICATES = 10_000
SAMPLER_OPTIONS = ("method", "engine", "chains", "warmup", "draws", "adapt_delta", "max_treedepth")


@dataclass(frozen=True, eq=False)
class _Task:
    """One fit. The model receives `training_data` only.

    A task holds only the settings that apply to its model, so that changing others invalidates no checkpoint.
    """

    model: Any
    training_data: Triangles
    targets: Mapping[str, Target]
    seed: int
    sampler_settings: Mapping[str, Any]
    """Empty unless the model is a Stan model."""
    replicates: int | None


def backtest(
    models: object,
    triangles: Triangles | Triangle | pd.DataFrame,
    as_of: object,
    *,
    horizon: int | None = None,
    alone: bool = False,
    replicates: int | None = None,
    seed: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    progress: bool = True,
    **sampler: Any,
) -> Backtest:
    """Cut the triangles at a period, fit each model, and score its reserves against the later payments.

    Args:
        models: A reserving model, several, or a mapping from names to models. A custom model
            needs only `fit(triangles, *, seed, progress)`, which returns a `ReserveFit`.
        triangles: The data, with the payments after `as_of`.
        as_of: The period at whose end the data are cut, such as 1997 or "2021Q4".
        horizon: Score only the payments of this many calendar periods after the cut. By default, all the
            payments up to the last age observed at the cut.
        alone: Fit each triangle separately. By default a model that pools is fitted once for each segment.
        replicates: The size of a Tweedie model's bootstrap. By default 10,000.
        seed: By default one is drawn and recorded.
        checkpoint: A file that stores each completed fit. A later run reuses the fits that have the
            same model, data, settings, seed and versions.
        overwrite: Replace a file at `checkpoint` that is not a checkpoint. By default False.
        executor: Any `concurrent.futures` executor, to run the fits on. The results do not depend on it.
        progress: Show a bar while the fits run. By default True.
        sampler: For Stan models: engine, chains, warmup, draws, adapt_delta and max_treedepth.
            `method="approximate"` goes to the models that have it, and the others are sampled.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp"))
        >>> table = cc.backtest([cc.Mack(), cc.ChainLadder()], paid, as_of=1997).scores()
    """
    named_models = name_models(
        models,
        is_supported=_is_reserving_model,
        description="a reserving model, such as claimcast.Mack()",
        format_name=partial(format_model_name, match_type=True),
    )
    if horizon is not None:
        horizon = check_integer(Option("horizon"), horizon, at_least=1)
    full_data = as_triangles(triangles)
    training_data = full_data.as_of(as_of)
    targets, unscored_groups = _build_targets(full_data, training_data, as_of, horizon)
    sampler_settings = _resolve_sampler_settings(named_models, sampler)
    replicates = _resolve_replicates(named_models, replicates)
    engine, versions = _describe_engine(sampler_settings)
    store = None if checkpoint is None else Checkpoint(checkpoint, seed, overwrite=overwrite)
    seed = store.seed if store else resolve_seed(seed)
    provenance = Provenance.record(
        named_models, full_data.to_frame(), seed=seed, engine=engine, versions=versions
    )

    pooled_models, task_names, tasks = [], [], []
    for name, model in named_models.items():
        settings = sampler_settings.get(name, {})
        is_pooled = not alone and _is_pooled(model, training_data, settings)
        if is_pooled:
            pooled_models.append(name)
        model_replicates = replicates if get_abilities(model).bootstrap else None
        for subset in _split_groups(training_data, by_segment=is_pooled):
            if subset_targets := {group: targets[group] for group in subset if group in targets}:
                task_names.append(name)
                tasks.append(
                    _Task(
                        remove_default_tail(model), subset, subset_targets, seed, settings, model_replicates
                    )
                )
    fit_records, resumed_count = _run_or_resume(tasks, store, provenance, executor, progress)
    fits: dict[str, list[FitRecord]] = {name: [] for name in named_models}
    for name, record in zip(task_names, fit_records, strict=True):
        fits[name].append(record)
    records = BacktestRecords(
        as_of=as_of,
        horizon=horizon,
        replicates=replicates,
        sampler_settings=sampler_settings,
        pooled_models=pooled_models,
        training_data=training_data,
        targets=targets,
        unscored_groups=unscored_groups,
        rejected_groups=dict(full_data.failures),
        fits=fits,
        resumed_count=resumed_count,
    )
    return Backtest(records, provenance)


def _is_reserving_model(model: object) -> bool:
    """Accept any instance with a `fit` method, except Claimcast's models of other kinds."""
    if type(model) is getattr(import_module("claimcast"), type(model).__name__, None):
        return isinstance(model, ReserveModel)
    return not isinstance(model, type) and callable(getattr(model, "fit", None))


def _build_targets(
    full_data: Triangles, training_data: Triangles, as_of: object, horizon: int | None
) -> tuple[dict[str, Target], dict[str, Failure]]:
    """Return the target of each group that has one, and the failure of each other group."""
    targets, failures = {}, {}
    for group, triangle in full_data.items():
        if group in training_data:
            outcome = build_target(triangle, training_data[group], horizon)
        else:
            outcome = training_data.failures[group]
        if isinstance(outcome, Failure):
            failures[group] = outcome
        else:
            targets[group] = outcome
    if not targets:
        reason = next(iter(failures.values())).message
        hint = _build_missing_outcome_hint(full_data, training_data)
        raise InputError(t"As of {as_of}, no triangle has an outcome. {reason} {hint}")
    return targets, failures


def _build_missing_outcome_hint(full_data: Triangles, training_data: Triangles) -> Message:
    pairs = [(full_data[group], training) for group, training in training_data.items()]
    horizon = max(count_observed_periods(*pair) for pair in pairs)
    if horizon and any(isinstance(build_target(*pair, horizon), Target) for pair in pairs):
        return Message(t"To score the payments observed so far, give {Option('horizon', horizon)}.")
    return Message(t"Choose another {Option('as_of')}, or add the later payments.")


def _resolve_sampler_settings(
    models: Mapping[str, Any], arguments: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Return each Stan model's keywords. An invalid one raises here, and does not count as failed fits."""
    for name in arguments:
        check_choice("A further argument of backtest", name, SAMPLER_OPTIONS)
    settings_by_model = assign_sampler_settings(
        models, {name: value for name, value in arguments.items() if value is not None}
    )
    defaults: dict[str, Any] = {name: None for name in SAMPLER_OPTIONS if name != "method"}
    defaults |= {"seed": 0, "chains": 1, "prior_only": False}
    for settings in settings_by_model.values():
        settings["pointwise"] = False
        if settings.get("method") != "approximate":
            settings.pop("method", None)
            settings["engine"] = get_provenance_engine(settings)
        SamplingRequest(**{**defaults, **settings})
    return {name: dict(sorted(settings.items())) for name, settings in settings_by_model.items()}


def _resolve_replicates(models: Mapping[str, Any], replicates: int | None) -> int | None:
    if any(get_abilities(model).bootstrap for model in models.values()):
        return check_replicates(DEFAULT_REPLICATES if replicates is None else replicates)
    if replicates is not None:
        raise InputError(t"{Option('replicates')} is for Tweedie models, and there is none. Omit it.")
    return None


def _describe_engine(sampler_settings: Mapping[str, Mapping[str, Any]]) -> tuple[str, Mapping[str, str]]:
    """Return the `engine` and the extra `versions` of the provenance."""
    all_settings = sampler_settings.values()
    description = ", ".join(sorted(set(map(get_provenance_engine, all_settings)))) or "numpy"
    stan_engine = next((settings["engine"] for settings in all_settings if "engine" in settings), None)
    return description, load_engine(stan_engine).get_versions() if stan_engine else {}


def _is_pooled(model: Any, training_data: Triangles, sampler_settings: Mapping[str, Any]) -> bool:
    """Return whether `model` fits groups together, so that one group's data can change another's reserve."""
    abilities = get_abilities(model)
    if not (abilities.pooling and abilities.sampling):
        return abilities.pooling

    def count_parts(triangles: Triangles) -> int:
        try:
            return len(build_parts(model, triangles, sampler_settings.get("method", "exact")))
        except FitError, InputError:  # the fit reports the reason
            return 0

    return (
        0 < count_parts(training_data) < sum(map(count_parts, _split_groups(training_data, by_segment=False)))
    )


def _split_groups(data: Triangles, *, by_segment: bool) -> list[Triangles]:
    """Return the data of each fit. A segment includes its groups that have no outcome."""
    subsets: dict[str, list[Triangle]] = {}
    for group, triangle in data.items():
        key = data.segments.get(group, "") if by_segment else group
        subsets.setdefault(key, []).append(replace(triangle, findings=()))
    return [
        Triangles(subset, segments=data.segments, companies=data.companies) for subset in subsets.values()
    ]


def _run_or_resume(
    tasks: Sequence[_Task],
    store: Checkpoint | None,
    provenance: Provenance,
    executor: Executor | None,
    progress: bool,
) -> tuple[list[FitRecord], int]:
    """Return the record of each task, and the number of them that came from the checkpoint."""
    keys = [_compute_key(task, provenance) for task in tasks] if store else []
    records = {index: store.records[key] for index, key in enumerate(keys) if store and key in store.records}
    resumed_count = len(records)

    def save_record(task_indices: Sequence[int], position: int, record: FitRecord) -> None:
        records[task_indices[position]] = record
        if store:
            store.append_record(keys[task_indices[position]], record)

    # Fits that take milliseconds run separately from the sampled ones. The largest start first.
    pending = [index for index in range(len(tasks)) if index not in records]
    pending.sort(key=lambda index: -len(tasks[index].training_data))
    for is_sampled, description in ((False, "Fitting"), (True, "Sampling")):
        task_indices = [index for index in pending if bool(tasks[index].sampler_settings) == is_sampled]
        run_tasks(
            _fit_and_score,
            [tasks[index] for index in task_indices],
            description=description,
            executor=executor,
            progress=progress,
            on_outcome=partial(save_record, task_indices),
        )
    return [records[index] for index in range(len(tasks))], resumed_count


def _compute_key(task: _Task, provenance: Provenance) -> str:
    """Return the checkpoint key. Only a sampled model's key depends on the versions of the engine."""
    package_versions = [provenance.versions[name] for name in ("claimcast", "numpy", "scipy")]
    versions = provenance.versions if "engine" in task.sampler_settings else package_versions
    return compute_fingerprint(task, task.training_data.segments, versions)


def _fit_and_score(task: _Task) -> FitRecord:
    outcome = try_fit(partial(_fit_model, task), catch_all=True)
    if isinstance(outcome, Failure):
        return FitRecord(scores={}, failures=dict.fromkeys(task.targets, outcome))
    fit, groups = outcome
    scores, failures = {}, {}
    for group in task.targets:
        score = _score_group(task, groups, group)
        if isinstance(score, Failure):
            failures[group] = score
        else:
            scores[group] = score
    converged = fit.converged if task.sampler_settings else True
    return FitRecord(
        scores, failures, converged, select_warnings([*fit.findings, *collect_group_findings(groups)])
    )


def _fit_model(task: _Task) -> tuple[Any, GroupProjections]:
    fit = task.model.fit(task.training_data, seed=task.seed, progress=False, **task.sampler_settings)
    if task.replicates:
        fit = fit.bootstrap(task.replicates, seed=task.seed, progress=False)
    return fit, get_group_projections(fit)


def _score_group(task: _Task, groups: GroupProjections, group: str) -> Score | Failure:
    if group in groups.failures:
        return groups.failures[group]
    # Developed incurred amounts leave case reserves open at the last age, which are paid after it.
    is_incurred = getattr(task.model, "basis", None) == "incurred"
    has_implied_tail = is_incurred and getattr(task.model, "tail", None) is None
    try:
        return score_projection(
            groups.projections[group], task.targets[group], has_implied_tail=has_implied_tail
        )
    except FitError as error:
        return Failure.from_error(error)
