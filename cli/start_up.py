"""Ways to start a service sooner."""

import importlib.util
import json
import sys

# Importing scipy.sparse touches every attribute of numpy, and so loads these.
_UNUSED = ("f2py", "testing")


def load_and_await_flags(role: str) -> list[str]:
    """For a party that was started before its link was made."""
    defer_numpy_extras()
    for module in ("cli.commands.service", "cli.commands.party", f"{role}.service"):
        importlib.import_module(f"qke.{module}")
    if not (line := sys.stdin.buffer.readline()):
        sys.exit(0)
    return [role, *json.loads(line)]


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
