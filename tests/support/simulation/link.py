"""Alice, Bob and the channel on one thread, with a seed in place of the network and the clock.

The state machines, the stores and the draws are the real ones. This file plays the services' part.
"""

import random
from collections import Counter, deque
from dataclasses import dataclass, field
from functools import partial

from qke.alice.planning.planner import Planner
from qke.alice.session import AliceSession
from qke.bob.acceptance import Policy
from qke.bob.session import BobSession
from qke.channel.simulator import ChannelSimulator
from qke.common.errors import PeerError
from qke.common.log import describe
from qke.common.protocol import wire
from qke.common.protocol.agreed_code import fixed_code
from qke.common.protocol.draws import Draws
from qke.common.protocol.messages import Draw, Drawn
from qke.common.protocol.waiting import WaitingRoom
from qke.common.protocol.world import Greeted, Notice, Ping, ToChannel, ToPeer, World
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from support.results import sampled
from support.simulation.disk import Disk
from support.simulation.hardships import Hardships
from support.simulation.miniature import decode, seeded_stores, watching
from support.simulation.oracle import OTHER, ROLES, Oracle, Violation
from support.simulation.users import Death, Users

_MOST_STEPS = 20_000


def _nothing():
    pass


class Connection:
    def __init__(self):
        self.inbox = {role: deque() for role in ROLES}
        self.ended = False  # each end learns of it once its inbox is empty
        self.silent = False  # nothing arrives any more, and nobody is told


@dataclass(eq=False)
class Party:
    role: str
    disk: Disk
    plans: Planner | Policy | None = None  # None while the process is down
    session: AliceSession | BobSession | None = None
    connection: Connection | None = None
    room: WaitingRoom | None = None
    desk: Draws | None = None
    asked: int = 0  # requests for new keys that have had no reply
    collecting: list = field(default_factory=list)
    has_pinged: bool = False
    channel_is_up: bool = False
    to_channel: deque = field(default_factory=deque)
    heard: str = ""  # the type of the message that it is working on
    files: deque = field(default_factory=deque)  # of key, that its operator has yet to add


