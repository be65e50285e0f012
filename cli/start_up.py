"""Ways to start a service sooner."""

import importlib.util
import sys
from contextlib import AbstractContextManager, nullcontext

from qke.lab.launch import Command, standing_by

# Importing scipy.sparse touches every attribute of numpy, and so loads these.
_UNUSED = ("f2py", "testing")


def services_forked(command: Command) -> AbstractContextManager[None]:
    """Load once what the demo's services have in common. That is most of their start."""
    # macOS's own libraries do not survive a fork.
    if sys.platform != "linux":
        return nullcontext()
    defer_numpy_extras()
    for module in ("service", "party"):
        importlib.import_module(f"qke.cli.commands.{module}")
    return standing_by(("alice", "bob", "channel"), command)


def defer_numpy_extras() -> None:
    """Each still loads on its first real use."""
    import numpy

    for part in _UNUSED:
        name = f"numpy.{part}"
        if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, part, module)
