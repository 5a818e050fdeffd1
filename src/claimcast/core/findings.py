"""Warnings, notes and failed fits as data. docs/reference/findings.md lists the codes."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

from claimcast.core.errors import ClaimcastError, ClaimcastWarning
from claimcast.core.formatting import format_list, pluralize
from claimcast.core.messages import Message, Option, Syntax, Text

MAX_BRIEF_MESSAGES = 3
"""The number of different messages of one code that a terminal or a notebook shows."""

# Dataclasses generate their `__init__` in a file named "<string>".
_INTERNAL_FILE_PREFIXES = (str(Path(__file__).parents[1]), "<string>")
_warnings_suppressed: ContextVar[bool] = ContextVar("warnings_suppressed", default=False)


class Severity(StrEnum):
    NOTE = "note"
    """Describes what was done, such as how a file was read."""
    WARNING = "warning"
    """The result may be affected."""
    ERROR = "error"
    """The result is incomplete or must not be used."""


@dataclass(frozen=True, kw_only=True)
class Location:
    """The part of the data that a finding concerns, in the user's labels."""

    scope: tuple[str, ...] = ()
    """The line, model or group, outermost first, where a result has several. It prefixes the message."""
    source: str | None = None
    """A file, sheet or table."""
    row: object = None
    column: object = None
    origin: object = None
    age: object = None
    period: object = None

    def to_dict(self) -> dict[str, Any]:
        entries = asdict(self)
        scope = entries.pop("scope")
        labels: dict[str, Any] = {name: str(label) for name, label in entries.items() if label is not None}
        return {"scope": list(scope)} | labels if scope else labels


@dataclass(frozen=True, init=False)
class Finding:
    """A warning or a note about data or a result. `str()` gives its text.

    Args:
        code: A stable identifier of the condition, such as "premium-outlier".
        message: The description. Its text may change between releases.
        severity: "note", "warning" (the default) or "error".
        parameter: The argument that addresses the condition. By default the first that the message names.
        location: The part of the data that it concerns: `scope` (line, model or group), `origin`, `age`,
            `period`, `source`, `row` and `column`.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> codes = {finding.code for finding in cc.Mack().fit(paid).findings}
    """

    code: str
    message: Message
    severity: Severity
    parameter: str | None
    location: Location

    def __init__(
        self,
        code: str,
        message: Text,
        *,
        severity: Severity = Severity.WARNING,
        parameter: str | None = None,
        location: Location | None = None,
    ) -> None:
        message = Message(message)
        vars(self).update(
            code=code,
            message=message,
            severity=Severity(severity),
            parameter=parameter or next((option.name for option in message.options), None),
            location=location or Location(),
        )

    def with_scope(self, label: object) -> Self:
        """Return this finding as one of a line, a model or a group among several.

        Args:
            label: The name of that line, model or group.
        """
        return replace(self, location=replace(self.location, scope=(str(label), *self.location.scope)))

    def render(self, syntax: Syntax = Syntax.PYTHON) -> str:
        """Return the scope and the message as text.

        Args:
            syntax: How parameters are spelled: "python", "command-line" or "toml".
        """
        return ": ".join([*self.location.scope, self.message.render(Syntax(syntax))])

    def to_dict(self, syntax: Syntax = Syntax.PYTHON) -> dict[str, Any]:
        """Return the entry of the JSON list `findings`.

        Args:
            syntax: How the message spells parameters: "python", "command-line" or "toml".
        """
        return {
            "code": self.code,
            "severity": str(self.severity),
            "message": self.message.render(Syntax(syntax)),
            "parameter": self.parameter,
            "location": self.location.to_dict(),
        }

    def __str__(self) -> str:
        return self.render()


@dataclass(frozen=True)
class Failure:
    """Takes the position of a result that could not be computed, such as one group's fit."""

    message: Message

    @classmethod
    def from_error(cls, error: ClaimcastError) -> Self:
        return cls(error.message)

    def __str__(self) -> str:
        return str(self.message)


