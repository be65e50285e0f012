"""Built codes on disk."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qke.common.kernels.cache import Entry

Arrays = dict[str, NDArray[Any]]


def cached(name: str, source: str | None, build: Callable[[], Arrays]) -> Arrays:
    """`source` is the `source_digest` of the module that builds the arrays."""
    if source is None:
        return build()
    entry = Entry("codes", name, source)
    if content := entry.read():
        with np.load(io.BytesIO(content)) as archive:
            return dict(archive)
    arrays, buffer = build(), io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    entry.write(buffer.getvalue())
    return arrays
