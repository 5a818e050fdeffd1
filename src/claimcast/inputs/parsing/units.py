"""The currency and the scale that a title or a column name states, in English, German or French."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from claimcast.core.formatting import normalize_name

_SYMBOLS = {"€": "eur", "£": "gbp", "$": "usd", "¥": "jpy"}
_CURRENCY_NAMES = {"euro": "eur", "dollar": "usd", "pound": "gbp", "sterling": "gbp", "franken": "chf"}
_CURRENCY = "|".join([*_CURRENCY_NAMES, "eur|usd|gbp|chf|sek|nok|dkk|cad|aud|nzd|jpy|pln|czk|zar|sgd|hkd"])
_SCALE_NAMES = {1: "", 10**3: "thousand", 10**6: "million", 10**9: "billion"}
_SCALE_PATTERNS = {
    10**9: f"billions?|milliard(?:en?|s)?|mrds?|bn|mds? ?(?:{_CURRENCY})",
    10**6: f"million(?:s|en)?|mios?|mill|mln|mn|(?:1 )?000 000s?|mm? ?(?:{_CURRENCY})|(?:{_CURRENCY}) ?mm?",
    10**3: rf"thousands?|tsd|tausend(?:en?)?|milliers?|x?1? ?000s?|[tk] ?(?:{_CURRENCY})|"
    rf"(?:{_CURRENCY}) ?(?:k|000s?)",
}
_UNIT_PREAMBLE = (
    "all|alle|tous|les|amounts?|figures|values|betrage|werte|angaben|montants?|are|in|en|of|de?|unit|einheit|"
    "unite|currency|wahrung|devise"
)
# "Claims above EUR 1 million" and "250,000" are amounts, and state no unit.
_AMOUNT = re.compile(
    r"\b(?:over|above|below|under|up to|xs|excess(?: of)?|(?:capped|limited) (?:at|to)|limit|deductible|"
    r"retention|uber|unter|ab|bis|kappung|(?:sup|inf)erieure?s? a|plus de|ecretes? a|franchise) "
    rf"(?:(?:{_CURRENCY}) )?(?!(?:19|20)\d\d\b)\d+[km]?(?: \d{{1,3}}\b)*(?: [a-z]+)?|"
    r"\b(?!1 000|0)\d{1,3} (?:000\b(?: 000\b)*|million\w*|mio|thousand|tsd)"
)


class Unit(NamedTuple):
    """A currency code or "", and the factor of the amounts. A currency alone implies the factor 1."""

    currency: str = ""
    scale: int = 1

    @property
    def is_stated(self) -> bool:
        return self != Unit()

    def __str__(self) -> str:
        return f"{self.currency} {_SCALE_NAMES[self.scale]}".strip()

    def has_other_currency(self, other: Unit) -> bool:
        return bool(self.currency and other.currency) and self.currency != other.currency

    def conflicts_with(self, other: Unit) -> bool:
        """Return whether both units are stated, and differ."""
        differs = self.has_other_currency(other) or self.scale != other.scale
        return self.is_stated and other.is_stated and differs


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit:
    """Return the unit that `text` states. It inverts `str(unit)`."""
    for symbol, code in _SYMBOLS.items():
        text = text.replace(symbol, f" {code} ")
    text = _AMOUNT.sub(" ", normalize_name(re.sub("[<>≤≥]", " over ", text)))
    match = re.search(rf"\b[tkm]?({_CURRENCY})(?:s|k|m|000s?)?\b", text)
    currency = _CURRENCY_NAMES.get(match[1], match[1]).upper() if match else ""
    scales = (scale for scale, pattern in _SCALE_PATTERNS.items() if re.search(rf"\b(?:{pattern})\b", text))
    return Unit(currency, next(scales, 1))


def infer_unit(texts: Iterable[str]) -> Unit:
    """Return the unit in the first of `texts` that has one. A later text may add its currency or scale."""
    first, *others = [unit for unit in map(parse_unit, texts) if unit.is_stated] or [Unit()]
    if not first.currency:
        return first._replace(currency=next((unit.currency for unit in others if unit.currency), ""))
    if first.scale == 1:
        return first._replace(scale=next((unit.scale for unit in others if not unit.currency), 1))
    return first


def is_unit_statement(text: str) -> bool:
    """Return whether `text` is like "All amounts in EUR thousands", and so names no table."""
    pattern = "|".join([*_SCALE_PATTERNS.values(), f"(?:{_CURRENCY})s?|[tkm]", _UNIT_PREAMBLE])
    return parse_unit(text).is_stated and not re.sub(rf"\b(?:{pattern})\b", "", normalize_name(text)).strip()


def strip_unit(title: str) -> str:
    """Return `title` without a unit in brackets or at its end: "Motor (EUR m)" gives "Motor"."""
    return re.sub(
        r"[(\[][^()\[\]]*[)\]]|(?:,| in | en )[^,]*$",
        lambda match: "" if parse_unit(match[0]).is_stated else match[0],
        title,
    ).strip()
