"""Rolling splits of consecutive periods into a training window and a later target."""

from typing import NamedTuple


class Split(NamedTuple):
    """A model is fitted to the periods from `first` to `last` inclusive, and forecasts `target`."""

    first: int
    last: int
    target: int


def build_rolling_splits(
    first_period: int, last_period: int, *, window: int, horizon: int, expanding: bool = False
) -> list[Split]:
    """Return every split with `window` training periods and a target `horizon` periods later.

    With `expanding`, every window starts at `first_period`, and `window` is the length of the shortest.
    """
    return [
        Split(first_period if expanding else last - window + 1, last, last + horizon)
        for last in range(first_period + window - 1, last_period - horizon + 1)
    ]