class Link(Users):
    """`faults` maps the number of a point to what goes wrong there.

    A point is a message about to be heard, or either side of a store's write. `tamper` is given
    each frame and its receiver, and returns the frames that arrive in its place.
    """

    def __init__(self, scenario, seed=0, faults=None, tamper=None):
        self.points = []
        self.reports = {role: [] for role in ROLES}
        self.errors = []
        self.notices = []
        self.states_at_greeting = []
        self.counts = Counter()
        self.scenario = scenario
        self._faults = dict(faults or {})
        self._tamper = tamper or (lambda frame, _receiver: [frame])
        self._dice = random.Random(seed)
        self._hardships = Hardships(self._dice)
        self._randomness = Randomness(self._dice.randbytes(32))
        self._simulator = ChannelSimulator(scenario.fibre(), self._randomness)
        self._outcomes = deque()
        self._now = 0.0
        self._running = None
        self._goal = scenario.rounds
        self._draws_left = dict.fromkeys(ROLES, scenario.draws)
        stores = seeded_stores(scenario.reserve_bits, scenario.kappa_bits, scenario.pool_bits)
        self.parties = {
            role: Party(role, Disk(store, partial(self._write, role), partial(self._wrote, role)))
            for role, store in zip(ROLES, stores, strict=True)
        }
        self._alice, self._bob = self.parties.values()
        self._code = fixed_code(scenario.rules)
        disks = {role: party.disk for role, party in self.parties.items()}
        self.oracle = Oracle(disks, self._code.c if self._code else 0)
        self.oracle.was_tampered_with = tamper is not None

    def run(self):
        """Until the link has made its rounds, one of them after the last fault, and is at rest."""
        with watching(self.oracle):
            for _ in range(_MOST_STEPS):
                self._now += 1e-3
                if moves := self._moves():
                    move, *arguments = self._dice.choice(moves)
                    move(*arguments)
                elif self._is_at_rest():
                    self.oracle.stores_agree()
                    return self
                else:
                    self._now += 1
                    for party in self.parties.values():
                        self._act(party, _nothing)
        raise Violation(10, f"the link does not resume: {self.errors[-3:]}")

    def _moves(self):
        """What could happen next, each as a method and its arguments."""
        moves = [(self._hear_outcomes,)] if self._outcomes else []
        for role, party in self.parties.items():
            if not party.plans:
                moves.append(
                    (self._do, party, self._add_key) if party.files else (self._start, party)
                )
                continue
            if party.files:
                moves.append((self._suffer, "crash", role))
            if not party.channel_is_up:
                moves.append((self._dial_channel, party))
            elif party.to_channel:
                moves += 2 * [(self._carry, party)]
            if party.connection and party.connection.inbox[role]:
                moves += 4 * [(self._deliver, party)]
            elif party.connection and party.connection.ended:
                moves.append((self._do, party, self._hang_up))
            moves += self._delivery_moves(party)
        if self._alice.plans and self._bob.plans and not self._alice.connection:
            moves.append((self._connect,))
        return moves

    def _is_at_rest(self):
        if self._hardships.await_rounds():
            self._goal = max(self._goal, self.oracle.agreed_rounds + 1)
        return self.oracle.agreed_rounds >= self._goal and all(
            party.desk and not (party.session.rounds or party.asked or party.connection.silent)
            for party in self.parties.values()
        )

    # Faults

    def _point(self, label, lasting=()):
        faults = (*self._faults.pop(len(self.points), ()), *lasting)
        self.points.append(label)
        dies = False
        for fault in faults:
            self.counts[fault] += 1
            self._goal = max(self._goal, self.oracle.agreed_rounds + 1)
            dies |= self._suffer(*fault.split(maxsplit=1))
        if dies:
            raise Death

    def _suffer(self, kind, victim):
        """Whether the party that is running has died."""
        connection = self._alice.connection or self._bob.connection
        if kind in Hardships.KINDS:
            self._hardships.begin(kind, victim)
        elif kind == "add":
            self._bring_key(victim == "equal key")
        elif victim == "link" and connection:
            connection.silent, connection.ended = True, connection.ended or kind == "cut"
            for inbox in connection.inbox.values():
                inbox.clear()
        elif kind == "tap":
            self._simulator.fibre = self.scenario.fibre(eve=1.0)
        elif victim == "channel":
            self._simulator = ChannelSimulator(self._simulator.fibre, self._randomness)
            self._outcomes.clear()
            for party in self.parties.values():
                party.channel_is_up = False
                party.to_channel.clear()
        elif victim in ROLES:
            party = self.parties[victim]
            party.plans, party.channel_is_up = None, False
            self._disconnect(party)
            if party is self._bob:
                self._outcomes.clear()
            return party is self._running
        return False

    def _write(self, role):
        is_full = self._hardships.strikes("fill", role, self.parties[role].heard)
        self.counts["writes to a full disk"] += is_full
        self._point(f"before {role} writes", [f"crash {role}"] * is_full)

    def _wrote(self, role):
        self.oracle.wrote(role)
        self._point(f"after {role} writes")

    # The services

    def _do(self, party, method):
        self._act(party, partial(method, party))

    def _act(self, party, work):
        self._running = party
        try:
            try:
                work()
                self._tick(party)
            except PeerError as error:
                self.oracle.says(str(error))
                self.errors.append((party.role, str(error)))
                self._hang_up(party, error)
        except Death:
            pass
        self.oracle.hears(party.role, None)
        self._running, party.heard = None, ""

    def _tick(self, party):
        if party.desk:
            party.desk.advance()
        if session := party.session:
            if not party.connection.inbox[party.role]:
                session.check_deadlines()
            wanted = min(self._goal - self.oracle.agreed_rounds, self.scenario.window)
            session.advance(party.channel_is_up and len(session.rounds) < wanted)
            self.counts["in flight"] = max(self.counts["in flight"], len(session.rounds))
            # A websocket's keepalive notices a dead connection that no round is waiting on.
            if party.connection.silent and party.desk and not session.rounds:
                self._hang_up(party)

    def _start(self, party):
        party.disk.reopen()
        self._open_room(party)
        rules = self.scenario.rules
        is_alice = party is self._alice
        party.plans = Planner(rules, party.disk.state) if is_alice else Policy(rules, self._code)
        if is_alice and not self.scenario.calibrates:
            party.plans.learn(sampled(1))

    def _connect(self):
        self.counts["connections"] += 1
        self._do(self._bob, self._hang_up)
        connection = Connection()
        if self._alice.plans and self._bob.plans:
            self.states_at_greeting.append(self.oracle.state())
            for party, begin in ((self._bob, BobSession), (self._alice, AliceSession)):
                party.connection = connection
                emit = partial(self._emit, party)
                world = World(party.role, party.disk, self._randomness, lambda: self._now, emit)
                party.session = begin(world, party.plans)

    def _hang_up(self, party, error=None):
        session = party.session
        self._disconnect(party)
        self.oracle.hears(party.role, None)
        if session:
            session.close(error)

    def _disconnect(self, party):
        if party.connection:
            party.connection.ended = True
        if party.desk:
            party.desk.close()
        party.session = party.connection = party.desk = None
        party.has_pinged = False
        party.to_channel.clear()

    def _emit(self, party, output):
        match output:
            case ToPeer(frame):
                self.oracle.sends(party.role, decode(frame).message)
                if not party.connection.silent:
                    peer = OTHER[party.role]
                    party.connection.inbox[peer].extend(self._tamper(frame, peer))
            case ToChannel(frame):
                party.to_channel.append(frame)
            case Ping():
                party.has_pinged = True
            case Greeted(context):
                timeout = self.scenario.rules.round_timeout
                party.desk = Draws(party.session.world, party.room, context, timeout)
                if all(each.desk and not each.connection.ended for each in self.parties.values()):
                    self.oracle.stores_agree()
            case Notice(message, subject):
                self.oracle.says(message)
                self.notices.append((subject, message))
                if subject == "preshared key":
                    self.oracle.rests(party.role)
                    if not (self._alice.files or self._bob.files):
                        self._bring_key(is_equal=True)
            case RoundReport():
                self.oracle.says(describe(output))
                self.reports[party.role].append(output)

    def _deliver(self, party):
        def hear():
            packet = decode(inbox[0])
            party.heard = name = wire.NAMES[type(packet.message)]
            is_cut = self._hardships.strikes("besiege", party.role, name)
            self.counts["cuts at chosen messages"] += is_cut
            self._point(f"{party.role} hears {name}", ["cut link"] * is_cut)
            if not inbox:
                return
            inbox.popleft()
            if self._hardships.strikes("forge", party.role, name):
                self.oracle.was_tampered_with = True
                packet = decode(wire.encode(packet.message.model_copy(update={"tag": bytes(16)})))
            self.oracle.hears(party.role, packet.message)
            if isinstance(packet.message, Draw | Drawn):
                self._serve_draw(party, packet.message)
            else:
                party.session.receive(packet)

        inbox = party.connection.inbox[party.role]
        self._act(party, hear)

    def _dial_channel(self, party):
        party.channel_is_up = True
        self._act(party, party.session.lose_channel if party.session else _nothing)

    def _carry(self, party):
        self._point(f"the channel hears {party.role}")
        if party.to_channel:
            answers = self._simulator.receive(wire.decode(party.to_channel.popleft()).message)
            if answers and self._simulator.fibre.eve:
                self._simulator.fibre = self.scenario.fibre()
            if self._bob.channel_is_up:
                self._outcomes.extend(map(wire.encode, answers))

    def _hear_outcomes(self):
        def hear():
            self._point("bob hears the channel")
            if self._outcomes:
                packet = wire.decode(self._outcomes.popleft())
                if self._bob.session:
                    self._bob.session.receive_from_channel(packet)

        self._act(self._bob, hear)
