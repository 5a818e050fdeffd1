"""Matching of column names, and the basis and period length that a name states."""

import re
from collections.abc import Iterable
from functools import lru_cache

from claimcast.core.formatting import normalize_name
from claimcast.inputs.schemas import CUMULATIVE, INCREMENTAL, PAID, Vocabulary

_UNIT = r"(?: in)? (?:[tkm]?(?:eur|usd|chf|gbp|sek)|euros?|dollars?|000s?|thousands?|tsd|millions?|mio)"
_ANNOTATION = r"[(\[][^()\[\]]*[)\]]|\bin ?[€$£%]"
_TOTAL = (
    "(?:grand ?|sub ?|row |column )?totals?|totale?n?|sum|summen?|zwischensumme|"
    "(?:ins)?gesamt(?:summe|ergebnis)?|"
    "ergebnis|zusammen|overall|summa|suma|totaal|totalt|i alt|razem|celkem|yhteensa|σ"  # noqa: RUF001
)
_ALL = "alle?(?: (?:years|ages|products|plans|lines|jahre|tarife|produkte|sparten))?"
_MAX_NAME_LENGTH = 60
_PERIOD_UNITS = {
    6: "half|halbjahr|semester",
    1: "month|monat|mth",
    3: "quart|qtr|^dq$",
    12: "year|jahr|annee|yr|^dy$|^ej$",
}


def compact_name(name: str) -> str:
    """Return `name` in lower case, without accents, punctuation or spaces."""
    return normalize_name(name).replace(" ", "")


def split_camel_case(name: str) -> str:
    """Return the normalised `name`, with a space at each change from lower to upper case."""
    return normalize_name(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))


@lru_cache(maxsize=4096)
def _list_spellings(name: str) -> frozenset[str]:
    """Return the compact forms of `name`, with and without units, annotations and a pivot table's prefix."""
    stem = re.sub(f"(?:{_UNIT})+$", "", normalize_name(re.sub(_ANNOTATION, " ", name[:200])))
    without_prefix = re.sub("^(?:sum of|summe von|somme de) | ", "", stem)
    spellings = {compact_name(name), stem.replace(" ", ""), without_prefix}
    return frozenset(spellings | {spelling.replace("ae", "a") for spelling in spellings}) - {""}


def matches_name(name: str, pattern: str) -> bool:
    """Return whether `pattern` matches the whole of any compact spelling of `name`."""
    return any(
        len(spelling) < _MAX_NAME_LENGTH and re.fullmatch(pattern, spelling)
        for spelling in _list_spellings(name)
    )


def is_role_name(name: str, vocabulary: Vocabulary, explicit_names: Iterable[str] = ()) -> bool:
    """Return whether `name` is in `vocabulary` or among the user's `explicit_names`."""
    if not re.search(r"[^\W\d_]", name):
        return False
    if compact_name(name) in map(compact_name, explicit_names):
        return True
    return any(matches_name(name, pattern) for patterns in vocabulary.values() for pattern in patterns)


def is_total(text: str) -> bool:
    """Return whether `text` is a term such as "Total" and nothing else."""
    return bool(re.fullmatch(f"{_TOTAL}|{_ALL}", normalize_name(text)))


def mentions_total(text: str) -> bool:
    """Return whether `text` is like "Total", "2021 Total" or "Summe T1"."""
    return is_total(text) or bool(re.fullmatch(f"(?:{_TOTAL}) .*|.* (?:{_TOTAL})", normalize_name(text)))


def infer_basis(name: str) -> bool | None:
    """Return True if `name` states a cumulative basis, False if an incremental one, and otherwise None."""
    text, tokens = compact_name(name), split_camel_case(name).split()
    # Match by token, or the end of one would negate the next, as in "Schadenstände kumuliert".
    is_negated = re.search(r"(?:un|de|\bno|\b(?:un|de|no) )[ck]um", " ".join(tokens))
    if is_negated or re.search("no[nt]cum|nichtkum|increment|inkrement|zuwae?chs", text):
        return False
    if {"incr", "inkr"} & set(tokens) or re.match("incr?(?:paid|pay)|incr(?:loss|claim)", text):
        return False
    has_abbreviation = {"cum", "cuml", "kum", "itd"} & set(tokens)
    if has_abbreviation or re.search("[ck]umul|^cum(?:paid|loss|inc|claim)|(?<!year)todate", text):
        return True
    return None


def mentions_payments(name: str) -> bool:
    """Return whether `name` denotes paid amounts, and not their count, type or identifier."""
    text = compact_name(name)
    is_attribute = re.search("count|anzahl|ratio|type|art$|(?<!pa)id$|no$|nr$|number", text)
    return bool(re.search(PAID, text)) and not is_attribute


def strip_basis(name: str) -> str:
    """Return the compact `name` without the terms for cumulative and incremental."""
    return re.sub(f"{CUMULATIVE}|{INCREMENTAL}", "", compact_name(name).replace("incurred", "#"))


def infer_period_months(name: str) -> int | None:
    """Return the length in months of the unit that `name` mentions, as in dev_month."""
    text = compact_name(name)
    return next((months for months, unit in _PERIOD_UNITS.items() if re.search(unit, text)), None)
