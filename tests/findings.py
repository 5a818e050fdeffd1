"""Assertions on the findings behind emitted warnings."""

from contextlib import contextmanager
from unittest import mock

import pytest

import claimcast as cc
from claimcast.core import findings


@contextmanager
def expect_warning(*codes):
    """Expect a `ClaimcastWarning` for a finding with one of `codes`.

    Yields a list that holds the emitted findings with those codes when the block has ended.
    """
    emitted, matches = [], []
    format_warnings = findings.format_warnings

    def record_findings(items, *arguments, **keywords):
        items = findings.select_warnings(items)
        emitted.extend(items)
        return format_warnings(items, *arguments, **keywords)

    with mock.patch.object(findings, "format_warnings", record_findings), pytest.warns(cc.ClaimcastWarning):
        yield matches
    matches.extend(finding for finding in emitted if finding.code in codes)
    assert matches, f"expected one of {codes}, got {[finding.code for finding in emitted]}"
