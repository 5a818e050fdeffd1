"""The judgement parameters as the user specifies them. `resolution` applies them to one triangle."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from claimcast.bayes.judgement import Judgement, get_mean_and_sd
from claimcast.bayes.value_types import YEARLY_RATE, UncertainNumber
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import Parameterized, get_parameters, parameter
from claimcast.core.value_types import (
    ByLabel,
    Choice,
    InvalidValueError,
    Label,
    ListOf,
    MappingOf,
    Number,
    OneOf,
    Pair,
    ValueType,
    parse_label,
    split_items,
)
from claimcast.inputs.index import read_index

type ByGroup = Mapping[Any, Any]
type ByAge = Sequence[float] | Mapping[Any, float]

MAX_TAIL_FACTOR = 20
MAX_TAIL_SD_RATIO = 3
"""The largest sd of a tail factor, as a multiple of the factor's excess over 1."""

_MAPPING_PARAMETERS = ("benchmark_factors", "benchmark_shares", "inflation_index")
"""The parameters whose value for one group can itself be a mapping."""


class _ByGroup(ByLabel):
    """One value for all groups, or a value by group or segment. None or an empty value means no judgement."""

    def __init__(self, item: ValueType) -> None:
        super().__init__("group", item)

    def validate(self, value: Any) -> Any:
        validated = None if value is None else super().validate(value)
        return None if validated in ({}, ()) else validated


class _Float(Number):
    def validate(self, value: Any) -> float:
        return float(super().validate(value))


class _TailFactor(UncertainNumber):
    def validate(self, value: Any) -> Any:
        factor = super().validate(value)
        mean, sd = get_mean_and_sd(factor)
        if sd > MAX_TAIL_SD_RATIO * (mean - 1):
            expected = (
                f"an sd of at most {MAX_TAIL_SD_RATIO} times the factor's excess over 1, because a tail "
                "factor cannot fall below 1"
            )
            raise InvalidValueError(factor, expected)
        return factor


class _ByAge(OneOf):
    def __init__(self, item: ValueType) -> None:
        super().__init__(ListOf(item), MappingOf("age", item))
        self.item = item

    @property
    def metavar(self) -> str:
        return f"[AGE=]{self.item.metavar},..."

    def describe(self) -> str:
        return f"a list from the first age or a mapping by age, each entry {self.item.describe()}"


class _CumulativeShares(_ByAge):
    def validate(self, value: Any) -> Any:
        shares = ordered = super().validate(value)
        if isinstance(shares, dict):
            ordered = [shares[age] for age in sorted(shares, key=lambda age: (len(str(age)), str(age)))]
        if len(ordered) < 2 or any(later < earlier for earlier, later in pairwise(ordered)):
            raise InvalidValueError(
                shares, "two or more cumulative shares of the ultimate that never decrease"
            )
        return shares


class _IndexByGroup(_ByGroup):
    """On the command line, a single argument may be the path of a file."""

    @property
    def metavar(self) -> str:
        return "FILE|[GROUP:]PERIOD=LEVEL,..."

    def parse(self, arguments: Sequence[str]) -> Any:
        if len(arguments) == 1 and ("=" not in arguments[0] or Path(arguments[0]).is_file()):
            return read_index(Path(arguments[0]))
        return super().parse(arguments)


class _PeriodOrCell(OneOf):
    def __init__(self) -> None:
        super().__init__(Label("period"), Pair(Label("origin"), Label("age")))

    def parse_item(self, text: str) -> Any:
        labels = tuple(map(parse_label, text.split(":")))
        return labels if len(labels) > 1 else labels[0]

    def format(self, value: Any) -> str:
        return f"origin {value[0]} at age {value[1]}" if isinstance(value, tuple) else f"period {value}"


class _OneOffsByGroup(_ByGroup):
    def __init__(self) -> None:
        super().__init__(ListOf(_PeriodOrCell(), allow_single=True))

    def parse(self, arguments: Sequence[str]) -> Any:
        items_by_group: dict[str, list[object]] = {}
        for text in split_items(arguments):
            group, _, item = text.rpartition("=")
            items_by_group.setdefault(group.strip(), []).append(self.item.parse_item(item))
        if "" in items_by_group and len(items_by_group) > 1:
            raise InvalidValueError(
                ", ".join(arguments), "a group for every entry (GROUP=PERIOD), or for none"
            )
        return items_by_group.get("", items_by_group)


