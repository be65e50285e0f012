"""Quantum key expansion. The names in `__all__` are the public API; the rest may change."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Code", "InputError", "Result", "decode", "key_length", "load_code", "run_protocol"]

if TYPE_CHECKING:
    from qke.api import Code, InputError, Result, decode, key_length, load_code, run_protocol
else:
    # On first use, because every command imports this package and most need none of it.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'qke' has no attribute {name!r}")
        import_module("qke.common.posix").require_posix()
        return getattr(import_module("qke.api"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
