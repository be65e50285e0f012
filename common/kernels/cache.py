"""The cache folder. It only saves time: what is missing, damaged or out of date is made again."""

import contextlib
import hashlib
import os
import stat
import tempfile
from dataclasses import dataclass
from pathlib import Path

# Of one name. Several, so that installs of different versions can share the folder.
_VERSIONS_KEPT = 6
_CHECKSUM_BYTES = 32


def cache_folder() -> Path | None:
    """None for a user who has no home and names no folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "qke"
    try:
        return Path(os.environ.get("QKE_CACHE_DIR") or default).expanduser()
    except RuntimeError:
        return None


@dataclass(frozen=True)
class Entry:
    """One file. `version` must cover everything that its content depends on, besides `name`."""

    kind: str
    name: str
    version: str

    def read(self) -> bytes | None:
        if (path := self._path()) is None:
            return None
        try:
            with path.open("rb") as file:
                if not _is_trusted(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        if checksum != self._checksum(content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # so that the versions in use are the ones kept
        return content

    def write(self, content: bytes) -> None:
        if (path := self._path()) is None:
            return
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Two services may make the same entry at once, so each writes apart and renames.
            with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
                draft = Path(scratch) / path.name
                draft.write_bytes(self._checksum(content) + content)
                draft.chmod(0o644)
                draft.replace(path)
            versions = [each for each in path.parent.iterdir() if each.stem == self.name]
            for unused in sorted(versions, key=os.path.getmtime)[:-_VERSIONS_KEPT]:
                unused.unlink()

    def _path(self) -> Path | None:
        folder, suffix = cache_folder(), hashlib.sha256(self.version.encode()).hexdigest()[:16]
        return folder and folder / self.kind / f"{self.name}.{suffix}"

    def _checksum(self, content: bytes) -> bytes:
        checksum = hashlib.sha256(repr(self).encode())
        checksum.update(content)
        return checksum.digest()


def _is_trusted(file: os.stat_result) -> bool:
    """An entry may be machine code, so one that another user could have written is not run."""
    return file.st_uid in (0, os.geteuid()) and not file.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
