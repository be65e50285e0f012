"""Messages to and from binary frames: one MessagePack map with a version and a type."""

import hmac
from dataclasses import dataclass
from typing import Any, TypeVar

import msgpack
from pydantic import ValidationError

from qke.common.bits import Bits, bytes_for
from qke.common.errors import PeerError
from qke.common.limits import MAX_LIST
from qke.common.protocol.messages import KINDS, Calibrated, Message, Sealed
from qke.common.protocol.messages import NAMES as NAMES

VERSION = 3
_MAX_CONTAINERS = 4096
# Lists this short cannot claim a megabyte, however they nest.
_SHORT_LIST = 64

SealedMessage = TypeVar("SealedMessage", bound=Message)


@dataclass(frozen=True, repr=False)
class Packet:
    """A message with the exact bytes that it came in, which the transcript needs."""

    message: Message
    frame: bytes


class OtherVersion(PeerError):
    def __init__(self, version: object) -> None:
        theirs = f"version {version}" if type(version) is int else "no version"
        super().__init__(
            f"the peer speaks {theirs} of the wire protocol, and this service version {VERSION}; "
            "run one release on all sides"
        )
        # A later version names both from any frame of ours. Version 1 logs nothing of a frame but
        # the name of a field that it does not know.
        notice = f"peer has wire version {VERSION}, you version 1: run one release"
        fields = {"version": 1 if version == 1 else VERSION, "type": "calibrated", "round": 0}
        self.reply: bytes = msgpack.packb(fields | {notice: None})


def encode(message: Message) -> bytes:
    return _pack(message)


def _pack(message: Message, **changes: object) -> bytes:
    fields = {"version": VERSION, "type": NAMES[type(message)], **message.model_dump(), **changes}
    frame: bytes = msgpack.packb(fields)
    return frame


def decode(frame: bytes | str) -> Packet:
    if not isinstance(frame, bytes):
        raise PeerError("a text frame, where a binary one is required")
    fields = unpack(frame)
    version, name = fields.pop("version", None), fields.pop("type", None)
    if type(version) is not int or version != VERSION:
        raise OtherVersion(version)
    if not isinstance(name, str) or name not in KINDS:
        raise PeerError("a message of unknown type")
    try:
        return Packet(KINDS[name].model_validate(fields), frame)
    except ValidationError as error:
        problem = error.errors()[0]
        field = ".".join(map(str, problem["loc"]))
        raise PeerError(f"a {name} message with a bad {field[:60]!r}: {problem['type']}") from None


def read_bits(data: bytes, length: int) -> Bits:
    """A peer's bit string, whose length follows from what was agreed before."""
    if len(data) != bytes_for(length) or (length % 8 and data[-1] >> length % 8):
        raise PeerError(f"a bit string that is not {length:,} bits long")
    return Bits(data, length)


def sealed(message: SealedMessage, secret: bytes, context: bytes) -> SealedMessage:
    return message.model_copy(update={"seal": _seal(message, secret, context)})


def check_seal(message: Sealed | Calibrated, secret: bytes, context: bytes) -> None:
    if not hmac.compare_digest(message.seal or b"", _seal(message, secret, context)):
        raise PeerError(f"a {NAMES[type(message)]} message that was altered or replayed")


def _seal(message: Message, secret: bytes, context: bytes) -> bytes:
    return hmac.digest(secret, context + _pack(message, seal=bytes(32)), "sha256")


def unpack(frame: bytes) -> dict[str, Any]:
    try:
        try:
            fields = _unpack_within(frame, _SHORT_LIST)
        except ValueError:
            # A list is allocated from its header, so first see that all of it is in the frame.
            walker = msgpack.Unpacker(max_buffer_size=len(frame))
            walker.feed(frame)
            walker.skip()
            fields = _unpack_within(frame, MAX_LIST)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise PeerError("a frame that is not a message") from None
    if not isinstance(fields, dict):
        raise PeerError("a frame that is not a message")
    return fields


def _unpack_within(frame: bytes, longest_list: int) -> object:
    # Nested lists could turn each byte of a frame into a Python object.
    containers = items = 0

    def count(container: Any) -> Any:
        nonlocal containers, items
        containers, items = containers + 1, items + len(container)
        if containers > _MAX_CONTAINERS or items > 2 * MAX_LIST:
            raise ValueError("too many items")
        return container

    return msgpack.unpackb(
        frame,
        list_hook=count,
        object_hook=count,
        max_array_len=longest_list,
        max_map_len=32,
        max_str_len=4096,
        max_ext_len=0,
    )
