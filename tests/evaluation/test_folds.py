import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import claimcast as cc
from claimcast.core.findings import Failure, Finding, emit_warnings
from claimcast.core.messages import Message
from claimcast.evaluation.folds import run_folds, summarize_findings, try_fit
from claimcast.evaluation.splits import build_rolling_splits


def test_splits_roll_or_expand():
    assert build_rolling_splits(1, 6, window=3, horizon=2) == [(1, 3, 5), (2, 4, 6)]
    assert build_rolling_splits(1, 6, window=3, horizon=2, expanding=True) == [(1, 3, 5), (1, 4, 6)]
    assert build_rolling_splits(1, 4, window=3, horizon=2) == []


def test_folds_keep_order_capture_failures_and_suppress_warnings():
    def evaluate(model, fold):
        emit_warnings([Finding("example", "A warning.")])
        if model == fold:
            raise cc.FitError("No fit.")
        return model * fold

    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(action="error"):
        results = run_folds(evaluate, {"a": 2, "b": 5}, [1, 2], description="", executor=pool, progress=False)
    assert results == {"a": [2, Failure(Message("No fit."))], "b": [5, 10]}


def test_unexpected_error_propagates_unless_catch_all():
    with pytest.raises(ZeroDivisionError):
        try_fit(lambda: 1 / 0)
    assert str(try_fit(lambda: 1 / 0, catch_all=True)).startswith("ZeroDivisionError")


def test_findings_are_summarized_by_code():
    first, second, other = Finding("a", "First."), Finding("a", "Second."), Finding("b", "Other.")
    summaries = list(summarize_findings("model", [[first, second], [], [other, second]]))
    assert [(finding.code, finding.location.scope) for finding in summaries] == [
        ("a", ("model",)),
        ("b", ("model",)),
    ]
    assert "2 of 3" in str(summaries[0])
    assert str(summaries[0]).endswith("First.")