def build_tail_type(*tail_methods: str) -> ValueType:
    """Return the value type of `tail`: a factor or one of `tail_methods`."""
    return _ByGroup(OneOf(_TailFactor(at_least=1, at_most=MAX_TAIL_FACTOR), Choice(*tail_methods)))


TAIL_END_AGE = _ByGroup(_Float(above=0, at_most=120, unit="years"))
TAIL_END_AGE_HELP = "The age at which the tail ends, in years whatever the unit of the data's ages."


@dataclass(frozen=True, kw_only=True)
class JudgementSpec(Parameterized):
    """The actuary's judgement. Each value applies to all groups, or is a mapping by group or segment."""

    tail: Judgement | str | ByGroup | None = parameter(
        build_tail_type("curve"),
        "A factor on the amount paid by the last age, or curve to extrapolate the fitted pattern.",
        default=None,
    )
    to_age: float | ByGroup | None = parameter(
        TAIL_END_AGE, TAIL_END_AGE_HELP, default=None, label="End of the tail", requires=("tail",)
    )
    loss_ratio: Judgement | Mapping[Any, Any] | None = parameter(
        _ByGroup(ByLabel("origin", UncertainNumber(above=0, is_fraction=True))),
        "A planned ultimate over premium, for all open origins or by origin. It is evidence on the ultimate, "
        "and so also changes the group's other open origins.",
        default=None,
        label="Planned loss ratio",
    )
    benchmark_factors: ByAge | ByGroup | None = parameter(
        _ByGroup(_ByAge(_Float(at_least=1))),
        "The link ratios of a benchmark pattern, from the first age or by starting age.",
        default=None,
    )
    benchmark_shares: ByAge | ByGroup | None = parameter(
        _ByGroup(_CumulativeShares(_Float(above=0, at_most=1))),
        "A benchmark pattern as cumulative shares of the ultimate, from the first age or by age.",
        default=None,
        label="Benchmark shares paid",
    )
    benchmark_strength: float | ByGroup | None = parameter(
        _ByGroup(_Float(above=0)),
        "The credibility of the benchmark, as a number of origins.",
        default=None,
        default_text="5",
        requires=("benchmark_factors", "benchmark_shares"),
    )
    inflation_index: Mapping[Any, Any] | None = parameter(
        _IndexByGroup(MappingOf("period", _Float(above=0))),
        "The price level in every past period, by which payments and premium are deflated.",
        default=None,
        label="Past inflation",
        requires=("future_inflation",),
    )
    future_inflation: Judgement | ByGroup | None = parameter(
        _ByGroup(YEARLY_RATE),
        "The yearly rate of the inflation index after its last value.",
        default=None,
        requires=("inflation_index",),
    )
    extra_inflation: Judgement | ByGroup | None = parameter(
        _ByGroup(YEARLY_RATE),
        "A yearly rate from the valuation on, in addition to the inflation in the data.",
        default=None,
    )
    one_off: object = parameter(
        _OneOffsByGroup(),
        "Calendar periods, and cells by origin and age, whose level is not informative about the future.",
        default=None,
        label="One-off",
    )

    def __post_init__(self) -> None:
        if self.future_inflation is not None and self.inflation_index is None:
            raise InputError(
                t"{Option('future_inflation')} needs {Option('inflation_index')}. For a rate in addition to "
                t"the inflation in the data, give {Option('extra_inflation')} instead."
            )
        super().__post_init__()


JUDGEMENT_NAMES = tuple(get_parameters(JudgementSpec))


def get_judgements(spec: JudgementSpec) -> dict[str, Any]:
    """Return the judgement parameters of `spec` that are not None, by name."""
    return {name: getattr(spec, name) for name in JUDGEMENT_NAMES if getattr(spec, name) is not None}


def is_by_group(name: str, value: object) -> bool:
    """Return whether `value` of the parameter `name` is a mapping by group or segment.

    This is False for `loss_ratio`, because only the data can tell whether its keys are origins or groups.
    """
    if not isinstance(value, Mapping) or name == "loss_ratio":
        return False
    return name not in _MAPPING_PARAMETERS or any(isinstance(item, Iterable) for item in value.values())
