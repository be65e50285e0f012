"""Every error that qke raises on purpose. No message may hold key, raw bits or κ.

QkeError                 the command fails (exit status 1)
├── InputError           a user's argument, config or file is wrong (exit status 2)
├── StoreError           the key store cannot safely be used
├── NoKey                an application cannot have key just now
├── KeysNotFound         it asks for a key that does not wait here
├── Unauthorised         it may not ask for that
└── PeerError            the other end broke the protocol; ends the connection, not the service
"""


class QkeError(Exception):
    """A failure whose message is one line that names the cause and, if any, the remedy."""

    exit_status = 1


class InputError(QkeError, ValueError):
    """An argument, a config or a file is wrong."""

    exit_status = 2


class StoreError(QkeError):
    """The key store is damaged, stale, foreign, locked or full."""


class NoKey(QkeError):
    """Key cannot be had just now."""


class KeysNotFound(QkeError):
    """A key was never drawn, has been collected, or has expired."""


class Unauthorised(QkeError):
    """The caller is no known application, or a key waits for another."""


class PeerError(QkeError):
    """The other end sent something that the protocol does not allow."""
