"""Locks by which jobs share an output folder, and which leave no file behind.

A lock is `flock` on a file in `.locks`, so it ends with its process, however that ends. The holder removes
the file before it lets go. Another job may have opened it already, so whoever gets a lock first checks
that its file is still the valid one. The `filelock` package leaves its `flock` files in place.
"""

import errno
import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_FOLDER = ".locks"
_POLL_S = 0.05
_SILENT_WAIT_S = 2
"""Jobs that start together wait briefly for each other, which is not worth a message."""

_TRY_AGAIN = (errno.EAGAIN, errno.EACCES, errno.ENOENT, errno.ESTALE)
"""The lock is held, or its file has just been removed."""

log = logging.getLogger(__name__)


def _try_lock(path: Path) -> int | None:
    """The descriptor that holds the lock, or None if it is not free."""
    try:
        with suppress(FileExistsError):  # `exist_ok` fails if another job removes the folder meanwhile.
            path.parent.mkdir(parents=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        is_broken_link = path.is_symlink() or path.parent.is_symlink() or not path.parent.parent.is_dir()
        if error.errno in (errno.ENOENT, errno.ESTALE) and not is_broken_link:
            return None
        raise
    with ExitStack() as unless_held:
        unless_held.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(descriptor), path.stat()):
                return None
        except OSError as error:
            if error.errno in _TRY_AGAIN:
                return None
            raise
        unless_held.pop_all()
    return descriptor


def _release(path: Path, descriptor: int) -> None:
    with suppress(OSError):  # A file that stays does no harm.
        path.unlink()
    try:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # A forked process may hold a copy of the descriptor.
    finally:
        os.close(descriptor)


def _wait_for(path: Path) -> int:
    speak_at = time.monotonic() + _SILENT_WAIT_S
    while (descriptor := _try_lock(path)) is None:
        if time.monotonic() > speak_at:
            log.info("%s: waiting for another job that is working on it", path.stem)
            speak_at = float("inf")
        time.sleep(_POLL_S)
    return descriptor


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def locked(output_dir: Path, name: str) -> Iterator[None]:
    """Wait for and hold the lock `name` of an output folder."""
    path = output_dir / _FOLDER / f"{name}.lock"
    with ExitStack() as held:
        held.callback(_remove_if_empty, path.parent)
        try:
            held.callback(_release, path, _wait_for(path))
        except OSError as error:
            if error.errno != errno.ENOSYS:
                raise
            from filelock import SoftFileLock

            # Without `flock`, as on some Lustre mounts, the lock is the existence of a file.
            path.unlink(missing_ok=True)
            held.enter_context(SoftFileLock(output_dir / f".{name}.lock"))
        yield


def discard_idle_locks(output_dir: Path) -> None:
    """Remove the files of locks that no job holds. Killed jobs leave them, and version 0.1.0 did."""
    with suppress(FileNotFoundError):
        for path in list((output_dir / _FOLDER).glob("*.lock")):
            with suppress(OSError):  # It may be another user's.
                if (descriptor := _try_lock(path)) is not None:
                    _release(path, descriptor)
    _remove_if_empty(output_dir / _FOLDER)
