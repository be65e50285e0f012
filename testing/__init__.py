"""Links for tests: in memory, or as running services. docs/testing.md says what is promised."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Endpoint", "MemoryLink", "Message", "RoundOutcome", "RunningLink", "RunningNetwork"]

if TYPE_CHECKING:
    from qke.testing.endpoint import Endpoint
    from qke.testing.link import RoundOutcome
    from qke.testing.memory import MemoryLink
    from qke.testing.message import Message
    from qke.testing.network import RunningNetwork
    from qke.testing.running import RunningLink
else:
    _MODULES = {
        "Endpoint": "endpoint",
        "MemoryLink": "memory",
        "Message": "message",
        "RoundOutcome": "link",
        "RunningLink": "running",
        "RunningNetwork": "network",
    }

    # On first use, because pytest imports this package for the plugin in every run.
    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'qke.testing' has no attribute {name!r}")
        import_module("qke.common.posix").require_posix()
        return getattr(import_module(f"qke.testing.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
