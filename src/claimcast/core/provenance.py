"""What a reviewer needs to reproduce a result."""

import hashlib
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version

import pandas as pd

APPROXIMATE = "approximate method"
"""The `engine` of a fit by the approximate method. Every view of such a result shows it."""


@dataclass(frozen=True)
class Provenance:
    """The model, seed, engine, versions and data behind a result."""

    model: str
    seed: int | None
    engine: str
    versions: Mapping[str, str]
    data_hash: str

    @property
    def approximate(self) -> bool:
        return APPROXIMATE in self.engine

    @classmethod
    def record(
        cls,
        model: object,
        *frames: pd.DataFrame,
        seed: int | None = None,
        engine: str = "numpy",
        versions: Mapping[str, str] | None = None,
    ) -> Provenance:
        data_hash = hash_frames(*map(_remove_rejection_reasons, frames))
        return cls(repr(model), seed, engine, {**_get_library_versions(), **(versions or {})}, data_hash)


def _remove_rejection_reasons(frame: pd.DataFrame) -> pd.DataFrame:
    """Reduce the column `rejected` of triangles to a flag, since its text may change between releases."""
    return frame.assign(rejected=frame["rejected"] != "") if "rejected" in frame else frame


def hash_frames(*frames: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    for frame in frames:
        digest.update(repr([str(column) for column in frame.columns]).encode())
        digest.update(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())
    return digest.hexdigest()


@cache
def _get_library_versions() -> dict[str, str]:
    packages = ("claimcast", "numpy", "scipy", "pandas")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}
