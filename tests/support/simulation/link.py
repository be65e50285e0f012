"""Alice, Bob and the channel on one thread, with a seed in place of the network and the clock.

It is the product's link in memory, with its frames taken in a random order and faults between them.
"""

import random
from collections import Counter, deque
from dataclasses import dataclass, field
from functools import partial

from qke.channel.simulator import ChannelSimulator
from qke.common.errors import PeerError
from qke.common.log import describe
from qke.common.protocol import wire
from qke.common.protocol.agreed_code import fixed_code
from qke.common.protocol.draws import Draws
from qke.common.protocol.messages import Draw, Drawn
from qke.common.protocol.waiting import WaitingRoom
from qke.common.protocol.world import Greeted, Notice, Ping, ToPeer
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from qke.lab.memory import End, Frame, LinkInMemory
from qke.lab.party import open_party
from support.results import sampled
from support.simulation.disk import Disk
from support.simulation.hardships import Hardships
from support.simulation.miniature import decode, seeded_stores, watching
from support.simulation.oracle import OTHER, ROLES, Oracle, Violation
from support.simulation.users import Death, Users

_MOST_STEPS = 20_000


def _nothing():
    pass


@dataclass(eq=False)
class Connection:
    ended: bool = False  # each end learns of it once nothing more is on its way
    silent: bool = False  # nothing arrives any more, and nobody is told


@dataclass(eq=False, kw_only=True)
class Party(End):
    """Its `party` is None while the process is down."""

    role: str
    disk: Disk
    connection: Connection | None = None
    room: WaitingRoom | None = None
    desk: Draws | None = None
    asked: int = 0  # requests for new keys that have had no reply
    collecting: list = field(default_factory=list)
    has_pinged: bool = False
    channel_is_up: bool = False
    heard: str = ""  # the type of the message that it is working on
    files: deque = field(default_factory=deque)  # of key, that its operator has yet to add


