"""The operating systems that qke runs on."""

import contextlib

from qke.common.errors import QkeError

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def require_posix() -> None:
    """The key store's lock and the services' signals are POSIX's."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        raise QkeError("qke needs Linux or macOS; on Windows, use WSL 2 or Docker") from None


def forbid_core_files() -> None:
    """A service's memory holds key, which nothing would erase from such a file."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def keep_freed_memory() -> None:
    """Each round frees arrays that the next one needs again. glibc would hand them back to the
    system, whose fresh pages cost a tenth of a link's time. Elsewhere this does nothing."""
    import ctypes

    with contextlib.suppress(AttributeError, OSError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_MMAP_THRESHOLD, 32 << 20)
        set_option(_M_TRIM_THRESHOLD, 128 << 20)
        # What one thread frees, any other may then use.
        set_option(_M_ARENA_MAX, 1)
