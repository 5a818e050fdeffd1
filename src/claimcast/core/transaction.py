"""Replacing a set of files in a directory in one step, without touching its other entries.

The new files are written to `new/` in a staging directory, and the old ones are hard-linked into `old/`. Each
name then becomes a symbolic link through `current`, which points to `old`. Pointing `current` to `new` is the
commit: one rename that switches every file. Finally, the links are replaced by the files themselves.

Where links are unavailable, as on Windows, the old files are moved to `old/` and the commit creates `current`
as a regular file. The set is then incomplete between the first move and the last.

In both cases `recover_directory` completes or rolls back the transaction of a killed process.
"""

import os
import re
import shutil
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from claimcast.core.atomic import create_file, ensure_directory, lock_path, remove_orphaned_files

STAGING_NAME = ".partial-report"
_LEGACY_STAGING_NAME = re.compile(r"\.partial-[0-9a-f]{12}")  # version 0.2.0


def replace_files(
    directory: Path, files: Mapping[str, bytes], old_names: Collection[str], renames: Mapping[str, str]
) -> None:
    """Replace the existing files `old_names` with `files`. `renames` maps old names to keep to new names."""
    staging = directory / STAGING_NAME
    with ensure_directory(directory):
        staging.mkdir()
        with lock_path(staging, blocking=True):
            try:
                (staging / "old").mkdir()
                (staging / "new").mkdir()
                for name, content in files.items():
                    create_file(staging / "new" / name, content, permissions_from=directory / name)
                for name, new_name in renames.items():
                    source = directory / name
                    create_file(staging / "new" / new_name, source.read_bytes(), permissions_from=source)
                    shutil.copystat(source, staging / "new" / new_name)
                if _link_old_files(staging, old_names):
                    for name in sorted({*old_names, *files, *renames.values()}):
                        _replace_with_link(staging, directory / name, Path(STAGING_NAME, "current", name))
                    _replace_with_link(staging, staging / "current", Path("new"))
                else:
                    for name in old_names:
                        (staging / "old" / name).unlink(missing_ok=True)
                        (directory / name).replace(staging / "old" / name)
                    (staging / "current").touch()
            finally:
                _finish_transaction(staging)


def recover_directory(directory: Path) -> None:
    """Wait for a running transaction, or finish one whose process was killed."""
    staging = directory / STAGING_NAME
    if _is_real_directory(staging):
        with lock_path(staging, blocking=True):
            if staging.exists():
                _finish_transaction(staging)
    remove_orphaned_files(directory)
    for path in directory.glob(".partial-*"):
        if _LEGACY_STAGING_NAME.fullmatch(path.name) and _is_real_directory(path):
            shutil.rmtree(path, ignore_errors=True)


def _link_old_files(staging: Path, names: Collection[str]) -> bool:
    """Return whether the file system supports the links that an atomic commit needs."""
    with suppress(OSError, NotImplementedError):
        if os.name == "posix":
            for name in names:
                os.link(staging.parent / name, staging / "old" / name, follow_symlinks=False)
            (staging / "current").symlink_to("old")
            return True
    return False


def _replace_with_link(staging: Path, path: Path, link_target: Path) -> None:
    (staging / "link").symlink_to(link_target)
    (staging / "link").replace(path)


def _finish_transaction(staging: Path) -> None:
    """Install the new files if the commit happened, and otherwise the old. Safe to interrupt and repeat."""
    directory, current = staging.parent, staging / "current"
    is_committed = current.readlink() == Path("new") if current.is_symlink() else current.exists()
    selected, discarded = ("new", "old") if is_committed else ("old", "new")
    for source in list((staging / selected).iterdir()) if _is_real_directory(staging / selected) else ():
        destination = directory / source.name
        if _is_staging_link(destination) or not os.path.lexists(destination):
            source.replace(destination)
    for path in filter(_is_staging_link, list(directory.iterdir())):
        path.unlink()
    with suppress(FileNotFoundError):  # before `current`, without which `old` would be installed again
        shutil.rmtree(staging / discarded)
    shutil.rmtree(staging)


def _is_staging_link(path: Path) -> bool:
    return path.is_symlink() and path.readlink() == Path(STAGING_NAME, "current", path.name)


def _is_real_directory(path: Path) -> bool:
    return path.is_dir(follow_symlinks=False)
