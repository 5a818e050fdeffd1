"""A Stan program as text: a bundled one, or a user's edited copy."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

from claimcast.core.atomic import write_atomically
from claimcast.core.errors import InputError
from claimcast.core.overwrite import check_replaceable
from claimcast.core.resources import get_bundled_directory
from claimcast.core.sources import register_source

_INCLUDE = re.compile(r'^[ \t]*#include\s+["<]?([^\s">]+).*$', re.MULTILINE)
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)


class ProgramError(InputError):
    """An error in a custom program, which would recur for every part."""


@dataclass(frozen=True)
class Program:
    name: str
    """The name of the main file, such as csr.stan."""
    files: Mapping[str, str]
    """The text of that file and of all that it includes, by path relative to its directory."""

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps([self.name, dict(self.files)], sort_keys=True).encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def expand_includes(self) -> str:
        """Return the program as one text, with each `#include` replaced by its file."""

        def expand_file(name: str, ancestors: tuple[str, ...]) -> str:
            if name in ancestors or name not in self.files:
                return f"#include {name}"
            return _INCLUDE.sub(
                lambda match: expand_file(match[1], (*ancestors, name)).rstrip(), self.files[name]
            )

        return expand_file(self.name, ())

    def remove_generated_quantities(self) -> Program:
        """Return the program as one file, without its last block."""
        return Program(self.name, {self.name: self.get_text_before("generated quantities")})

    def get_text_before(self, block: str) -> str:
        """Return the blocks that precede `block`, with includes expanded and without comments."""
        header = r"\s+".join(block.split())
        return re.split(rf"\b{header}\s*\{{", _strip_comments(self.expand_includes()), maxsplit=1)[0]

    def locate_variable(self, variable: str) -> str | None:
        """Return the first file and line that mention `variable`."""
        for name, text in self.files.items():
            for number, line in enumerate(_strip_comments(text).splitlines(), start=1):
                if re.search(rf"\b{re.escape(variable)}\b", line):
                    return f"{name}, line {number}"
        return None

    def build_compile_error(self, message: str, directory: str) -> ProgramError:
        """Return the compiler's `message` as an error, without the paths of the temporary `directory`."""
        for prefix in (os.path.realpath(directory), directory):
            message = message.replace(prefix + os.sep, "").replace(f"{prefix}/", "")
        return ProgramError(f"Stan cannot compile {self.name}.\n{message.strip()}")

    def write(self, directory: Path, *, overwrite: bool = False) -> Path:
        """Write the files that are missing or, with `overwrite`, that differ."""
        texts = {directory / name: text for name, text in self.files.items()}
        pending = {
            path: text for path, text in texts.items() if not (path.is_file() and _read_text(path) == text)
        }
        for path in pending:
            check_replaceable(path, lambda _: "differs, so it may hold your edits", overwrite=overwrite)
        for path, text in pending.items():
            write_atomically(path, text.encode())
        return directory / self.name


@cache
def load_bundled_program(stem: str) -> Program:
    return _read_with_includes(get_bundled_directory("stan") / f"{stem}.stan")


def read_program(path: object) -> Program:
    """Read a custom program. An included file that is not in its directory is taken from the bundled ones."""
    if isinstance(path, Program):  # a refit passes on the text that its first fit ran
        return path
    if not isinstance(path, str | os.PathLike) or "\n" in str(path):
        raise InputError("`program` takes the path of a .stan file, as model.write_program(...) returns it.")
    file = Path(path).expanduser()
    if not os.path.isfile(file):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
        raise InputError(f"There is no file {path}. Get a program to edit with model.write_program(...).")
    register_source(file)
    return _read_with_includes(file)


def _read_with_includes(file: Path) -> Program:
    files = {file.name: _read_text(file)}
    pending = [file.name]
    while pending:
        parent = pending.pop()
        text = _strip_comments(files[parent])
        for match in _INCLUDE.finditer(text):
            name, line = match[1], text.count("\n", 0, match.start()) + 1
            source = _resolve_include(name, file.parent)
            if source is None:
                raise ProgramError(
                    f"{parent}, line {line}, includes {name}, which is not in the program's directory. "
                    "Put it there, and name it by its relative path, with forward slashes."
                )
            if name not in files:
                register_source(source)
                files[name] = _read_text(source)
                pending.append(name)
    return Program(file.name, files)


def _resolve_include(name: str, directory: Path) -> Path | None:
    """Return the file `name` in `directory` or among the bundled ones. A path that leaves them has none."""
    if re.match(r"/|\w:|.*\\", name) or ".." in PurePosixPath(name).parts:
        return None
    candidates = [directory / name, get_bundled_directory("stan") / name]
    return next((path for path in candidates if path.is_file()), None)


def _read_text(path: Path) -> str:
    try:  # Windows editors may add a byte-order mark, or write a comment in another encoding
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def _strip_comments(text: str) -> str:
    return _COMMENT.sub(lambda match: "\n" * match[0].count("\n"), text)
