"""How kernels are compiled, and what the CPU that they are compiled for can do."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import cpu_target

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL so that the event loop runs on.

    Numba notices edits to the defining file only: after changing an intrinsic or a kernel that
    another file calls, delete the cached `*.nbi` files.
    """
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def cpu_has(feature: str) -> bool:
    """Whether the target has an LLVM feature. NUMBA_CPU_NAME=generic turns them all off."""
    _triple, _name, features = cpu_target.target_context.codegen().magic_tuple()
    return f"+{feature}" in features.split(",")
