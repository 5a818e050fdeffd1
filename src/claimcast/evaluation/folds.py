"""Running models on folds, and summarising the failures and findings of those fits."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from claimcast.core.errors import ClaimcastError, EngineError, FitError, InputError
from claimcast.core.findings import Failure, Finding, Severity, select_warnings, suppress_warnings
from claimcast.core.formatting import pluralize
from claimcast.core.messages import Message
from claimcast.core.parallel import run_tasks


def try_fit[Outcome](fit: Callable[[], Outcome], *, catch_all: bool = False) -> Outcome | Failure:
    """Return `fit()`, or a Failure for a FitError or an InputError. Its warnings are suppressed.

    With `catch_all`, any exception is a Failure, as a user's model may raise anything. A missing engine and a
    lack of memory or disk space always propagate, because they must not count against a model.
    """
    try:
        with suppress_warnings():
            return fit()
    except EngineError, MemoryError, OSError:
        raise
    except Exception as error:
        if not catch_all and not isinstance(error, FitError | InputError):
            raise
        if isinstance(error, ClaimcastError):
            return Failure.from_error(error)
        return Failure(Message(f"{type(error).__name__}: {error}"))


def run_folds[Model, Fold, Outcome](
    evaluate: Callable[[Model, Fold], Outcome],
    models: Mapping[str, Model],
    folds: Sequence[Fold],
    *,
    description: str,
    executor: Executor | None,
    progress: bool,
) -> dict[str, list[Outcome | Failure]]:
    """Return `evaluate(model, fold)` or its Failure, by model name and in the order of `folds`."""
    tasks = [partial(evaluate, model, fold) for model in models.values() for fold in folds]
    outcomes = iter(run_tasks(try_fit, tasks, description=description, executor=executor, progress=progress))
    return {name: [next(outcomes) for _ in folds] for name in models}


def summarize_failures(
    model_name: str, failures: Sequence[Failure], fold_count: int, consequence: str
) -> Iterator[Finding]:
    """Yield one finding for all of a model's `failures`, with the first one's reason."""
    if failures:
        finding = Finding(
            "fold-failed",
            t"Failed in {len(failures):,} of {pluralize(fold_count, 'window')}. {consequence} "
            t"{failures[0].message}",
            severity=Severity.ERROR,
        )
        yield finding.with_scope(model_name)


def summarize_findings(model_name: str, findings_by_fold: Sequence[Iterable[Finding]]) -> Iterator[Finding]:
    """Yield a model's first warning of each code, with the number of folds that have that code."""
    first_findings: dict[str, list[Finding]] = {}
    for findings in findings_by_fold:
        first_in_fold: dict[str, Finding] = {}
        for finding in select_warnings(findings):
            first_in_fold.setdefault(finding.code, finding)
        for code, finding in first_in_fold.items():
            first_findings.setdefault(code, []).append(finding)
    window_count = pluralize(len(findings_by_fold), "window")
    for occurrences in first_findings.values():
        first = occurrences[0]
        message = Message(t"In {len(occurrences):,} of {window_count}. The first: {first.message}")
        yield replace(first, message=message).with_scope(model_name)
