"""A link in memory: the real state machines on one thread, sharing nothing but encoded messages."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from qke.channel.simulator import ChannelSimulator
from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.monitoring.summary import Summary
from qke.common.protocol import wire
from qke.common.protocol.messages import Measure, Prepare
from qke.common.protocol.session import Session
from qke.common.protocol.world import Done, InDoubt, NewKey, Output, ToChannel, ToPeer, World
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from qke.lab.party import OpenParty

OTHER = {"alice": "bob", "bob": "alice"}


@dataclass(frozen=True)
class Frame:
    sender: str
    receiver: str
    data: bytes = field(repr=False)


@dataclass(eq=False)
class End:
    """A party, and what it has made and concluded."""

    party: OpenParty
    randomness: Randomness = field(default_factory=Randomness)
    session: Session | None = None
    keys: list[Bits] = field(default_factory=list)
    reports: list[RoundReport] = field(default_factory=list)
    done: Done | None = None
    in_doubt: InDoubt = field(default_factory=dict)

    def summary(self) -> Summary:
        summary = Summary()
        for report in self.reports:
            summary.add(report)
        return summary


class LinkInMemory:
    """Frames arrive in the order they were sent. `hook` gives what arrives in each one's place."""

    def __init__(
        self,
        alice: End,
        bob: End,
        channel: ChannelSimulator | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.ends = {"alice": alice, "bob": bob}
        self.channel = channel
        self.clock = clock
        self.on_the_way: deque[Frame] = deque()
        self.hook: Callable[[Frame], Iterable[Frame]] = lambda frame: [frame]

    def run(self) -> None:
        """One connection, until neither party has more to say or one raises a PeerError."""
        self.connect()
        while self.on_the_way:
            self.step()

    def connect(self) -> None:
        for role, end in self.ends.items():
            party, emit = end.party, partial(self.emit, role)
            world = World(
                party.role, party.store, end.randomness, self.clock, emit, in_doubt=end.in_doubt
            )
            end.session = party.new_session(world)

    def step(self) -> None:
        for frame in self.hook(self.on_the_way.popleft()):
            self.deliver(frame)
            if frame.receiver in self.ends and (session := self.ends[frame.receiver].session):
                session.advance(channel_is_up=self.channel is not None)

    def deliver(self, frame: Frame) -> None:
        packet = wire.decode(frame.data)
        if frame.receiver == "channel":
            half = Prepare if frame.sender == "alice" else Measure
            if not (self.channel and isinstance(packet.message, half)):
                raise PeerError(f"an unexpected {wire.NAMES[type(packet.message)]} message")
            for answer in self.channel.receive(packet.message):
                self.on_the_way.append(Frame("channel", "bob", wire.encode(answer)))
        elif session := self.ends[frame.receiver].session:
            (session.receive_from_channel if frame.sender == "channel" else session.receive)(packet)

    def hang_up(self, role: str, error: PeerError | None = None) -> None:
        session, self.ends[role].session = self.ends[role].session, None
        self.lose(role, "channel")
        if session:
            session.close(error)

    def lose(self, sender: str, receiver: str) -> None:
        """All that is on its way from the one to the other."""
        way = (sender, receiver)
        self.on_the_way = deque(f for f in self.on_the_way if (f.sender, f.receiver) != way)

    def emit(self, role: str, output: Output) -> None:
        end = self.ends[role]
        match output:
            case ToPeer(frame):
                self.on_the_way.append(Frame(role, OTHER[role], frame))
            case ToChannel(frame):
                self.on_the_way.append(Frame(role, "channel", frame))
            case NewKey(key):
                end.keys.append(key)
            case RoundReport():
                end.reports.append(output)
            case Done():
                end.done = end.done or output
