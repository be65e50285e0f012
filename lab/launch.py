"""Starting a service as a process. This module is light, so that a command can use it at once."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence

# A service with only this flag loads its modules, then reads its real flags from standard input.
STANDBY = "--standby"
_standing_by: dict[str, subprocess.Popen[bytes]] = {}


@contextlib.contextmanager
def standing_by(*roles: str) -> Iterator[None]:
    """Let these services load while the caller makes their link. `launch` then takes them over."""
    try:
        for role in roles:
            _standing_by[role] = _spawn(role, [STANDBY])
        yield
    finally:
        while _standing_by:
            with _standing_by.popitem()[1] as unused:
                unused.kill()


def launch(role: str, flags: Sequence[str]) -> subprocess.Popen[bytes]:
    """The process has three pipes, and ends when the first is closed."""
    flags = ["--supervised", "--log-format=json", *flags]
    process = _standing_by.pop(role, None)
    if process is None:
        return _spawn(role, flags)
    assert process.stdin
    # If it has died, its standard error says why.
    with contextlib.suppress(BrokenPipeError):
        process.stdin.write(f"{json.dumps(flags)}\n".encode())
    return process


def _spawn(role: str, flags: Sequence[str]) -> subprocess.Popen[bytes]:
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("QKE_") or name == "QKE_CACHE_DIR"
    }
    return subprocess.Popen(
        # -P keeps the user's own modules, in the current folder, from shadowing a library's.
        [sys.executable, "-P", "-m", "qke", role, *flags],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=environment,
        start_new_session=True,  # Ctrl-C reaches the caller alone, which stops them
    )
