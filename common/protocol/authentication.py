"""Wegman–Carter authentication: Poly1305 tags on the transcript and key, under one-time keys."""

from cryptography.hazmat.primitives.poly1305 import Poly1305

from qke.common.bits import Bits
from qke.common.protocol import wire
from qke.common.protocol.messages import Tag


def round_tags(keys: Bits, transcript: list[bytes], header: Tag, key: Bits) -> tuple[bytes, bytes]:
    """Alice's tag and Bob's, from the first and the second half of `keys`."""
    parts = [*transcript, wire.encode(header.model_copy(update={"tag": bytes(16)})), key.data]
    return _tag(keys.data[:32], parts), _tag(keys.data[32:], parts)


def _tag(one_time_key: bytes, parts: list[bytes]) -> bytes:
    authenticator = Poly1305(one_time_key)
    for part in parts:
        authenticator.update(len(part).to_bytes(8, "little"))
        authenticator.update(part)
    return authenticator.finalize()
