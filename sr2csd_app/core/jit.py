"""The one way in which kernels are compiled, and kept on disk.

Numba's own cache does not suit containers and clusters. It is not read from a read-only folder, it belongs to
one model of CPU, it misses changes to the kernels that a kernel calls, and jobs that fill it at the same time
can mix up its numbered files. Here each compiled kernel is one file, named after all that it depends on.
"""

import hashlib
import logging
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from .environment import kernel_folders

Function = TypeVar("Function", bound=Callable[..., Any])

KERNELS: dict[Any, "_Cache"] = {}
"""Every kernel that has been imported, with its cache."""

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_FASTMATH = ("arcp", "contract", "nsz", "reassoc")
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_X86_64_V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse3 sse4.1 sse4.2 ssse3 xsave"

log = logging.getLogger(__name__)


@cache
def cpu_family() -> str:
    """LLVM's name for the widest family of CPUs that has this one's vector instructions, AVX-512 aside."""
    if platform.machine() != "x86_64":
        return "generic"
    features = llvmlite.binding.get_host_cpu_features()
    return "x86-64-v3" if all(features.get(name) for name in _X86_64_V3.split()) else "x86-64"


def _digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:24]


class _Cache(NullCache):
    """The compiled forms of one kernel. Whatever goes wrong with their files costs only a compilation."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._source = hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()

    def _globals(self) -> list[Any]:
        return [self._function.__globals__.get(name) for name in self._function.__code__.co_names]

    def needs(self) -> Iterator["_Cache"]:
        """This cache, then those of the kernels that are compiled into its kernel."""
        yield self
        for value in self._globals():
            if callable(value) and KERNELS.get(value, self) is not self:
                yield from KERNELS[value].needs()

    def _contents(self) -> list[Any]:
        constants = (
            v for v in self._globals() if isinstance(v, int | float | tuple | np.generic | np.ndarray)
        )
        return [self._source, *(v.tolist() if isinstance(v, np.ndarray) else v for v in constants)]

    def _name(self, signature: Any, target: tuple[str, ...]) -> str:
        tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        options = _OPTIONS, _FASTMATH, numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
        contents = [one._contents() for one in self.needs()]
        digest = _digest(self._function.__module__, contents, signature, target, tools, options)
        return f"{self._function.__name__}-{digest}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The kernel as compiled for this very CPU, or else for its family."""
        context.refresh()
        own = context.codegen().magic_tuple()
        names = [self._name(signature, target) for target in (own, (own[0], cpu_family(), ""))]
        for path in (folder / name for folder in kernel_folders() for name in names):
            try:
                return CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
            except FileNotFoundError:
                continue
            except Exception as error:  # A damaged pickle can raise anything.
                log.debug("cannot load %s: %r", path, error)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = next(kernel_folders(writable=True), None)
        if folder is None or compiled.library.has_dynamic_globals:  # Those are addresses in this process.
            return
        draft = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(serialize.dumps(compiled._reduce()))
            os.replace(draft, folder / self._name(signature, compiled.codegen.magic_tuple()))
        except OSError as error:
            log.debug("cannot keep a kernel in %s: %r", folder, error)
            with suppress(OSError):
                draft.unlink()


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, without the GIL, and keep the result on disk if possible."""
    dispatcher: Any = numba.njit(fastmath=set(_FASTMATH), **_OPTIONS)(function)
    dispatcher._cache = KERNELS[dispatcher] = _Cache(function)
    return cast(Function, dispatcher)
