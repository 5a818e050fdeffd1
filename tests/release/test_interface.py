"""A program written against a release keeps working. Additions pass, and removals fail."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import claimcast as cc
from tests.release import interface, uses

RELEASES = [json.loads(path.read_text("utf-8")) for path in sorted(Path(__file__).parent.glob("*.json"))]


def find_breaking_changes(released, current, path=""):
    """What a release had and is gone, and what a caller must now give and did not have to."""
    if isinstance(released, dict):
        if not isinstance(current, dict):
            return [f"{path} can no longer be called"]
        changes = [f"{path}/{key} is gone" for key in released if key not in current]
        return changes + [
            change
            for key in released
            if key in current
            for change in find_breaking_changes(released[key], current[key], f"{path}/{key}")
        ]
    if not isinstance(released, list):
        return [] if released == current else [f"{path} was {released} and is {current}"]
    if path.endswith("/positions"):
        return [] if current[: len(released)] == released else [f"{path} were {released} and are {current}"]
    if path.endswith("/required"):
        return [f"{path} now has {name}" for name in current if name not in released]
    return [f"{path} lacks {name}" for name in released if name not in current]


def load_records(part):
    """Each name with its record in every release that had it, so that today's is worked out only once."""
    names = dict.fromkeys(name for release in RELEASES for name in release[part])
    return [
        pytest.param(name, [release[part][name] for release in RELEASES if name in release[part]], id=name)
        for name in names
    ]


def find_all_breaking_changes(records, current, path):
    return [change for released in records for change in find_breaking_changes(released, current, path)]


@pytest.mark.parametrize(("name", "records"), load_records("names"))
def test_public_names_keep_their_arguments_and_methods(name, records):
    assert name in cc.__all__
    assert find_all_breaking_changes(records, interface.describe_public_name(name), name) == []


@pytest.mark.parametrize(
    ("name", "records"),
    [
        case
        for case in load_records("names")
        if "fit" in case.values[1][-1].get("members", ()) and not case.values[1][-1]["call"]["required"]
    ],
)
def test_models_take_and_keep_each_released_assumption(name, records):
    default = getattr(cc, name)()
    for released in records:
        keywords = {keyword: getattr(default, keyword) for keyword in released["call"]["keywords"]}
        assert type(default)(**keywords) == default
        assert replace(default, **keywords) == default


@pytest.mark.parametrize(("area", "records"), load_records("objects"))
def test_results_keep_their_methods_and_columns(area, records):
    current = {name: interface.describe_object(value) for name, value in uses.OBJECTS[area]().items()}
    assert find_all_breaking_changes(records, current, area) == []


@pytest.mark.parametrize(("command", "records"), load_records("flags"))
def test_commands_keep_their_flags(command, records):
    for released in records:
        current = interface.describe_flags()[command]
        for flag in set(released) & set(current):
            if not current[flag]["choices"]:  # a flag that takes any text still takes its released choices
                current[flag]["choices"] = released[flag]["choices"]
        assert find_breaking_changes(released, current, command) == []
        assert [flag for flag in current if current[flag]["required"] and flag not in released] == []


@pytest.mark.parametrize(("name", "records"), load_records("json"))
def test_json_keeps_its_tables_and_columns(name, records):
    assert find_all_breaking_changes(records, interface.describe_json(uses.COMMANDS[name]), name) == []


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda table, horizon=2, *, seed=None, noise=False: None, False),
        (lambda table, horizon=2, interval=0.8, *, seed=None: None, False),
        (lambda table, horizon=2: None, True),
        (lambda table, *, horizon=2, seed=None: None, True),
        (lambda table, interval=0.8, horizon=2, *, seed=None: None, True),
        (lambda table, horizon, *, seed=None: None, True),
        (lambda ages, horizon=2, *, seed=None: None, True),
    ],
)
def test_the_guard_distinguishes_breaking_changes_from_additions(changed, breaks):
    released = interface.describe_arguments(lambda table, horizon=2, *, seed=None: None)
    assert bool(find_breaking_changes(released, interface.describe_arguments(changed))) == breaks
