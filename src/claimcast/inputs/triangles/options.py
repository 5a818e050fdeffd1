"""The options of `read_triangles` that describe the data, and not the file."""

from dataclasses import dataclass

from claimcast.core.messages import Message, Option
from claimcast.core.validation import check_choice, check_integer
from claimcast.inputs.options import GRAINS, check_option_choice

INCREMENTAL_OPTION = Option("cumulative", False, flag="--incremental")
BASIS_OPTIONS = Message(t"{Option('cumulative', True)} or {INCREMENTAL_OPTION}")
RECORDS_OPTION = Option("records", True)
CELLS_OPTION = Option("records", False, flag="--cells")


@dataclass(frozen=True, kw_only=True)
class TriangleOptions:
    """The validated arguments of `read_triangles`, with `grain` to `age_unit` in months."""

    grain: int | None = None
    development_grain: int | None = None
    age_unit: int | None = None
    year_start: int | None = None
    valued_at: object = None
    records: bool | None = None
    absent: str | None = None
    open_periods: str | None = None

    def __post_init__(self) -> None:
        check_choice("records=", self.records, (True, False, None))
        if self.year_start is not None:
            check_integer("year_start", self.year_start, at_least=1, at_most=12)
        if self.absent is not None:
            check_option_choice("absent", self.absent, ("closed", "missing"))
        if self.open_periods is not None:
            check_option_choice("open_periods", self.open_periods, ("keep", "drop"))


def parse_grain(name: str, value: str | None) -> int | None:
    """Return the months in the period `value` of the option `name`, such as 3 for "quarter"."""
    if value is None:
        return None
    check_option_choice(name, value, tuple(GRAINS))
    return GRAINS[value]
