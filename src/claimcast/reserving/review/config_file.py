"""Reading a review's TOML file, with a hint for each common syntax error."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from claimcast.core.errors import InputError
from claimcast.core.sources import register_source
from claimcast.reserving.review.config import MAX_INTEGER_DIGITS, to_config_value

MAX_FILE_BYTES = 1_000_000
_MAX_QUOTED_LINE_LENGTH = 120
_HINTS_BY_LINE_PATTERN = {
    r"\xa0": "Replace each no-break space with an ordinary one.",
    r"\\": "Put a Windows path in single quotes.",
    r"^\[": 'Put a name with spaces or dots in quotes, as in [lines."Motor fleet"].',
    r"= *-?\d+,\d+ *(#|$)": "Write a number with a decimal point and no commas, as in 0.7 or 3000.",
    r"= *(True|False|TRUE|FALSE)": "Write true and false in lower case.",
    r"": 'Put text, and values such as "70%" or "1.05~0.02", in straight quotes.',
}


def read_config_file(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = text.split("\n")[error.lineno - 1].strip()
        raise InputError(
            f"{path} is not valid TOML: {error}. The line is {line[:_MAX_QUOTED_LINE_LENGTH]!r}. "
            f"{_find_hint(error, line)}"
        ) from None
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: its values are nested too deeply.") from None
    except ValueError:  # Python's limit on converting text to an integer
        raise InputError(f"{path} has an integer of more than {MAX_INTEGER_DIGITS} digits.") from None
    register_source(path)
    try:
        return to_config_value(content)
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: its tables are nested too deeply.") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. For a first review, run claimcast review --init FILE."
        ) from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} exceeds the limit of {MAX_FILE_BYTES:,} bytes for a review's TOML file.")
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeError:
        raise InputError(
            f"{path} is not text in UTF-8. Give the review's TOML file, saved as UTF-8."
        ) from None


def _find_hint(error: tomllib.TOMLDecodeError, line: str) -> str:
    if error.msg.startswith("Cannot"):  # declare a table twice, or overwrite a value
        return "Give each key once in a table, and each table once."
    return next(hint for pattern, hint in _HINTS_BY_LINE_PATTERN.items() if re.search(pattern, line))
