"""What a user is told when the key store fails."""

from pathlib import Path

from qke.common.errors import StoreError
from qke.common.keys.recovery import START_OVER

HELD = "another program holds it; close that program and start again"


def damaged(path: Path, symptom: str) -> StoreError:
    return StoreError(
        f"the key store {path} is damaged ({symptom}); a backup would reuse key, so {START_OVER}"
    )


def explained(path: Path, error: Exception) -> StoreError:
    # SQLite's own text can quote a damaged row, so only its error code is passed on.
    code = getattr(error, "sqlite_errorname", None) or "unreadable text"
    if code.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        problem = f"the disk is full or failing ({code}); free some space and start again"
    elif code.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")):
        problem = "it or its folder is not writable, or the disk is full; mend that and start again"
    elif code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        problem = HELD
    else:
        return damaged(path, code)
    return StoreError(f"cannot use the key store {path}: {problem}")
