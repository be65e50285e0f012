"""A digest of the source that a module is made from, for naming what is cached."""

import functools
import hashlib
import re
import sys
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
# Parsing whole files would slow every start. A test holds this to a real import graph.
_IMPORT = re.compile(
    r"^\s*(?:from|import) qke\.([\w.]+)(?: import (\([^)]*\)|.*))?", flags=re.MULTILINE
)


def source_digest(module: str) -> str | None:
    """Covers the module's file and all that it imports of qke. None if a file cannot be read."""
    try:
        digests = sorted(_read(file)[0] for file in source_files(module))
    except OSError:
        return None
    return hashlib.sha256(b"".join(digests)).hexdigest()


def source_files(module: str) -> set[Path]:
    """A module with no file, as in a notebook, raises OSError."""
    pending = [Path(getattr(sys.modules.get(module), "__file__", None) or "")]
    found = set(pending)
    while pending:
        imported = _read(pending.pop())[1] - found
        found |= imported
        pending += imported
    return found


def _read(file: Path) -> tuple[bytes, frozenset[Path]]:
    status = file.stat()
    return _scan(file, status.st_mtime_ns, status.st_size)


@functools.cache
def _scan(file: Path, _modified: int, _size: int) -> tuple[bytes, frozenset[Path]]:
    """The file's digest and imports. A module that is edited and reloaded is read again."""
    source = file.read_bytes()
    imported: set[Path] = set()
    for module, names in _IMPORT.findall(source.decode(errors="replace")):
        place = _PACKAGE.joinpath(*module.split("."))
        if place.is_dir():
            imported.update(place / f"{name}.py" for name in re.findall(r"\w+", names))
        else:
            imported.add(place.with_suffix(".py"))
    return hashlib.sha256(source).digest(), frozenset(filter(Path.is_file, imported))
