"""What a key store holds, as the protocol sees it. No I/O.

Key lies in four pools. Each is a stream of bits with the same offsets at both parties: bits before
its head are spent and erased, bits up to its tail are shared, and bits past that await a commit.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from qke.common.bits import Bits
from qke.common.limits import WINDOW
from qke.common.model import Count, Model, optional
from qke.common.security import assumptions

# "alice" and "bob" hold key for applications, by the side that is the master of a draw.
Pool = Literal["tags", "kappa", "alice", "bob"]
POOLS: tuple[Pool, ...] = ("tags", "kappa", "alice", "bob")
APPLICATION_POOLS: tuple[Literal["alice", "bob"], ...] = ("alice", "bob")
# "added" holds the users' own key until both parties are known to have it.
# The others serve withholding.py.
Area = (
    Pool | Literal["added", "withheld tags", "withheld alice", "withheld bob", "sorting", "purged"]
)
MOST_ADDED_FILES = 16
# Two Poly1305 keys: one for Alice's tag and one for Bob's.
TAG_KEY_BITS = 512

# Whether `improved` key has an ε, or else why not. See standing.py.
Standing = Literal[
    "unsettled",
    "has_epsilon",
    "upgraded",
    "mu",
    "code",
    "small_rounds",
    "kappa",
    "errors",
    "recording",
]

Hex16 = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
Fingerprints = Sequence[int] | NDArray[np.int64]


class PoolBits(Model):
    """A count of bits, or an offset, for each pool."""

    tags: Count = 0
    kappa: Count = 0
    alice: Count = 0
    bob: Count = 0

    def of(self, pool: Pool) -> int:
        count: int = getattr(self, pool)
        return count

    def total(self) -> int:
        return self.tags + self.kappa + self.alice + self.bob


class Move(Model):
    source: Literal["alice", "bob"]
    offset: Count
    bits: Count
    target: Pool


class Switch(Model):
    """`require_epsilon` goes on or off, so these bits leave the pools or come back."""

    requires_epsilon: bool
    heads: PoolBits
    bits: PoolBits


class Purge(Model):
    """These bits have no ε. They leave `tags` and `kappa`, and go last in the other pools."""

    heads: PoolBits
    bits: PoolBits


class Refill(Model):
    """What a greeting added to the preshared key: files, by their checks, and bits of the pools."""

    number: Count
    added: Annotated[list[Hex16], Field(max_length=MOST_ADDED_FILES)]
    moves: Annotated[list[Move], Field(max_length=4)]
    # These three come first, in this order.
    erased: Count | None = optional()  # all the bits that were withheld
    switch: Switch | None = None
    purge: Purge | None = optional()


class AddedFile(Model):
    check: Hex16  # equal at both parties if their files are
    start: Count
    bits: Count


class StoreSummary(Model):
    """What a party tells the other of its store. A commit is named by where its tag keys end."""

    link: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
    last_commit: Count
    pending: Annotated[list[Count], Field(max_length=WINDOW)]
    heads: PoolBits
    refill: Refill  # the latest
    added: Annotated[list[Hex16], Field(max_length=MOST_ADDED_FILES)]
    erase_withheld: bool | None = optional()


class Origin(BaseModel):
    """Where some key came from."""

    round: int
    protocol: str
    epsilon: float | None = None
    # Whether the tag keys of its round had an ε. Format 1 did not record it.
    is_authenticated: bool = False

    @property
    def has_epsilon(self) -> bool:
        """Whoever knows a round's tag keys can take Bob's place, whatever its ε says."""
        return self.protocol == "preshared" or (self.epsilon is not None and self.is_authenticated)


class Pending(BaseModel):
    """A round whose key is written down, and not yet part of the pools."""

    model_config = ConfigDict(populate_by_name=True)

    commit: int
    origin: Origin
    kappa_bits: int
    allotment: PoolBits = Field(validation_alias="shares", serialization_alias="shares")
    alice_tag: str = Field("", repr=False)  # format 1 did not keep it
    bob_tag: str = Field(repr=False)
    counts: dict[str, int]
    # Stores of format 1 may hold rounds that add their ε only when they commit.
    epsilon_is_counted: bool = False
    is_counted: bool = False  # in the totals, as an abort


class LastAbort(BaseModel):
    round: int
    reason: str
    detail: str
    time: float


class StoreState(BaseModel):
    """Everything in a store but the key itself."""

    link: str
    role: str
    secret: str = Field(repr=False)  # seals the messages outside rounds
    heads: dict[Pool, int] = dict.fromkeys(POOLS, 0)
    tails: dict[Pool, int] = dict.fromkeys(POOLS, 0)
    pending: list[Pending] = []
    last_commit: int = 0
    last_tag: str = ""
    last_round: int = 0
    last_attempt: int = 0
    last_abort: LastAbort | None = None
    totals: dict[str, int] = {}
    abort_reasons: dict[str, int] = {}
    epsilon_sum: float = 0.0
    assumptions: list[str] = []  # behind any of that ε
    first_release_rounds: int = 0  # their ε is shown under an assumption of its own
    waiting_bits: int = 0
    refill: Refill = Refill(number=0, added=[], moves=[])
    refilled_bits: int = 0  # moved out of the applications' pools
    added: list[AddedFile] = []
    # The tag keys of void rounds, less what rounds have gained since.
    wasted_tag_bits: int = Field(default=0, alias="void_debt")
    tags_counted: int | None = None  # void rounds are counted up to this offset
    requires_epsilon: bool = False  # as of the last greeting, at either party
    withheld: PoolBits = PoolBits()
    erase_withheld: bool = False  # the operator wants that of the next greeting
    standing: Standing = "upgraded"  # a new store says "unsettled"
    # At Alice: κ before this offset went into a tag whose key had no ε, so Eve may know of it.
    kappa_exposed_to: int = 0
    writes: int = 0

    @model_validator(mode="before")
    @classmethod
    def _qualify_early_epsilon(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """The first release checked less, and named no assumptions."""
        if stored.get("epsilon_sum") and "assumptions" not in stored:
            named = [*assumptions.ALWAYS, assumptions.FIRST_RELEASE]
            return stored | {"assumptions": named, "first_release_rounds": stored["last_round"]}
        return stored

    @model_validator(mode="before")
    @classmethod
    def _distrust_early_kappa(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """Earlier releases did not note which κ a void round had tagged."""
        has_tagged = stored.get("role") == "alice" and stored.get("heads", {}).get("tags")
        if has_tagged and "kappa_exposed_to" not in stored:
            return stored | {"kappa_exposed_to": stored["tails"]["kappa"]}
        return stored

    def draft(self) -> "StoreState":
        """A copy to change. The entries of its lists and tables are replaced, never edited."""
        draft = copy(self)
        fields = vars(draft)
        for name in _CONTAINERS:
            fields[name] = fields[name].copy()
        return draft

    def level(self, pool: Pool) -> int:
        return self.tails[pool] - self.heads[pool]

    def incoming(self, pool: Pool) -> int:
        return sum(pending.allotment.of(pool) for pending in self.pending)

    def pledged_kappa(self) -> int:
        return sum(pending.kappa_bits for pending in self.pending)

    def pledged_tags(self) -> int:
        """At Bob, who spends a pending round's tag keys only when its tag comes."""
        return max(0, self.pending[-1].commit - self.heads["tags"]) if self.pending else 0

    def drawn_bits(self) -> int:
        return self.heads["alice"] + self.heads["bob"] - self.refilled_bits

    def summary(self) -> StoreSummary:
        return StoreSummary(
            link=self.link,
            last_commit=self.last_commit,
            pending=[pending.commit for pending in self.pending],
            heads=PoolBits(**{str(pool): head for pool, head in self.heads.items()}),
            refill=self.refill,
            added=[file.check for file in self.added],
            erase_withheld=self.erase_withheld or None,
        )


