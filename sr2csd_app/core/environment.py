"""What the process needs before the numerical libraries load: serial BLAS, and places for caches."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from .errors import InputError

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_INSTALLED_KERNELS = Path(__file__).parents[1] / "__pycache__" / "kernels"
_TEMPORARY = ("/tmp", "/var/tmp", "/dev/shm")  # Only the last is writable under `docker run --read-only`.


def can_write(folder: Path) -> bool:
    """Whether a file can be made in `folder`, or in its nearest parent that exists. Nothing is left there."""
    try:
        existing = next(path for path in (folder, *folder.parents) if path.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError:
        return False
    return True


def _home_cache() -> Path | None:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return folder / "sr2csd-app" if folder.is_absolute() and can_write(folder) else None


def _temporary_cache() -> Path | None:
    """A lasting folder among the temporary files. Kernels are code, so nobody else may have a hand in it."""
    for parent in filter(None, [os.environ.get("TMPDIR"), *_TEMPORARY]):
        folder = Path(parent).absolute() / f"sr2csd-app-{os.getuid()}"
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            found = folder.lstat()
            private = (
                stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022
            )
            if private and can_write(folder):
                return folder
    return None


def kernel_folders(writable: bool = False) -> Iterator[Path]:
    """Where compiled kernels are looked for, in order, or only those places that can take new ones."""
    chosen = [Path(name) / "kernels" for name in [os.environ.get("NUMBA_CACHE_DIR")] if name]
    folders = [*chosen, _INSTALLED_KERNELS]
    yield from filter(can_write, folders) if writable else folders
    if not any(map(can_write, folders)) and (cache := _home_cache() or _temporary_cache()):
        yield cache / "kernels"


def _places_without_a_home(work_dir: Path | None) -> dict[str, str]:
    """Variables that lead the libraries to a writable folder."""
    home = os.path.expanduser("~")
    has_home = os.path.isabs(home) and os.access(home, os.X_OK)
    if has_home and _home_cache():
        return {}
    folder = work_dir or _home_cache() or _temporary_cache()
    if folder is None:
        raise InputError("neither the home folder nor a temporary folder is writable; name one with TMPDIR")
    places = {"MPLCONFIGDIR": folder / "matplotlib"}
    if not can_write(_INSTALLED_KERNELS):
        places["NUMBA_CACHE_DIR"] = folder
    values = {name: str(place) for name, place in places.items() if not os.environ.get(name)}
    return values if has_home else values | {"HOME": str(folder)}  # pybids cannot be imported without one.


def serial_blas() -> AbstractContextManager[None]:
    """Enter this before NumPy is imported: the app's own threads each call BLAS."""
    return _variables(dict.fromkeys(_THREAD_VARIABLES, "1"))


@contextmanager
def prepared(work_dir: Path | None) -> Iterator[None]:
    """Set the environment for this process and its workers. Caches without a home go to `work_dir`."""
    with serial_blas(), _variables(_places_without_a_home(work_dir)):
        yield


@contextmanager
def _variables(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(before)
