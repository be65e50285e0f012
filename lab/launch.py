"""Starting a service as a process. This module is light, so that a command can use it at once."""

import contextlib
import gc
import importlib
import json
import os
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn, TypeAlias

Command = Callable[[Sequence[str]], int]


class Forked:
    """A copy of this process that waits for a service's flags. It acts as a `Popen` does."""

    def __init__(self, role: str, command: Command) -> None:
        (reads, to_it), (from_it, writes), (errors, complains) = os.pipe(), os.pipe(), os.pipe()
        self.stdin = os.fdopen(to_it, "wb", 0)
        self.stdout, self.stderr = os.fdopen(from_it, "rb"), os.fdopen(errors, "rb")
        self.returncode: int | None = None
        self.pid = os.fork()
        if not self.pid:
            _become(role, command, (reads, writes, complains), [self, *_standing_by.values()])
        for theirs in (reads, writes, complains):
            os.close(theirs)

    def close_pipes(self) -> None:
        for pipe in (self.stdin, self.stdout, self.stderr):
            pipe.close()

    def wait(self) -> int:
        if self.returncode is None:
            self.returncode = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self.returncode

    def terminate(self) -> None:
        self._signal(signal.SIGTERM)

    def kill(self) -> None:
        self._signal(signal.SIGKILL)

    def __enter__(self) -> "Forked":
        return self

    def __exit__(self, *_error: object) -> None:
        self.close_pipes()
        # A thread that was waiting may just have reaped it.
        with contextlib.suppress(ChildProcessError):
            self.wait()

    def _signal(self, number: int) -> None:
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)


Process: TypeAlias = "Forked | subprocess.Popen[bytes]"
_standing_by: dict[str, Forked] = {}


@contextlib.contextmanager
def standing_by(roles: Sequence[str], command: Command) -> Iterator[None]:
    """Fork these services now, with the modules that are loaded. `launch` then takes them over.

    Only while this process has one thread, and no secret.
    """
    # Or each copy's collector would write to every page.
    gc.freeze()
    try:
        for role in roles:
            _standing_by[role] = Forked(role, command)
        yield
    finally:
        while _standing_by:
            with _standing_by.popitem()[1] as unused:
                unused.kill()


def launch(role: str, flags: Sequence[str]) -> Process:
    """The process has three pipes, and ends when the first is closed."""
    flags = ["--supervised", *flags]
    if process := _standing_by.pop(role, None):
        # If it has died, its status says so.
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(f"{json.dumps(flags)}\n".encode())
        return process
    return subprocess.Popen(
        # -P keeps the user's own modules, in the current folder, from shadowing a library's.
        [sys.executable, "-P", "-m", "qke", role, *flags],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={name: value for name, value in os.environ.items() if not _overrides_config(name)},
        start_new_session=True,  # Ctrl-C reaches the caller alone, which stops them
    )


def _overrides_config(variable: str) -> bool:
    return variable.startswith("QKE_") and variable != "QKE_CACHE_DIR"


def _prepare(role: str) -> None:
    """What a service can load before it has its flags, while the caller makes the link."""
    importlib.import_module(f"qke.{role}.service")
    # Not Bob too, or an empty cache would have both compile the same kernels.
    if role == "alice":
        from qke.common.service.warm_up import warm_up_sampling

        warm_up_sampling()


def _become(role: str, command: Command, pipes: Sequence[int], known: list[Forked]) -> NoReturn:
    """Make the copy what `launch` would have started. It must never return to the caller's code."""
    status = 1
    try:
        os.setsid()
        # The caller's ends, which must close when the caller does.
        for process in known:
            process.close_pipes()
        for standard, pipe in enumerate(pipes):
            os.dup2(pipe, standard)
        for name in list(filter(_overrides_config, os.environ)):
            del os.environ[name]
        with contextlib.suppress(OSError):
            Path("/proc/self/comm").write_text(f"qke {role}")
        _prepare(role)
        line = os.fdopen(0, "rb", closefd=False).readline()
        status = command([role, *json.loads(line)]) if line else 0
    except SystemExit as ending:
        status = ending.code if isinstance(ending.code, int) else 1
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(status)
