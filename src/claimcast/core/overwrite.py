"""The rule for replacing an existing file, which every writer applies.

An input is never replaced. Any other file is replaced only with `overwrite=True`, or if the writer's
`find_conflict` recognises it, from its content alone, as unchanged output that the new output supersedes.
"""

import hashlib
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from claimcast.core.atomic import check_writable, translate_write_errors
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.sources import PathLike, check_not_source

type ConflictFinder = Callable[[Path], str | None]
"""Returns why an existing file must be kept, as a predicate such as "is a review of 2022", or None."""

UNRECOGNISED = "has no Claimcast checksum: it was edited, or written by another program or an older release"

_TRAILER = re.compile(rb"(claimcast ([a-z ]+), sha256 )([0-9a-f]{64})(?: -->)?\n?\Z")
_MAX_TRAILER_BYTES = 200


def check_replaceable(
    path: PathLike, find_conflict: ConflictFinder, *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> None:
    """Raise an `InputError` unless the file at `path` may be created or replaced."""
    target = Path(path).expanduser()
    check_not_source(target, inputs)
    check_writable(path)
    with translate_write_errors(path):
        real_path = target.resolve()
        if not overwrite and real_path.exists() and real_path.stat().st_size:
            reject_conflict(path, find_conflict(real_path))


def reject_conflict(path: PathLike, conflict: str | None) -> None:
    if conflict:
        raise InputError(
            t"{path} {conflict}. Choose another path, or discard its content with "
            t"{Option('overwrite', True)}."
        )


def append_checksum(content: bytes, kind: str, *, prefix: bytes = b"", suffix: bytes = b"") -> bytes:
    """Append a trailer with `kind` and the SHA-256 of all preceding bytes, between comment delimiters."""
    content += prefix + f"claimcast {kind}, sha256 ".encode()
    return content + hashlib.sha256(content).hexdigest().encode() + suffix


def append_zip_checksum(content: bytes, kind: str) -> bytes:
    """Store the trailer as the comment of a ZIP archive, whose last two bytes are the comment's length."""
    comment_length = len(append_checksum(b"", kind))
    return append_checksum(content[:-2] + comment_length.to_bytes(2, "little"), kind)


def find_checksum_conflict(path: Path, kind: str) -> str | None:
    """The `ConflictFinder` for files that end in the trailer of `append_checksum`."""
    with path.open("rb") as file:
        offset = file.seek(max(0, path.stat().st_size - _MAX_TRAILER_BYTES))
        match = _TRAILER.search(file.read())
        if match is None:
            return UNRECOGNISED
        file.seek(0)
        if hashlib.sha256(file.read(offset + match.end(1))).hexdigest().encode() != match[3]:
            return "was modified after Claimcast wrote it"
    return find_kind_conflict(match[2].decode(), kind)


def find_kind_conflict(existing_kind: str, kind: str) -> str | None:
    return None if existing_kind == kind else f"is output of another kind ({existing_kind}, not {kind})"
