"""Tables and assertions for the tests of the triangle reader."""

from contextlib import contextmanager

import pandas as pd
import pytest

import claimcast as cc
from claimcast.core.findings import select_warnings, suppress_warnings
from tests.inputs.layouts import build_long_table


def build_frame(rows):
    return pd.DataFrame(rows[1:], columns=rows[0])


def build_claims(*measures, names, date="Payment date"):
    """Return two claims for each origin, each with half of every cell."""
    rows = [
        [
            f"C{year}-{claim}",
            f"{year}-0{claim}-1{claim}",
            f"{year + lag - 1}-12-{31 if date != 'Payment date' else 28}",
            *(amount / 2 for amount in amounts),
        ]
        for year, lag, *amounts in build_long_table(*measures)[1:]
        for claim in (1, 2)
    ]
    return build_frame([["Claim number", "Accident date", date, *names], *rows])


def read_silently(source, cumulative=True, **options):
    with suppress_warnings():
        return cc.read_triangles(source, cumulative=cumulative, **options)


def get_codes(data):
    """Return the codes of the warnings of `data`, without its notes."""
    return [finding.code for finding in select_warnings(data.findings)]


def get_finding(data, code):
    (finding,) = (finding for finding in data.findings if finding.code == code)
    return finding


@contextmanager
def raises_with_options(*names, match=None, **values):
    """Expect an InputError that names the options `names`, and recommends each of `values`."""
    with pytest.raises(cc.InputError, match=match) as raised:
        yield
    options = [(option.name, option.value) for option in raised.value.message.options]
    assert set(names) <= {name for name, _ in options}
    for recommendation in values.items():
        assert recommendation in options
