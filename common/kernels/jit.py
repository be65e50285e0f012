"""How kernels are compiled and cached, and what the CPU that they are compiled for can do."""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from qke.common.kernels.cache import Entry
from qke.common.kernels.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL so that the event loop runs on."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    # Read now, as an upgrade may replace the files before the first call.
    source = source_digest(function.__module__)
    # The source does not show what a closure holds.
    if source and not function.__closure__:
        dispatcher._cache = _KernelCache(function, source)
    return cast(Function, dispatcher)


def cpu_has(feature: str) -> bool:
    """Whether the target has an LLVM feature. NUMBA_CPU_NAME=generic turns them all off."""
    _triple, name, features = _target()
    # On a Mac, LLVM names the CPU and may list no features. All of Apple's have AES and PMULL.
    if name.startswith("apple-") and not features:
        features = "+aes"
    return f"+{feature}" in features.split(",")


def _target() -> tuple[str, str, str]:
    target: tuple[str, str, str] = cpu_target.target_context.codegen().magic_tuple()
    return target


class _KernelCache(NullCache):  # type: ignore[misc]
    """Numba's own needs a writable folder, fails on damage, and watches only the defining file."""

    def __init__(self, function: Callable[..., Any], source: str) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._source = source

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (content := self._entry(signature).read()) is None:
            return None
        # Compiled code needs only the runtime. Loading all of the compiler takes most of a second.
        rtsys.initialize(context)
        with contextlib.suppress(Exception):
            return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Dynamic globals are addresses in this process.
        if not compiled.library.has_dynamic_globals:
            self._entry(signature).write(serialize.dumps(compiled._reduce()))

    def _entry(self, signature: Any) -> Entry:
        tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        switches = sorted(item for item in os.environ.items() if _shapes_code(item[0]))
        variant = hashlib.sha256(repr((signature, _target())).encode()).hexdigest()[:8]
        version = repr((self._source, signature, _target(), tools, switches))
        return Entry("kernels", f"{self._name}-{variant}", version)


def _shapes_code(variable: str) -> bool:
    return variable.startswith("NUMBA_") and variable != "NUMBA_CACHE_DIR"
