"""The input files that this process has read, so that no output replaces one.

The registry is not stored on the containers, so that no path reaches a report, a saved fit or a worker.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from claimcast.core.errors import InputError

type PathLike = str | os.PathLike[str]

_SOURCE_PATHS: set[Path] = set()


def register_source(path: PathLike) -> None:
    _SOURCE_PATHS.add(Path(path).expanduser().resolve())


def check_not_source(target: Path, inputs: Iterable[PathLike] = ()) -> None:
    """Raise if `target` is a registered input or one of `inputs`, under any name or link."""
    real_path = Path(os.path.realpath(target))
    if not real_path.is_file():
        return
    for source in (*_SOURCE_PATHS, *inputs):
        with suppress(OSError):
            if real_path.samefile(Path(source).expanduser()):
                raise InputError(
                    f"{target} is an input, and an output never replaces one. Choose another path."
                )
