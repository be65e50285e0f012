"""One hop's protection: a one-time pad, and a one-time Poly1305 tag each way.

A hop's link key is the hop's tag key, then the confirmation's, and then the pad.
"""

import hmac
from dataclasses import dataclass

import msgpack
from cryptography.hazmat.primitives.poly1305 import Poly1305

from qke.node.messages import Confirmation, Hop, Parcel

_TAG_KEY_BYTES = 32
_PAD_START = 2 * _TAG_KEY_BYTES
# What a hop costs its link beyond the keys' own bits.
TAG_KEY_BITS = 8 * _PAD_START


@dataclass(frozen=True)
class Crossing:
    """One direction of one connection. A tag holds for no other."""

    sender: str
    receiver: str
    sender_nonce: bytes
    receiver_nonce: bytes


def seal(
    crossing: Crossing,
    number: int,
    parcel: Parcel,
    keys: bytes,
    link_keys: dict[str, bytes],
    milliseconds: int,
) -> Hop:
    secret = b"".join(link_keys.values())
    if len(secret) < _PAD_START + len(keys):
        raise ValueError("the pad is shorter than the keys")
    hop = Hop(
        number=number,
        parcel=parcel,
        link_key_ids=list(link_keys),
        ciphertext=_padded(keys, secret),
        milliseconds=milliseconds,
        tag=bytes(16),
    )
    return hop.model_copy(update={"tag": _hop_tag(crossing, hop, secret)})


def unseal(crossing: Crossing, hop: Hop, link_keys: dict[str, bytes]) -> bytes | None:
    """The keys, unless the hop was altered, or made for another crossing."""
    secret = b"".join(link_keys.values())
    if len(secret) < _PAD_START + len(hop.ciphertext):
        return None
    is_true = hmac.compare_digest(hop.tag, _hop_tag(crossing, hop, secret))
    return _padded(hop.ciphertext, secret) if is_true else None


def confirmation(hop: Hop, link_keys: dict[str, bytes]) -> Confirmation:
    tag_key = b"".join(link_keys.values())[_TAG_KEY_BYTES:_PAD_START]
    return Confirmation(number=hop.number, tag=Poly1305.generate_tag(tag_key, hop.tag))


def is_confirmed(hop: Hop, answer: Confirmation, link_keys: dict[str, bytes]) -> bool:
    return hmac.compare_digest(answer.tag, confirmation(hop, link_keys).tag)


def _hop_tag(crossing: Crossing, hop: Hop, secret: bytes) -> bytes:
    covered = msgpack.packb([vars(crossing), hop.model_dump(exclude={"tag"})])
    return Poly1305.generate_tag(secret[:_TAG_KEY_BYTES], covered)


def _padded(text: bytes, secret: bytes) -> bytes:
    pad = secret[_PAD_START : _PAD_START + len(text)]
    return (int.from_bytes(text) ^ int.from_bytes(pad)).to_bytes(len(text))
