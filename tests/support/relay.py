"""A seeded link in memory with a stopped clock, and someone in the middle of it."""

from qke.channel.fibre import Fibre
from qke.channel.simulator import ChannelSimulator
from qke.common.errors import PeerError
from qke.common.protocol import wire
from qke.common.protocol.messages import Prepare
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules
from qke.lab.memory import OTHER, End, Frame, LinkInMemory
from qke.lab.party import open_party


def seeded(name):
    return Randomness(name.encode().ljust(32, b"\0"))


def open_parties(stores, rules, rounds=None, readers=(None, None), bobs_rules=None):
    return (
        open_party("alice", rules, stores[0], rounds, readers[0]),
        open_party("bob", bobs_rules or rules, stores[1], reader=readers[1]),
    )


class Relay(LinkInMemory):
    """One connection, with valid certificates at both ends and no preshared key.

    As it stands it only listens. An attack overrides `carry` or `touch_qubits`.
    """

    def __init__(self, parties, seed="", channel=None):
        ends = (End(party, seeded(party.role + seed)) for party in parties)
        super().__init__(*ends, channel, clock=lambda: 0.0)
        self.frames, self.heard, self.error = [], [], None
        self.keys = {role: end.keys for role, end in self.ends.items()}
        self.reports = {role: end.reports for role, end in self.ends.items()}

    def run(self):
        try:
            super().run()
        except PeerError as error:
            self.error = str(error)
        return self

    def deliver(self, frame):
        self.frames.append(frame)
        message = wire.decode(frame.data).message
        if frame.sender == "channel":
            super().deliver(frame)
        elif frame.receiver == "channel":
            self.touch_qubits(message)
        else:
            self.heard.append(message)
            self.carry(message, frame.receiver)

    def touch_qubits(self, message):
        sender = "alice" if isinstance(message, Prepare) else "bob"
        super().deliver(Frame(sender, "channel", wire.encode(message)))

    def carry(self, message, receiver):
        super().deliver(Frame(OTHER[receiver], receiver, wire.encode(message)))

    def all_of(self, kind, round=None):
        return [m for m in self.heard if isinstance(m, kind) and round in (None, m.round)]


def run_lockstep(stores, rounds, seed="", cut_before=None, bob_settings=None, **settings):
    """Every frame as (sender, receiver, frame), and each party's new keys."""

    def cut(frame):
        if type(wire.decode(frame.data).message) is not cut_before:
            return [frame]
        link.on_the_way.clear()
        return []

    rules, bobs = AliceRules(**settings), AliceRules(**settings | (bob_settings or {}))
    channel = ChannelSimulator(Fibre(qber=0.01), seeded("channel" + seed))
    link = Relay(open_parties(stores, rules, rounds, bobs_rules=bobs), seed, channel)
    link.hook = cut
    if link.run().error:
        # As on a real connection, the last words arrive before it ends.
        for frame in list(link.on_the_way):
            if frame.sender == link.frames[-1].receiver:
                link.deliver(frame)
        raise PeerError(link.error)
    return [(frame.sender, frame.receiver, frame.data) for frame in link.frames], link.keys
