"""The `qke` command. A command's module is imported only when it runs, so --help is quick."""

import gc
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NoReturn

from qke.cli.commands import build_parser
from qke.common.errors import QkeError
from qke.common.posix import require_posix
from qke.lab.launch import standing_by

INTERRUPTED = 130


def run(argv: Sequence[str] | None = None, may_fork: bool = False) -> int:
    try:
        parser = build_parser()
        arguments = parser.parse_args(argv)
        if arguments.version:
            print(f"qke {importlib.import_module('importlib.metadata').version('qke')}")
            return 0
        if not arguments.command:
            parser.error("name a command, such as demo")
        require_posix()
        with _services_forked() if may_fork and arguments.command == "demo" else nullcontext():
            status: int = arguments.run(arguments)
        sys.stdout.flush()
        return status
    except QkeError as error:
        print(f"qke: {error}", file=sys.stderr)
        return error.exit_status
    except BrokenPipeError:
        # The reader left, as `head` does. Keep Python's own last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"qke: {place}{error.strerror or error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED


def _services_forked() -> AbstractContextManager[None]:
    """Load once what the demo's services have in common, which saves a second."""
    # macOS's own libraries do not survive a fork.
    if sys.platform != "linux":
        return nullcontext()
    # All that this makes stays, so the collector need never look at it.
    gc.disable()
    importlib.import_module("qke.cli.commands.party")
    gc.freeze()
    gc.enable()
    return standing_by(("alice", "bob", "channel"), run)


def main() -> NoReturn:
    # Nothing here uses BLAS, whose idle threads slow the start of every process.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A plugin would see every message, and looking for one takes time.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Imports make many objects and little garbage: collecting as usual slows them by a quarter.
    gc.set_threshold(50_000)
    status = run(sys.argv[1:], may_fork=True)
    # Or the interpreter's last collections walk all of numba and scipy, only to exit.
    gc.freeze()
    sys.exit(status)
