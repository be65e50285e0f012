"""A message as a test sees it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import msgpack

from qke.common.errors import InputError
from qke.common.protocol import wire

_STEPS = {name: kind.step for kind, name in wire.NAMES.items()}
_WAYS = {
    ("alice", "bob"),
    ("bob", "alice"),
    ("alice", "channel"),
    ("bob", "channel"),
    ("channel", "bob"),
}
_LONGEST_LIST = 8


class Fields(dict[str, Any]):
    """It prints a bit string as its length, so that no failure report holds one."""

    def __repr__(self) -> str:
        return _shown(self)


def _shown(value: object) -> str:
    if isinstance(value, bytes):
        return f"<{len(value):,} bytes>"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_shown(each)}" for name, each in value.items()) + "}"
    if isinstance(value, list):
        is_long = len(value) > _LONGEST_LIST
        return f"<{len(value):,} items>" if is_long else f"[{', '.join(map(_shown, value))}]"
    return repr(value)


@dataclass(frozen=True, repr=False)
class Message:
    """One frame. If it is no MessagePack map with a type, its `type` is "unreadable"."""

    sender: str
    receiver: str
    frame: bytes
    time: float = 0.0  # seconds since the link was made
    round: int | None = None  # also of a message to or from the channel, which names none
    fate: str = "delivered"  # or "altered", "dropped" or "injected"

    def __post_init__(self) -> None:
        if (self.sender, self.receiver) not in _WAYS:
            raise InputError(f"no message goes from {self.sender!r} to {self.receiver!r}")
        if not isinstance(self.frame, bytes):
            raise InputError(f"a frame is bytes, not {type(self.frame).__name__}")
        if type(number := self.fields.get("round")) is int:
            object.__setattr__(self, "round", number)

    @classmethod
    def of(cls, sender: str, receiver: str, type: str, **fields: object) -> "Message":
        """A new message, for `inject`."""
        return cls(sender, receiver, _pack({"version": wire.VERSION, "type": type} | fields))

    @cached_property
    def type(self) -> str:
        return str(self._unpacked().get("type", "unreadable"))

    @cached_property
    def fields(self) -> dict[str, Any]:
        """All but the frame's version and type."""
        content = self._unpacked().items()
        return Fields({name: value for name, value in content if name not in ("version", "type")})

    @property
    def step(self) -> str:
        """The paper's step, such as "7" or "8-9", or "-" for a message that the paper lacks."""
        return _STEPS.get(self.type, "-")

    def replace(self, **fields: Any) -> "Message":
        """A copy with other values, which need not be valid. Also takes `frame` or `version`."""
        if fields.keys() == {"frame"}:
            return replace(self, frame=fields["frame"])
        content = self._unpacked() | self.fields
        for name in fields.keys() - content.keys():
            known = ", ".join(self.fields)
            raise InputError(f"a {self.type} message has no field {name!r}; it has {known}")
        return replace(self, frame=_pack(content | fields))

    def __repr__(self) -> str:
        fate = "" if self.fate == "delivered" else f" ({self.fate})"
        return f"<{self.sender} → {self.receiver}: {self.type}{fate} {self.fields!r}>"

    def _unpacked(self) -> dict[str, Any]:
        try:
            content = msgpack.unpackb(self.frame)
        except (ValueError, TypeError, msgpack.UnpackException):
            return {}
        return content if isinstance(content, dict) else {}


def _pack(content: dict[str, Any]) -> bytes:
    try:
        frame: bytes = msgpack.packb(content)
    except (TypeError, OverflowError):
        raise InputError(
            "a field takes None, a bool, a 64-bit number, text, bytes, a list or a dict"
        ) from None
    return frame


def as_edited(message: Message) -> Message:
    """With what a hook has written into `fields` in place."""
    is_edited = message.fields != replace(message).fields
    return message.replace() if is_edited else message
