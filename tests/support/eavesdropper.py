"""Eve: she sits between two sessions, and works out a finite-key round's key from what she has."""

from collections import deque

from qke.alice.planning.planner import Planner
from qke.alice.session import AliceSession
from qke.bob.acceptance import Policy
from qke.bob.session import BobSession
from qke.channel.fibre import Fibre
from qke.channel.simulator import ChannelSimulator
from qke.common.bits import Bits
from qke.common.decoding.schedule import ReconciliationFailed
from qke.common.errors import PeerError
from qke.common.hashing.privacy_amplification import extract_key
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import finite_round, messages, wire
from qke.common.protocol.reconciliation import Corrector
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.world import NewKey, ToChannel, ToPeer, World
from qke.common.report import RoundReport
from qke.common.security.leak_plan import LeakPlan
from qke.common.settings import AliceRules
from support.lockstep import seeded

OTHER = {"alice": "bob", "bob": "alice"}


class Relay:
    """One connection, with valid certificates at both ends and no preshared key.

    As it stands it only listens. An attack overrides `carry` or `touch_qubits`.
    """

    def __init__(self, planner, policy, stores, seed=""):
        self.heard, self.error, self.frame_bytes = [], None, 0
        self.keys, self.reports = ({role: [] for role in OTHER} for _ in range(2))
        self._outputs = deque()

        def world(role, store):
            return World(
                role,
                store,
                seeded(role + seed),
                lambda: 0.0,
                lambda o: self._outputs.append((role, o)),
            )

        self.sessions = {
            "alice": AliceSession(world("alice", stores[0]), planner),
            "bob": BobSession(world("bob", stores[1]), policy),
        }

    def run(self):
        try:
            while self._outputs:
                role, output = self._outputs.popleft()
                self.frame_bytes += len(getattr(output, "frame", b""))
                match output:
                    case ToPeer(frame):
                        self.heard.append(message := wire.decode(frame).message)
                        self.carry(message, OTHER[role])
                    case ToChannel(frame):
                        self.touch_qubits(wire.decode(frame).message)
                    case NewKey(key):
                        self.keys[role].append(key)
                    case RoundReport():
                        self.reports[role].append(output)
                self.sessions["alice"].advance(channel_is_up=True)
        except PeerError as error:
            self.error = str(error)
        return self

    def carry(self, message, receiver):
        self.sessions[receiver].receive(wire.decode(wire.encode(message)))

    def touch_qubits(self, message):
        raise AssertionError("a run on recordings sends no qubits")

    def all_of(self, kind, round=None):
        return [m for m in self.heard if isinstance(m, kind) and round in (None, m.round)]

    def heard_stretch(self):
        return self.all_of(messages.Proposal)[-1].raw

    def guess_key(self, sifted_bits, bases):
        """The last round's key, from her guess at its sifted bits. She decodes as Bob does."""
        (check,) = self.all_of(messages.Verification)[-1:]
        proposal, sample, cap = (
            self.all_of(kind, check.round)[0]
            for kind in (messages.Proposal, messages.BasisSample, messages.LeakCap)
        )
        sifted = Sifted(sifted_bits, bases).map(lambda part: part[: proposal.terms.sifted_bits])
        bits = finite_round.divide(sifted, sample.seed, sample.shares).key_bits()
        corrector = Corrector(LeakPlan(len(bits), cap.leak_bits, cap.first_rows), bits, cap.qber)
        first = self.all_of(messages.Disclosure, check.round)[0]
        try:
            if corrector.absorb(Bits(first.bits, corrector.expected_bits)) is None:
                bits = corrector.corrected()
        except ReconciliationFailed:
            pass
        length = self.all_of(messages.Ready, check.round)[0].shares.total()
        seed = Bits(check.extractor_seed, len(bits) - 1)
        return extract_key(Bits.pack(bits), seed, length)


class OverFibre(Relay):
    """A whole link, whose signals cross the simulated channel."""

    def __init__(self, rules, fibre, bobs_rules=None):
        stores = seed_stores((None, None), seeded("init"), 1 << 19)
        super().__init__(Planner(rules, stores[0].state, 1), Policy(bobs_rules or rules), stores)
        self.channel = ChannelSimulator(fibre, seeded("fibre"))

    def touch_qubits(self, message):
        for outcomes in self.channel.receive(message):
            self.sessions["bob"].receive_from_channel(wire.decode(wire.encode(outcomes)))


def over_fibre(conditions, bobs_rules=None, **rules):
    """One round, or the calibration that rules it out."""
    bobs = AliceRules(**rules | (bobs_rules or {}))
    return OverFibre(AliceRules(**rules), Fibre(**conditions), bobs).run()
