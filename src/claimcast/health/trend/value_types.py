"""The types of the judgement that `MedicalTrend` takes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from claimcast.bayes.judgement import Judgement
from claimcast.bayes.priors import Normal
from claimcast.bayes.value_types import YEARLY_RATE, PriorOf, UncertainNumber
from claimcast.core.errors import InputError
from claimcast.core.value_types import InvalidValueError, MappingOf, Number, parse_mapping, split_items
from claimcast.health.parameters import ByProduct

type Period = int | str
type Sizes = dict[Period, Judgement | None]
"""The relative change in each period. None stands for an unknown size."""

SUBPERIOD_PATTERN = re.compile(r"(\d+)(H[12]|Q[1-4]|-(?:0?[1-9]|1[0-2]))")
MAX_RELATIVE_CHANGE = 2
RELATIVE_CHANGE = UncertainNumber(above=-1, below=MAX_RELATIVE_CHANGE, sd_below=1, is_fraction=True)
INDEX_RATIO_RANGE = (0.5, 2.5)  # between consecutive years


class PeriodSizes(MappingOf):
    """One period, several, or a mapping with the relative change in each. It is stored as `Sizes`."""

    def __init__(self) -> None:
        super().__init__("period", RELATIVE_CHANGE)

    @property
    def metavar(self) -> str:
        return "PERIOD[=SIZE[~SD]],..."

    def describe(self) -> str:
        return "periods such as 2020, '2020Q2' or '2020-04', or a dict with the size of each or None"

    def validate(self, value: Any) -> Any:
        if not isinstance(value, Mapping):
            periods = value.split(",") if isinstance(value, str) else value
            value = dict.fromkeys(periods if isinstance(periods, Iterable) else [periods])
        sizes = {_normalize_period(period): size for period, size in value.items()}
        return sizes | super().validate({period: size for period, size in sizes.items() if size is not None})

    def parse(self, arguments: Sequence[str]) -> Sizes:
        entries = [item if "=" in item else f"{item}=unknown" for item in split_items(arguments)]
        return parse_mapping(entries, lambda text: None if text == "unknown" else self.parse_item(text))

    def format(self, value: Any) -> str:
        return "; ".join(f"{period}, {self.format_size(size)}" for period, size in to_sizes(value).items())

    def format_size(self, size: Judgement | None) -> str:
        return "of unknown size" if size is None else f"by {self.item.format(size)}"


class Disruptions(PeriodSizes):
    """Stored as a tuple of periods if no size is given."""

    def validate(self, value: Any) -> Any:
        sizes = super().validate(value)
        return tuple(sizes) if all(size is None for size in sizes.values()) else sizes


class BenefitChanges(ByProduct):
    """`PeriodSizes` by product. Each flag holds the changes of one product."""

    def __init__(self) -> None:
        super().__init__(PeriodSizes())

    @property
    def metavar(self) -> str:
        return f"PRODUCT:{self.item.metavar}"

    def describe(self) -> str:
        return "a dict by product of periods with their sizes, such as {'P1': {2021: 0.2}, 'P2': 2022}"

    def parse(self, arguments: Sequence[str]) -> dict[str, Sizes]:
        changes: dict[str, list[str]] = {}
        for argument in arguments:
            product, separator, text = argument.rpartition(":")
            if not separator:
                raise InvalidValueError(argument, "PRODUCT:PERIOD or PRODUCT:PERIOD=SIZE, as in P1:2021=0.2")
            changes.setdefault(product, []).append(text)
        return {product: self.item.parse(texts) for product, texts in changes.items()}


class IndexLevels(MappingOf):
    """The level of an index by year, stored in the order of the years."""

    def __init__(self) -> None:
        super().__init__("year", Number(above=0))

    @property
    def metavar(self) -> str:
        return f"FILE|{super().metavar}"

    def validate(self, value: Any) -> dict[int, float]:
        levels = {}
        for label, level in super().validate(value).items():
            year = _normalize_period(label)
            if not isinstance(year, int):
                raise InvalidValueError(label, "one value for each year")
            levels[year] = float(level)
        if len(levels) < len(value):
            raise InvalidValueError([label for label, _ in value.items()], "each year once")
        levels, (min_ratio, max_ratio) = dict(sorted(levels.items())), INDEX_RATIO_RANGE
        for year, level in levels.items():
            if not min_ratio < level / levels.get(year - 1, level) < max_ratio:
                raise InputError(
                    f"The index goes from {levels[year - 1]:g} to {level:g} in {year}. Give its levels on "
                    "one base, such as 100 and 104, not its rates."
                )
        return levels


class YearlyRatePrior(PriorOf):
    def __init__(self) -> None:
        super().__init__(Normal)

    def validate(self, value: Any) -> Any:
        return YEARLY_RATE.validate(super().validate(value))


def to_sizes(periods: Iterable[Period] | Mapping[Period, Judgement | None]) -> Sizes:
    """Return a validated value of `Disruptions` as a dict."""
    return dict(periods) if isinstance(periods, Mapping) else dict.fromkeys(periods)


def _normalize_period(period: object) -> Period:
    text = str(period).strip().upper()
    if isinstance(period, Integral | str) and text.isdecimal():
        return int(text)
    if SUBPERIOD_PATTERN.fullmatch(text):
        return text
    raise InvalidValueError(period, "a period such as 2020, '2020Q2' or '2020-04'")
