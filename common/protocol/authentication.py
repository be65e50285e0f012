"""Wegman–Carter authentication: Poly1305 tags on the transcript and key, under one-time keys."""

import hmac

from cryptography.hazmat.primitives.poly1305 import Poly1305

from qke.common.bits import Bits

# With a smaller μ, noise alone could void round after round.
SAFE_MU = 16


def round_tags(keys: Bits, transcript: list[bytes], key: Bits) -> tuple[bytes, bytes]:
    """Alice's tag and Bob's, from the first and the second half of `keys`."""
    parts = [*transcript, key.data]
    return _tag(keys.data[:32], parts), _tag(keys.data[32:], parts)


def round_check(secret: str, connection: bytes, round: int, blocks: Bits) -> bytes:
    """Finds a wrong block that a small μ has let through, before it can cost tag keys."""
    message = b"qke round check" + connection + round.to_bytes(8, "little") + blocks.data
    return hmac.digest(bytes.fromhex(secret), message, "sha256")[:4]


def _tag(one_time_key: bytes, parts: list[bytes]) -> bytes:
    authenticator = Poly1305(one_time_key)
    for part in parts:
        authenticator.update(len(part).to_bytes(8, "little"))
        authenticator.update(part)
    return authenticator.finalize()
