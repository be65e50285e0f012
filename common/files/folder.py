"""A folder that fills with recordings: which files are finished, and what became of each.

The files stay where they are. A journal beside the key store has a line for each that is done with.
"""

import fcntl
import hashlib
import json
import os
import re
import signal
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from qke.common.errors import StoreError
from qke.common.files.text import file_error

JOURNAL_VERSION = 1
JOURNAL_NAME = "recordings.jsonl"
# A file that has not changed for so long, and that nobody is writing, is finished.
QUIET_SECONDS = 2.0
_NOT_A_RECORDING = re.compile(
    r"^[.~#]|(?:~|\.(?:tmp|temp|part|partial|filepart|crdownload|swp|lock|toml|md|log))$", re.I
)
_SUFFIXES = re.compile(r"(?:\.(?:csv|tsv|txt|dat|npy|bin|gz|xz|bz2))+$")
_PARTY = re.compile(r"[-_. ]?(?:alice|bob)(?![a-z])")


@dataclass(frozen=True)
class File:
    """Files with one `run` are partners. `version` changes when the file does."""

    path: Path
    run: str
    version: str


def run_of(name: str) -> str:
    """The name without its format or its party: run7 for both run7.alice.csv and bob_run7.npy."""
    bare = _PARTY.sub("", _SUFFIXES.sub("", name.lower())).strip("-_. ")
    return "".join(filter(str.isprintable, bare))


class Folder:
    def __init__(self, path: Path, journal: Path) -> None:
        try:
            os.listdir(path)  # noqa: PTH208
        except OSError as error:
            raise file_error(path, f"cannot list the folder ({error.strerror})") from None
        self.path, self._journal = path, journal
        self._first_seen: dict[str, float] = {}
        self._used: set[str] = set()
        self.used_partners: set[str] = set()  # the versions of the other party's files
        self._read_journal()

    def finished(self, now: float) -> list[File]:
        """Those not yet used, the oldest first."""
        found, first_seen = [], {}
        # A folder that is gone for now, such as an unmounted share, holds nothing.
        with suppress(OSError):
            for entry in os.scandir(self.path):
                with suppress(OSError):
                    if _NOT_A_RECORDING.search(entry.name) or not entry.is_file():
                        continue
                    status = entry.stat()
                    facts = os.fsencode(f"{entry.name}/{status.st_size}/{status.st_mtime_ns}")
                    if (version := hashlib.sha256(facts).hexdigest()[:16]) in self._used:
                        continue
                    first_seen[version] = since = self._first_seen.get(version, now)
                    if now - since >= QUIET_SECONDS and not _is_being_written(entry.path):
                        found.append((status.st_mtime_ns, entry.name, version))
        self._first_seen = first_seen
        return [File(self.path / name, run_of(name), version) for _, name, version in sorted(found)]

    def note(self, file: File, partner: str | None, reason: str | None) -> None:
        """The file is used, or with a `reason` set aside. Only the first holds after a restart."""
        entry = {
            "version": JOURNAL_VERSION,
            "time": round(time.time()),
            "file": file.path.name,
            "state": "used" if reason is None else "set aside",
            "reason": reason,
            "file_version": file.version,
            "partner_version": partner,
        }
        try:
            descriptor = os.open(self._journal, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
            with os.fdopen(descriptor, "ab") as journal:
                size = os.fstat(descriptor).st_size
                is_torn = size > 0 and os.pread(descriptor, 1, size - 1) != b"\n"
                journal.write(b"\n" * is_torn + json.dumps(entry).encode() + b"\n")
                journal.flush()
                os.fsync(descriptor)
        except OSError as error:
            raise StoreError(f"cannot write {self._journal} ({error.strerror})") from None
        self._remember(entry)

    def _read_journal(self) -> None:
        with suppress(FileNotFoundError), self._journal.open("rb") as journal:
            for line in journal:
                # A crash may tear a line. The store still keeps that file from being used twice.
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    if entry["version"] != JOURNAL_VERSION:
                        raise StoreError(f"a newer qke wrote {self._journal}; upgrade qke")
                    self._remember(entry)

    def _remember(self, entry: dict[str, object]) -> None:
        if entry["state"] == "used":
            self._used.add(str(entry["file_version"]))
            self.used_partners.add(str(entry["partner_version"]))


def _is_being_written(path: str) -> bool:
    """Linux refuses a read lease on a file that is open for writing. Only its owner may ask."""
    if not hasattr(fcntl, "F_SETLEASE"):
        return False
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            # A writer that comes during the lease sends this signal, and the usual one would kill.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
