"""All that a state machine may touch, and the outputs by which it reaches the outside."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from qke.common.bits import Bits
from qke.common.keys.state import Store
from qke.common.randomness import Randomness
from qke.common.report import Reason, RoundReport

Role = Literal["alice", "bob"]


@dataclass(frozen=True, repr=False)
class ToPeer:
    frame: bytes


@dataclass(frozen=True, repr=False)
class ToChannel:
    frame: bytes


@dataclass(frozen=True)
class Ping:
    """The draws want a sign of life from the peer."""


@dataclass(frozen=True)
class Greeted:
    """The stores agree. `context` names this connection in sealed messages."""

    context: bytes


@dataclass(frozen=True)
class NewKey:
    key: Bits


@dataclass(frozen=True)
class Notice:
    """A line for the log. One with a `subject` is a problem, and is not repeated."""

    message: str
    subject: str | None = None


@dataclass(frozen=True)
class Done:
    """The rounds that were asked for have run, or the recording is used up."""

    reason: Reason | None = None  # why a recording was given up
    detail: str = ""


Output = ToPeer | ToChannel | Ping | Greeted | NewKey | Notice | RoundReport | Done
# By round: its report so far, and its key if that is unverified, and so not in the store.
InDoubt = dict[int, tuple[RoundReport, Bits | None]]


@dataclass(frozen=True)
class World:
    """All that a state machine may touch."""

    role: Role
    store: Store
    randomness: Randomness
    clock: Callable[[], float]  # seconds that never go back, for deadlines
    emit: Callable[[Output], object]
    wall_clock: Callable[[], float] = time.time  # for times that are stored
    in_doubt: InDoubt = field(default_factory=dict)  # outlives a connection

    @property
    def peer(self) -> Role:
        return "bob" if self.role == "alice" else "alice"
