"""Alice's and Bob's state machines joined in memory. They share nothing but encoded messages."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from qke.alice.planning.planner import Planner
from qke.alice.session import AliceSession
from qke.bob.acceptance import Policy
from qke.bob.session import BobSession
from qke.common.bits import Bits
from qke.common.keys.state import Store
from qke.common.monitoring.summary import Summary
from qke.common.protocol import wire
from qke.common.protocol.world import Done, NewKey, Output, ToPeer, World
from qke.common.randomness import Randomness
from qke.common.report import RoundReport


@dataclass
class Side:
    """What one party has sent, made and concluded."""

    outbox: deque[bytes] = field(default_factory=deque, repr=False)
    keys: list[Bits] = field(default_factory=list)
    summary: Summary = field(default_factory=Summary)
    done: Done | None = None

    def take(self, output: Output) -> None:
        match output:
            case ToPeer(frame):
                self.outbox.append(frame)
            case NewKey(key):
                self.keys.append(key)
            case RoundReport():
                self.summary.add(output)
            case Done():
                self.done = self.done or output


def run_in_memory(
    planner: Planner,
    policy: Policy,
    stores: tuple[Store, Store],
    new_randomness: Callable[[], Randomness] = Randomness,
) -> tuple[Side, Side]:
    """Run on the parties' recordings until neither has more to say."""
    hers, his = Side(), Side()
    clock = time.monotonic
    alice = AliceSession(World("alice", stores[0], new_randomness(), clock, hers.take), planner)
    bob = BobSession(World("bob", stores[1], new_randomness(), clock, his.take), policy)
    while hers.outbox:
        while hers.outbox:
            bob.receive(wire.decode(hers.outbox.popleft()))
        while his.outbox:
            alice.receive(wire.decode(his.outbox.popleft()))
            alice.advance(channel_is_up=False)
    return hers, his
