"""Whether a saved fit or review supersedes an existing one: the same kind, valuation and portfolio."""

import math
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from claimcast.bayes.storage.archive import Archive, has_valid_checksum, read_archive
from claimcast.bayes.storage.encoding import decode_value, get_public_class
from claimcast.containers.experience import Experience
from claimcast.containers.triangle import Triangles
from claimcast.core.errors import InputError
from claimcast.core.overwrite import UNRECOGNISED, ConflictFinder


class GroupIdentity(NamedTuple):
    data_type: str
    valuation: str
    values: Mapping[Hashable, float]
    """By cell. They distinguish portfolios that have the same labels. Empty if they are not known yet."""


type Identity = Mapping[str, GroupIdentity]


def identify_data(data: Any) -> Identity:
    """Identify each triangle, product or table by age of a model's data."""
    if isinstance(data, Triangles):
        return {
            name: GroupIdentity(
                "triangles",
                str(triangle.valuation_label(triangle.latest_valuation)),
                dict(zip(map(str, triangle.origins), triangle.latest.tolist(), strict=True)),
            )
            for name, triangle in data.items()
        }
    if isinstance(data, Experience):
        frame = data.to_frame().dropna(subset="claim")
        period_columns = [name for name in frame if name not in ("product", "exposure", "claim")]
        valuation = "-".join(map(str, max(frame[period_columns].itertuples(index=False))))
        return {
            str(name): GroupIdentity("health", valuation, _index_values(rows, period_columns, "exposure"))
            for name, rows in frame.groupby("product")
        }
    valuation = str(max(table.years[-1] for table in data.values()))
    return {
        name: GroupIdentity("ages", valuation, _index_values(table.to_frame(), ["age", "year"], table.kind))
        for name, table in data.items()
    }


def make_fit_conflict_finder(identity: Identity) -> ConflictFinder:
    return make_conflict_finder("fit", identity, _identify_fit)


def make_conflict_finder(
    kind: str, identity: Identity, identify_archive: Callable[[Archive], Identity]
) -> ConflictFinder:
    def find_conflict(path: Path) -> str | None:
        if not has_valid_checksum(path):
            return UNRECOGNISED
        try:
            existing = identify_archive(read_archive(path, kind))
        except InputError, LookupError, TypeError, ValueError:
            return f"is not a saved {kind} that this version of Claimcast can read"
        difference = _find_difference(existing, identity)
        return difference and f"is a saved {kind} {difference}"

    return find_conflict


def _identify_fit(archive: Archive) -> Identity:
    data = archive.manifest["data"]
    return identify_data(get_public_class(data["class"]).from_frame(decode_value(data["frame"])))


def _index_values(frame: pd.DataFrame, key_columns: list[Any], value_column: str) -> dict[Hashable, float]:
    return dict(zip(frame[key_columns].itertuples(index=False, name=None), frame[value_column], strict=True))


def _find_difference(existing: Identity, new: Identity) -> str | None:
    for name, old_group in existing.items():
        new_group = new.get(name)
        if new_group is None:
            return f"of other data: it includes {name!r}, and the new one does not"
        if new_group.data_type != old_group.data_type:
            return "of another type of data"
        if new_group.valuation != old_group.valuation:
            return f"of valuation {old_group.valuation}, and the new one is of {new_group.valuation}"
        if new_group.values and not _has_matching_values(old_group.values, new_group.values):
            return "of other data: most of its values differ" + (f" for {name!r}" if name else "")
    return None


def _has_matching_values(old: Mapping[Hashable, float], new: Mapping[Hashable, float]) -> bool:
    """A correction changes few of the shared nonzero cells, and another portfolio nearly all."""
    shared_keys = old.keys() & new.keys()
    matches = [
        math.isclose(old[key], new[key])
        for key in shared_keys
        if abs(old[key]) > 0 or abs(new[key]) > 0  # false for NaN too
    ]
    return bool(shared_keys) and 2 * sum(matches) >= len(matches)
