"""The operating systems that qke runs on."""

from qke.common.errors import QkeError


def require_posix() -> None:
    """The key store's lock and the services' signals are POSIX's."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        raise QkeError("qke needs Linux or macOS; on Windows, use WSL 2 or Docker") from None