def encode_finding(finding: Finding) -> dict[str, Any]:
    """Return JSON values for a saved file, with the options of the message still unspelled."""
    return finding.to_dict() | {"message": encode_message(finding.message)}


def decode_finding(entry: Mapping[str, Any]) -> Finding:
    location = Location(**{**entry["location"], "scope": tuple(entry["location"].get("scope", ()))})
    return Finding(**{**entry, "message": decode_message(entry["message"]), "location": location})


def encode_message(message: Message) -> list[Any]:
    return [part if isinstance(part, str) else asdict(part) for part in message.parts]


def decode_message(parts: Iterable[Any]) -> Message:
    return Message(*(part if isinstance(part, str) else Option(**part) for part in parts))


def convert_notes(lines: Iterable[str | Finding]) -> tuple[Finding, ...]:
    """Return the `reading` argument of a container as findings. A string becomes a note."""
    return tuple(
        line if isinstance(line, Finding) else Finding("input-summary", line, severity=Severity.NOTE)
        for line in lines
    )


def deduplicate_findings(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(dict.fromkeys(findings))


def select_warnings(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Return the distinct findings that are not notes."""
    return deduplicate_findings(finding for finding in findings if finding.severity is not Severity.NOTE)


def collect_findings(findings_by_label: Mapping[Any, Iterable[Finding]]) -> tuple[Finding, ...]:
    """Join the findings of lines, models or groups. Each gets its label as a scope, if there are several."""
    is_single = len(findings_by_label) == 1
    return deduplicate_findings(
        finding if is_single else finding.with_scope(label)
        for label, findings in findings_by_label.items()
        for finding in findings
    )


def format_warnings(
    findings: Iterable[Finding], syntax: Syntax = Syntax.PYTHON, *, brief: bool = False
) -> tuple[str, ...]:
    """Return one string for each code, with a line for each different message and the scopes that have it.

    `brief` limits the lines to `MAX_BRIEF_MESSAGES`, and abbreviates long lists of scopes.
    """
    scopes_by_code: dict[str, dict[str, list[str]]] = {}
    for finding in select_warnings(findings):
        scopes = scopes_by_code.setdefault(finding.code, {}).setdefault(finding.message.render(syntax), [])
        if finding.location.scope:
            scopes.append(" / ".join(finding.location.scope))
    return tuple(_format_group(scopes, brief=brief) for scopes in scopes_by_code.values())


def _format_group(scopes_by_message: Mapping[str, list[str]], *, brief: bool) -> str:
    entries = [(message, list(dict.fromkeys(scopes))) for message, scopes in scopes_by_message.items()]
    omitted = entries[MAX_BRIEF_MESSAGES:] if brief and len(entries) > MAX_BRIEF_MESSAGES + 1 else []
    lines = []
    for message, scopes in entries[: len(entries) - len(omitted)]:
        prefix = format_list(scopes) if brief else ", ".join(scopes)
        lines.append(f"{prefix}: {message}" if prefix else message)
    if omitted:
        omitted_scopes = format_list(dict.fromkeys(scope for _, scopes in omitted for scope in scopes))
        suffix = f" ({omitted_scopes})" if omitted_scopes else ""
        lines.append(f"The full report has {pluralize(len(omitted), 'more warning')} of this kind{suffix}.")
    return "\n".join(lines)


def format_reading(findings: Iterable[Finding], syntax: Syntax = Syntax.PYTHON) -> tuple[str, ...]:
    """Return a reader's findings as lines, in order, with the warnings marked."""
    return tuple(
        finding.render(syntax) if finding.severity is Severity.NOTE else f"Warning: {finding.render(syntax)}"
        for finding in findings
    )


def emit_warnings(findings: Iterable[Finding]) -> None:
    """Issue one ClaimcastWarning for each code, attributed to the user's calling line."""
    if not _warnings_suppressed.get():
        for text in format_warnings(findings, brief=True):
            warnings.warn(text, ClaimcastWarning, skip_file_prefixes=_INTERNAL_FILE_PREFIXES)


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Silence inner results whose findings an outer result reports. Unlike a filter, this is thread-safe."""
    with _warnings_suppressed.set(True):
        yield