_CONTAINERS = [
    name for name, each in StoreState.model_fields.items() if type(each.default) in (dict, list)
]


@dataclass(frozen=True)
class WaitingKey:
    """A key that the master has drawn and the slave has yet to collect."""

    key_id: bytes
    master: str
    slave: str
    key: Bits
    expires: float


def spell(key_id: bytes) -> str:
    """As `str(uuid.UUID(bytes=key_id))`, in a tenth of the time."""
    digits = key_id.hex()
    return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"


@dataclass(frozen=True)
class Selection:
    """The waiting keys that match all that is given."""

    master: str | None = None
    slave: str | None = None
    key_ids: Sequence[bytes] = ()
    expired_by: float = math.inf

    def has_pair(self, master: str, slave: str) -> bool:
        return self.master in (None, master) and self.slave in (None, slave)


class Backlog:
    """How much waits: under (master, slave), under (master,) for all its slaves, and under ()."""

    def __init__(self) -> None:
        self.keys: Counter[tuple[str, ...]] = Counter()
        self.bits: Counter[tuple[str, ...]] = Counter()

    def add(self, master: str, slave: str, keys: int, bits: int) -> None:
        for names in ((), (master,), (master, slave)):
            self.keys[names] += keys
            self.bits[names] += bits
            if not self.keys[names]:
                del self.keys[names], self.bits[names]


class WaitingKeys(Protocol):
    backlog: Backlog

    def __contains__(self, key_id: bytes) -> bool: ...

    def add(self, keys: Iterable[WaitingKey]) -> None: ...

    def find(self, key_ids: Sequence[bytes]) -> list[WaitingKey]: ...

    def select(self, selection: Selection, limit: int) -> list[WaitingKey]:
        """The first to expire come first."""

    def erase(self, keys: Iterable[WaitingKey]) -> None: ...

    def withhold(self, withholds: bool) -> None:
        """Mark all the keys that now wait, or none."""

    def is_withheld(self, key_ids: Sequence[bytes]) -> bool: ...


class Store(Protocol):
    """Durable storage. Change the state, or call a method that writes, only in a transaction."""

    @property
    def state(self) -> StoreState:
        """The state as of the last transaction."""

    def transaction(self) -> AbstractContextManager[StoreState]:
        """All or nothing, and on disk once it ends."""

    def read(self, pool: Area, offset: int, count: int) -> Bits: ...

    def origins_of(self, pool: Area, offset: int, count: int) -> list[tuple[int, Origin]]:
        """Those bits as consecutive stretches: the length of each, and where it came from."""

    def write(self, pool: Area, offset: int, bits: Bits, origin: Origin) -> None: ...

    def erase_before(self, pool: Area, offset: int) -> None: ...

    def erase_from(self, pool: Area, offset: int) -> None:
        """`offset` is where an earlier write began."""

    @property
    def waiting(self) -> WaitingKeys: ...

    def has_space_for(self, size: int) -> bool:
        """Whether the disk can take this many more bytes, and leave enough for rounds to go on."""

    def add_fingerprints(self, fingerprints: Fingerprints) -> None: ...

    def known_fingerprints(self, fingerprints: Fingerprints) -> set[int]: ...

    def add_excerpt(self, length: int, stride: int, words: bytes) -> None: ...

    def excerpts(self) -> list[tuple[int, int, bytes]]: ...
