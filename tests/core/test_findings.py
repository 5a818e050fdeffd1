import json
import pickle
import tomllib

import pytest

from claimcast.core.errors import ClaimcastWarning, InputError
from claimcast.core.findings import (
    MAX_BRIEF_MESSAGES,
    Finding,
    Location,
    Severity,
    collect_findings,
    decode_finding,
    emit_warnings,
    encode_finding,
    format_warnings,
    suppress_warnings,
)
from claimcast.core.messages import Message, Option, Syntax, column_option


@pytest.mark.parametrize(
    ("option", "python", "command_line", "toml"),
    [
        (Option("tail", 1.05), "tail=1.05", "--tail 1.05", "tail = 1.05"),
        (Option("valued_at"), "`valued_at`", "--valued-at", "`valued_at`"),
        (
            Option("sheet", "Motor fleet"),
            "sheet='Motor fleet'",
            '--sheet "Motor fleet"',
            'sheet = "Motor fleet"',
        ),
        (Option("overwrite", True), "overwrite=True", "--overwrite", "overwrite = true"),
        (
            Option("cumulative", False, "--incremental"),
            "cumulative=False",
            "--incremental",
            "cumulative = false",
        ),
        (
            column_option("group", "a", "b"),
            "columns={'group': ['a', 'b']}",
            "--column group=a --column group=b",
            'columns = {group = ["a", "b"]}',
        ),
    ],
)
def test_each_front_end_spells_an_option(option, python, command_line, toml):
    assert [option.render(syntax) for syntax in Syntax] == [python, command_line, toml]


def test_toml_spelling_is_valid_for_labels_with_quotes():
    value = {'a "b".c': "x\\y"}
    assert tomllib.loads(Option("where", value).render(Syntax.TOML)) == {"where": value}


def test_user_text_is_never_interpreted_as_an_option():
    label = "--tail 1 (tail=1) {tail}"
    inner = Message(t"Give {Option('tail', 2)}.")
    message = Message(t"{label!r} is {0.125:.0%}. {inner}")
    assert message.render(Syntax.COMMAND_LINE) == f"{label!r} is 12%. Give --tail 2."


def test_pickled_error_retains_its_options():
    error = pickle.loads(pickle.dumps(InputError(t"Give {Option('sheet', 'all')}.")))
    assert str(error) == "Give sheet='all'."
    assert error.message.options == (Option("sheet", "all"),)


def test_finding_survives_a_json_round_trip():
    finding = Finding("example", t"Give {Option('tail', 1.05)}.", location=Location(origin="2005"))
    scoped = finding.with_scope("Motor").with_scope("Mack")
    assert (scoped.parameter, scoped.location.scope) == ("tail", ("Mack", "Motor"))
    assert decode_finding(json.loads(json.dumps(encode_finding(scoped)))) == scoped


def test_single_group_gets_no_scope():
    finding = Finding("example", "Text.")
    assert collect_findings({"all": [finding]}) == (finding,)


def test_findings_are_grouped_by_code_and_message():
    repeated, other = Finding("first", "Same."), Finding("second", "Other.")
    note = Finding("third", "A note.", severity=Severity.NOTE)
    findings = collect_findings(
        {"A": [repeated, other, note], "B": [repeated], "C": [Finding("first", "New.")]}
    )
    assert format_warnings(findings) == ("A, B: Same.\nC: New.", "A: Other.")


def test_brief_view_counts_the_omitted_messages():
    findings = collect_findings({f"G{index}": [Finding("example", f"Value {index}.")] for index in range(30)})
    (full,), (brief,) = format_warnings(findings), format_warnings(findings, brief=True)
    assert len(full.splitlines()) == 30
    assert len(brief.splitlines()) == MAX_BRIEF_MESSAGES + 1
    assert f"{30 - MAX_BRIEF_MESSAGES} more" in brief


def test_one_python_warning_is_issued_per_code_at_the_callers_line():
    findings = [Finding("example", "One."), Finding("example", "Two.")]
    with pytest.warns(ClaimcastWarning) as captured:
        emit_warnings(findings)
        with suppress_warnings():
            emit_warnings([Finding("other", "Three.")])
    assert [(str(warning.message), warning.filename) for warning in captured] == [("One.\nTwo.", __file__)]