class Link(Users, LinkInMemory):
    """`faults` maps the number of a point to what goes wrong there.

    A point is a message about to be heard, or either side of a store's write. `tamper` is given
    each frame and its receiver, and returns the frames that arrive in its place.
    """

    def __init__(self, scenario, seed=0, faults=None, tamper=None):
        self.points = []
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
        self._now = 0.0
        self._running = None
        self._goal = scenario.rounds
        self._draws_left = dict.fromkeys(ROLES, scenario.draws)
        stores = seeded_stores(scenario.reserve_bits, scenario.kappa_bits, scenario.pool_bits)
        self.parties = {
            role: Party(
                None,
                self._randomness,
                role=role,
                disk=Disk(store, partial(self._write, role), partial(self._wrote, role)),
            )
            for role, store in zip(ROLES, stores, strict=True)
        }
        self._alice, self._bob = self.parties.values()
        channel = ChannelSimulator(scenario.fibre(), self._randomness)
        super().__init__(self._alice, self._bob, channel, lambda: self._now)
        self.reports = {role: party.reports for role, party in self.parties.items()}
        code = fixed_code(scenario.rules)
        disks = {role: party.disk for role, party in self.parties.items()}
        self.oracle = Oracle(disks, code.c if code else 0)
        self.oracle.may_drop_epsilon = scenario.epsilon == "none"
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
        busy = {(frame.sender, frame.receiver) for frame in self.on_the_way}
        moves = [(self._hear_outcomes,)] if ("channel", "bob") in busy else []
        for role, party in self.parties.items():
            if not party.party:
                moves.append(
                    (self._do, party, self._add_key) if party.files else (self._start, party)
                )
                continue
            if party.files:
                moves.append((self._suffer, "crash", role))
            if not party.channel_is_up:
                moves.append((self._dial_channel, party))
            elif (role, "channel") in busy:
                moves += 2 * [(self._carry, party)]
            if party.connection and (OTHER[role], role) in busy:
                moves += 4 * [(self._deliver, party)]
            elif party.connection and party.connection.ended:
                moves.append((self._do, party, self._hang_up))
            moves += self._delivery_moves(party)
        if self._alice.party and self._bob.party and not self._alice.connection:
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
        elif kind == "change":
            self._change_settings(victim)
            return any([self._suffer("crash", role) for role in ROLES])  # noqa: C419
        elif kind == "add":
            self._bring_key(victim == "equal key")
        elif victim == "link" and connection:
            connection.silent, connection.ended = True, connection.ended or kind == "cut"
            self._clear_the_line()
        elif kind == "tap":
            self.channel.fibre = self.scenario.fibre(eve=1.0)
        elif victim == "channel":
            self.channel = ChannelSimulator(self.channel.fibre, self._randomness)
            self.lose("channel", "bob")
            for party in self.parties.values():
                party.channel_is_up = False
                self.lose(party.role, "channel")
        elif victim in ROLES:
            party = self.parties[victim]
            party.party, party.channel_is_up = None, False
            self._disconnect(party)
            party.session = None
            self.lose(victim, "channel")
            if party is self._bob:
                self.lose("channel", "bob")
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
            if not self._next(OTHER[party.role], party.role):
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
        party.party = open_party(party.role, self.scenario.rules_of(party.role), party.disk)
        if party is self._alice and not self.scenario.calibrates:
            party.party.plans.learn(sampled(1))

    def _connect(self):
        self.counts["connections"] += 1
        self._do(self._bob, self._hang_up)
        if self._alice.party and self._bob.party:
            self.states_at_greeting.append(self.oracle.state())
            self._clear_the_line()
            self._alice.connection = self._bob.connection = Connection()
            self.connect()

    def _clear_the_line(self):
        for role in ROLES:
            self.lose(role, OTHER[role])

    def _hang_up(self, party, error=None):
        self._disconnect(party)
        self.oracle.hears(party.role, None)
        self.hang_up(party.role, error)

    def _disconnect(self, party):
        if party.connection:
            party.connection.ended = True
        if party.desk:
            party.desk.close()
        party.connection = party.desk = None
        party.has_pinged = False

    def emit(self, role, output):
        party = self.parties[role]
        match output:
            case ToPeer(frame):
                self.oracle.sends(party.role, decode(frame).message)
                if not party.connection.silent:
                    for arriving in self._tamper(frame, OTHER[role]):
                        super().emit(role, ToPeer(arriving))
                return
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
                    self._bring_key_once()
            case RoundReport():
                self.oracle.says(describe(output))
                if output.reason == "too_little_kappa" and role == "alice":
                    self._bring_key_once()
        super().emit(role, output)

    def _next(self, sender, receiver):
        way = (sender, receiver)
        return next((f for f in self.on_the_way if (f.sender, f.receiver) == way), None)

    def _take(self, sender, receiver):
        """None if a fault has just swept the frame away."""
        if frame := self._next(sender, receiver):
            self.on_the_way.remove(frame)
        return frame

    def _deliver(self, party):
        def hear():
            message = decode(self._next(*way).data).message
            party.heard = name = wire.NAMES[type(message)]
            is_cut = self._hardships.strikes("besiege", party.role, name)
            self.counts["cuts at chosen messages"] += is_cut
            self._point(f"{party.role} hears {name}", ["cut link"] * is_cut)
            if not (frame := self._take(*way)):
                return
            if self._hardships.strikes("forge", party.role, name):
                self.oracle.was_tampered_with = True
                message = message.model_copy(update={"tag": bytes(16)})
                frame = Frame(*way, wire.encode(message))
            self.oracle.hears(party.role, message)
            if isinstance(message, Draw | Drawn):
                self._serve_draw(party, message)
            else:
                self.deliver(frame)

        way = OTHER[party.role], party.role
        self._act(party, hear)

    def _dial_channel(self, party):
        party.channel_is_up = True
        self._act(party, party.session.lose_channel if party.session else _nothing)

    def _carry(self, party):
        self._point(f"the channel hears {party.role}")
        if frame := self._take(party.role, "channel"):
            before = len(self.on_the_way)
            self.deliver(frame)
            if len(self.on_the_way) > before and self.channel.fibre.eve:
                self.channel.fibre = self.scenario.fibre()
            if not self._bob.channel_is_up:
                self.lose("channel", "bob")

    def _hear_outcomes(self):
        def hear():
            self._point("bob hears the channel")
            if frame := self._take("channel", "bob"):
                self.deliver(frame)

        self._act(self._bob, hear)
