"""Formatting and ordering of users' labels and cells."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

MAX_QUOTED_LENGTH = 60
WHITESPACE = " \t\r\n\x1a\u00a0\u2007\u2009\u200b\u200e\u200f\u202a\u202c\u202f\u3000\ufeff"


@lru_cache(maxsize=4096)
def normalize_name(name: str) -> str:
    """Return `name` in lower case, without accents or punctuation."""
    unaccented = "".join(
        part for part in unicodedata.normalize("NFKD", name[:200]) if not unicodedata.combining(part)
    )
    return " ".join(re.findall(r"[^\W_]+", unaccented.casefold()))


def format_cell(cell: object) -> str:
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0")
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    return str(cell).strip(WHITESPACE)


def format_cell_location(row: object, title: str, source: str) -> str:
    return f"Row {row}, column {title}{source and ' of ' + source}"


def get_natural_sort_key(label: str) -> tuple[list[tuple[str, int]], str]:
    """Return a key that sorts T2 before T10."""
    pieces = re.findall(r"([^0-9]*)([0-9]{0,30})", label.casefold())
    return [(text, int(digits) if digits else -1) for text, digits in pieces], label


def quote_value(value: object) -> str:
    """Return a cell or a header for a message, quoted and truncated."""
    text = str(value)
    return repr(text if len(text) <= MAX_QUOTED_LENGTH else text[: MAX_QUOTED_LENGTH - 3] + "...")


def format_list(items: Iterable[object], max_count: int = 8) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - max_count:,} more" if len(texts) > max_count else ""
    return ", ".join(texts[:max_count]) + rest


def pluralize(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_range(first: object, last: object) -> str:
    return str(first) if first == last else f"{first} to {last}"
