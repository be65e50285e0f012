"""What neighbouring nodes say to each other: one MessagePack map a frame."""

from typing import Annotated, Literal

import msgpack
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from qke.common.delivery.requests import MAX_KEY_SIZE, MAX_KEYS_A_REQUEST
from qke.common.errors import PeerError
from qke.common.protocol.wire import unpack
from qke.node.network import MAX_SITES, SaeId, SiteName

VERSION = 1
# The largest request's keys take half of this.
MAX_FRAME = 1 << 21
# The most keys of a link that one hop may be paid with.
MAX_LINK_KEYS = 4096

# Why a link cannot carry a hop, in words that follow "the link paris-lyon".
FAULTS = {
    "unknown": "has not been heard of",
    "low": "holds too little key",
    "small": "could not carry so large a request even with a full pool",
    "refusing": "refuses to give key",
    "silent": "has a key service that gives no proper answer",
    "cut": "joins nodes that are out of touch",
    "late": "led to no answer in time",
    "bad_tag": "carried a message whose tag failed",
    "no_epsilon": "does not require an ε",
    "unlisted": "leads to a node whose network file differs",
    "full": "leads to a node that cannot keep more of this pair's key",
}
Fault = Literal[
    "unknown",
    "low",
    "small",
    "refusing",
    "silent",
    "cut",
    "late",
    "bad_tag",
    "no_epsilon",
    "unlisted",
    "full",
]
Count = Annotated[int, Field(ge=0, lt=1 << 62)]
Block = Annotated[bytes, Field(min_length=16, max_length=16)]


class _Fields(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)


class Hello(_Fields):
    type: Literal["hello"] = "hello"
    nonce: Block


class LinkState(_Fields):
    """What a node can draw from its link to one neighbour."""

    neighbour: SiteName
    bits: Count
    capacity_bits: Count
    fault: Fault | None


class Advert(_Fields):
    """A node's links. Every node passes on the newest advert of each site."""

    type: Literal["advert"] = "advert"
    site: SiteName
    serial: Count
    links: list[LinkState]


class Parcel(_Fields):
    """One request's keys, without their bits. It is the same on each hop."""

    path: Annotated[list[SiteName], Field(min_length=1, max_length=MAX_SITES)]
    master: SaeId
    slave: SaeId
    key_ids: Annotated[list[Block], Field(min_length=1, max_length=MAX_KEYS_A_REQUEST)]
    size: Annotated[int, Field(gt=0, le=MAX_KEY_SIZE, multiple_of=8)]
    has_epsilon: bool

    @property
    def bits(self) -> int:
        return self.size * len(self.key_ids)


class Hop(_Fields):
    type: Literal["hop"] = "hop"
    number: Count
    parcel: Parcel
    link_key_ids: Annotated[
        list[Annotated[str, Field(max_length=64)]], Field(min_length=1, max_length=MAX_LINK_KEYS)
    ]
    ciphertext: bytes
    # How long the receiver has to answer.
    milliseconds: Annotated[int, Field(ge=0, le=1_000_000)]
    tag: Block


class Confirmation(_Fields):
    """The far end has the hop's keys on disk."""

    type: Literal["confirmation"] = "confirmation"
    number: Count
    tag: Block


class Refusal(_Fields):
    """It has no tag: its sender may lack the link's key, and a forged one does no more than a cut.

    `link` counts the path's links from 0.
    """

    type: Literal["refusal"] = "refusal"
    number: Count
    link: Count
    fault: Fault


Message = Hello | Advert | Hop | Confirmation | Refusal
_MESSAGE: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="type")])


def encode(message: Message) -> bytes:
    frame: bytes = msgpack.packb({"version": VERSION, **message.model_dump()})
    return frame


def decode(frame: bytes | str) -> Message:
    if not isinstance(frame, bytes):
        raise PeerError("a text frame, where a binary one is required")
    fields = unpack(frame)
    if fields.pop("version", None) != VERSION:
        raise PeerError(f"its messages are not of version {VERSION}; run one release at all nodes")
    try:
        return _MESSAGE.validate_python(fields)
    except ValidationError as error:
        field = ".".join(map(str, error.errors()[0]["loc"]))
        raise PeerError(f"a message with a bad {field[:60] or 'type'!r}") from None
