"""Built codes on disk. The cache only saves time: what is missing or damaged is built again."""

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]


def cache_folder() -> Path:
    if chosen := os.environ.get("QKE_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "qke"


def cached(key: str, build: Callable[[], Arrays]) -> Arrays:
    path = cache_folder() / f"{key}.npz"
    # Damage can surface as almost any exception. Loading alone may stop short of a checksum.
    with contextlib.suppress(Exception), np.load(path) as archive:
        if archive.zip.testzip() is None and archive["key"] == key:
            return {name: archive[name] for name in archive["names"].tolist()}
    arrays = build()
    with contextlib.suppress(OSError):
        _save(path, arrays | {"key": np.array(key), "names": np.array(list(arrays))})
    return arrays


def _save(path: Path, arrays: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Two services may build the same code at once, so each writes apart and renames.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        np.savez(draft, **arrays)
        draft.replace(path)
