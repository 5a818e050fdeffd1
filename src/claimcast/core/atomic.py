"""Atomic file writes that keep the target's permissions.

`tempfile` is not used. On Windows it treats an access error as a name collision and retries almost without
limit, and files moved out of its directories keep their owner-only permissions.
"""

import errno
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from claimcast.core.errors import InputError
from claimcast.core.sources import PathLike

if sys.platform != "win32":
    import fcntl

_NO_SPACE_ERRNOS = {errno.ENOSPC, errno.EFBIG, errno.EDQUOT}
_TEMPORARY_NAME = re.compile(r"\.partial-[0-9a-f]{12}\.tmp")
_ACL_ATTRIBUTE = "system.posix_acl_access"


def write_atomically(path: PathLike, *chunks: bytes | memoryview) -> None:
    """Replace `path` in one step. The caller must have passed it to `overwrite.check_replaceable`."""
    target = Path(path).expanduser().resolve()
    with translate_write_errors(path), ensure_directory(target.parent), ExitStack() as stack:
        remove_orphaned_files(target.parent)
        temporary_path = target.with_name(f".partial-{secrets.token_hex(6)}.tmp")
        stack.callback(temporary_path.unlink, missing_ok=True)
        with lock_path(target.parent, shared=True):
            create_file(temporary_path, *chunks, permissions_from=target)
            temporary_path.replace(target)


def create_file(path: Path, *chunks: bytes | memoryview, permissions_from: Path) -> None:
    """Write and sync a new file that is never more readable than `permissions_from`, if that exists."""
    has_template = permissions_from.is_file()
    initial_mode = permissions_from.stat().st_mode & 0o600 if has_template else 0o666
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, initial_mode)) as file:
        if has_template:
            _copy_permissions(permissions_from, path)
        file.writelines(chunks)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def lock_path(path: Path, *, shared: bool = False, blocking: bool = False) -> Iterator[bool]:
    """Yield whether an advisory lock was acquired. The system releases it if the process is killed."""
    with ExitStack() as stack:
        is_locked = False
        if sys.platform != "win32":
            with suppress(OSError):  # another process holds it, or the file system has no locks
                descriptor = os.open(path, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                operation = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
                fcntl.flock(descriptor, operation if blocking else operation | fcntl.LOCK_NB)
                is_locked = True
        yield is_locked


def try_writing(directory: Path) -> None:
    """Raise an OSError unless a file can be created in `directory`. Windows has no other reliable test."""
    probe = directory / f".partial-{secrets.token_hex(6)}.tmp"
    probe.touch(exist_ok=False)
    probe.unlink(missing_ok=True)


def check_writable(path: PathLike, *, is_directory: bool = False) -> None:
    """Raise if the file or directory cannot be written. Nothing is left on disk."""
    with translate_write_errors(path):
        target = Path(path).expanduser().resolve()
        directory = target if is_directory else target.parent
        ancestor = next(item for item in (directory, *directory.parents) if item.exists() or not item.name)
        if not ancestor.is_dir():
            raise InputError(
                f"Cannot write {path}: {ancestor.name or ancestor} is not a directory. Choose another path."
            )
        try_writing(ancestor)
        if not is_directory and target.exists():
            if not target.is_file():
                raise InputError(f"Cannot write {path}: it is not a regular file. Choose another path.")
            target.open("r+b").close()  # fails if it is read-only, or if Excel has it open


@contextmanager
def translate_write_errors(path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        hint = "Free some disk space" if error.errno in _NO_SPACE_ERRNOS else "Close it if it is open"
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. {hint}, or choose another path."
        ) from error


@contextmanager
def ensure_directory(directory: Path) -> Iterator[None]:
    """Create `directory` and its missing parents, and remove those again if the block raises."""
    missing_directories = [item for item in (directory, *directory.parents) if not item.exists()]
    try:
        directory.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for item in missing_directories:
            with suppress(OSError):
                item.rmdir()
        raise


def _copy_permissions(source: Path, destination: Path) -> None:
    status = source.stat()
    mode = stat.S_IMODE(status.st_mode)
    if sys.platform != "win32" and destination.stat().st_gid != status.st_gid:
        try:
            os.chown(destination, -1, status.st_gid)
        except OSError:  # a different group must not gain the access of the original group
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if sys.platform == "linux":
        with suppress(OSError):  # the source has no access control list
            os.setxattr(destination, _ACL_ATTRIBUTE, os.getxattr(source, _ACL_ATTRIBUTE))
    with suppress(PermissionError):  # FAT and some network file systems have no modes
        destination.chmod(mode)


def remove_orphaned_files(directory: Path) -> None:
    """Remove the temporary files of killed processes. Each live writer holds a shared lock on `directory`."""
    with suppress(OSError):
        paths = [path for path in directory.glob(".partial-*") if _TEMPORARY_NAME.fullmatch(path.name)]
        if paths:
            with lock_path(directory) as is_locked:
                for path in paths if is_locked else ():
                    path.unlink()
