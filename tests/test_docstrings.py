"""`help()` explains each argument of every public name, and shows an example that runs."""

import doctest
import inspect
import re

import pytest

import claimcast as cc
from tests.release.interface import describe_arguments, describe_members

RESULTS = tuple(
    value for name in cc.__all__ if isinstance(value := getattr(cc, name), type) and hasattr(value, "export")
)


def find_undocumented_arguments(function, text):
    """The arguments that no line such as `name: ...` or `first, second: ...` describes."""
    entries = re.findall(r"^\s+((?:\**\w+, )*\**\w+)(?: \(.*?\))?:", text or "", flags=re.MULTILINE)
    described = {name.lstrip("*") for entry in entries for name in entry.split(", ")}
    return [name for name in describe_arguments(function)["keywords"] if name not in {*described, "**"}]


def is_user_constructed(kind):
    return not issubclass(kind, (Exception, *RESULTS)) and not hasattr(kind, "to_frame")


@pytest.mark.parametrize("name", cc.__all__)
def test_help_explains_every_argument(name):
    value, missing = getattr(cc, name), {}
    if not isinstance(value, type) or is_user_constructed(value):
        missing[name] = find_undocumented_arguments(value, value.__doc__)
    for method, signature in describe_members(value).items() if isinstance(value, type) else ():
        function = getattr(value, method, None)
        if signature and not method.startswith("_") and function.__module__.startswith("claimcast"):
            text = inspect.getdoc(function)
            missing[method] = find_undocumented_arguments(function, text) if text else ["no docstring"]
    assert {member: names for member, names in missing.items() if names} == {}


@pytest.mark.parametrize("name", cc.__all__)
def test_help_shows_an_example(name):
    assert doctest.DocTestParser().get_examples(getattr(cc, name).__doc__ or "")


@pytest.mark.long
@pytest.mark.parametrize("name", cc.__all__)
def test_the_examples_run(name, tmp_path, monkeypatch):
    """An example that shows its output must give it. One that shows none need only run."""
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    test = doctest.DocTestParser().get_doctest(getattr(cc, name).__doc__, {"cc": cc}, name, None, 0)
    for example in test.examples:
        example.want = example.want or "..."
    assert doctest.DocTestRunner(optionflags=flags, verbose=False).run(test).failed == 0


@pytest.mark.parametrize("name", cc.__all__)
def test_signatures_can_be_inspected(name):
    """Notebooks and Sphinx evaluate annotations, which fails for a name imported under TYPE_CHECKING."""
    value = getattr(cc, name)
    members = inspect.getmembers(value, inspect.isfunction) if isinstance(value, type) else [(name, value)]
    for member_name, function in members:
        if not member_name.startswith("_"):
            assert isinstance(inspect.signature(function), inspect.Signature)
