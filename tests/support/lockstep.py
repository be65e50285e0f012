"""Alice, Bob and the channel in one thread, with seeded randomness and a stopped clock."""

from collections import deque

from qke.alice.planning.planner import Planner
from qke.alice.session import AliceSession
from qke.bob.acceptance import Policy
from qke.bob.session import BobSession
from qke.channel.fibre import Fibre
from qke.channel.simulator import ChannelSimulator
from qke.common.errors import PeerError
from qke.common.protocol import wire
from qke.common.protocol.agreed_code import fixed_code
from qke.common.protocol.world import NewKey, ToChannel, ToPeer, World
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules


def seeded(name):
    return Randomness(name.encode().ljust(32, b"\0"))


def run_lockstep(stores, rounds, seed="", cut_before=None, bob_settings=None, **settings):
    """Every frame as (sender, receiver, frame), and each party's new keys."""
    rules, outputs = AliceRules(**settings), deque()
    bobs = AliceRules(**settings | (bob_settings or {}))
    frames, keys = [], {"alice": [], "bob": []}

    def world(role, store):
        return World(
            role, store, seeded(role + seed), lambda: 0.0, lambda o: outputs.append((role, o))
        )

    sessions = {
        "alice": AliceSession(world("alice", stores[0]), Planner(rules, stores[0].state, rounds)),
        "bob": BobSession(world("bob", stores[1]), Policy(bobs, fixed_code(bobs))),
    }
    simulator = ChannelSimulator(Fibre(qber=0.01), seeded("channel" + seed))
    while outputs:
        role, output = outputs.popleft()
        match output:
            case ToPeer(frame):
                packet, peer = wire.decode(frame), "bob" if role == "alice" else "alice"
                if type(packet.message) is cut_before:
                    break
                frames.append((role, peer, frame))
                try:
                    sessions[peer].receive(packet)
                except PeerError:
                    # As on a real connection, the last words arrive before it ends.
                    for sender, last in list(outputs):
                        if sender == peer and isinstance(last, ToPeer):
                            sessions[role].receive(wire.decode(last.frame))
                    raise
            case ToChannel(frame):
                frames.append((role, "channel", frame))
                for answer in map(wire.encode, simulator.receive(wire.decode(frame).message)):
                    frames.append(("channel", "bob", answer))
                    sessions["bob"].receive_from_channel(wire.decode(answer))
            case NewKey(key):
                keys[role].append(key)
        sessions["alice"].advance(channel_is_up=True)
    return frames, keys
