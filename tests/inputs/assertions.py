"""Context managers that assert a reader's error or warning."""

import re
from contextlib import contextmanager
from unittest import mock

import pytest

import claimcast as cc
from claimcast.core import findings
from claimcast.core.messages import Syntax


def expect_error(pattern):
    """Expect an InputError that matches `pattern` when its options are spelled as flags."""
    return pytest.raises(
        cc.InputError, check=lambda error: bool(re.search(pattern, error.message.render(Syntax.COMMAND_LINE)))
    )


@contextmanager
def expect_finding(code, pattern):
    """Expect a warning for a finding with `code` that matches `pattern` in command-line syntax."""
    with (
        mock.patch.object(findings, "select_warnings", wraps=findings.select_warnings) as spy,
        pytest.warns(cc.ClaimcastWarning),
    ):
        yield
    emitted = [finding for call in spy.call_args_list for finding in call.args[0]]
    messages = [finding.render(Syntax.COMMAND_LINE) for finding in emitted if finding.code == code]
    assert any(re.search(pattern, message) for message in messages), emitted
