"""A seeded link in memory, which a test runs a round or a message at a time."""

import hashlib
import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from qke.channel.fibre import Fibre
from qke.channel.simulator import ChannelSimulator
from qke.common.errors import InputError, PeerError
from qke.common.kernels.cores import may_use_threads
from qke.common.keys.seeding import seed_stores
from qke.common.keys.store import KeyStore
from qke.common.protocol.session import Session
from qke.common.protocol.world import Notice, Output, Role
from qke.common.randomness import Randomness
from qke.common.settings import (
    MAX_POOL_BITS,
    AliceRules,
    ChannelRules,
    Rules,
    own_keys,
    rules_of,
    validated,
)
from qke.lab.memory import OTHER, End, Frame, LinkInMemory
from qke.lab.party import OpenParty, open_party
from qke.testing.link import (
    MOST_RECONNECTIONS,
    Link,
    Party,
    RoundOutcome,
    checked_conditions,
    ends_a_round,
    outcome_of,
    service_named,
    small_link,
)
from qke.testing.message import Message, as_edited

_PARTIES: tuple[Role, ...] = ("alice", "bob")
_KEYS = {*AliceRules.model_fields, *ChannelRules.model_fields} - {"key_rate", "clock"}
# A quarter of the usual, which takes longer than a small round does.
_CALIBRATION_BITS = 1 << 18
# Alice pauses for at most a minute after a round that failed.
_LONGEST_PAUSE = 61.0
# Far more than 10 connections need. Only a hook that keeps injecting gets here.
_MOST_STEPS = 10_000


@dataclass(frozen=True)
class _Injected(Frame):
    pass


class _MemoryParty(Party):
    def __init__(self, end: End, store: KeyStore) -> None:
        super().__init__(end.party.role, end.keys, end.reports)
        self._store = store
        weakref.finalize(self, store.close)

    def _look(self, read: Callable[[KeyStore], Any]) -> Any:
        return read(self._store)


class _Wires(LinkInMemory):
    notice = ""

    def emit(self, role: str, output: Output) -> None:
        if isinstance(output, Notice) and output.subject:
            self.notice = output.message
        super().emit(role, output)


class MemoryLink(Link):
    """Alice, Bob and the channel, with no socket, thread or sleep, and one round at a time.

    `settings` are the flags of `qke demo`, and `bob_settings` overrides them for Bob alone.
    The seed decides every bit, so its key is not secret.
    """

    def __init__(
        self,
        *,
        seed: int | str | bytes = 0,
        bob_settings: Mapping[str, object] | None = None,
        **settings: object,
    ) -> None:
        if not isinstance(seed, int | str | bytes):
            raise InputError("seed: give a whole number, text or bytes")
        self.seed = seed
        settings, seed_bits = small_link({"pool_capacity_bits": MAX_POOL_BITS} | settings)
        for name in sorted(settings.keys() - _KEYS):
            raise InputError(f"{name} is for running services; use a RunningLink")
        bobs = validated(Rules, {**own_keys(Rules, settings), **(bob_settings or {})})
        self._rules = {"alice": rules_of(settings), "bob": bobs}
        self._round_interval = rules_of(settings).round_interval
        stores = seed_stores((None, None), self._randomness("init"), seed_bits)
        self._stores = dict(zip(_PARTIES, stores, strict=True))
        ends = [End(self._open(role), self._randomness(role)) for role in _PARTIES]
        self.alice: Party = _MemoryParty(ends[0], stores[0])
        self.bob: Party = _MemoryParty(ends[1], stores[1])
        self._channel_randomness = self._randomness("channel")
        fibre = Fibre(**dict(validated(ChannelRules, own_keys(ChannelRules, settings))))
        self._channel = ChannelSimulator(fibre, self._channel_randomness)
        self._now = 0.0
        self._wires = _Wires(ends[0], ends[1], self._channel, lambda: self._now)
        self._connections = 0
        self._error = ""  # why the last connection ended
        self._reports_seen = 0
        super().__init__()

    def run_round(self) -> RoundOutcome:
        """Run until a round past the calibration has ended at both parties.

        It waits out timeouts and pauses on its own clock, and gives up after 10 reconnections.
        """
        ends = self._wires.ends.values()
        earlier = [len(end.reports) for end in ends]
        last_connection = max(1, self._connections) + MOST_RECONNECTIONS

        def outcome() -> RoundOutcome | None:
            return outcome_of(r for e, n in zip(ends, earlier, strict=True) for r in e.reports[n:])

        for _ in range(_MOST_STEPS):
            if self._deliver():
                continue
            if not self._is_connected():
                if self._connections >= last_connection:
                    break
                self._connect()
            elif self._is_waiting():
                self._time_out()
            elif ended := outcome():
                self._see_reports()
                return ended
            elif not self._start_round():
                return RoundOutcome(False, "idle", detail=self._wires.notice or "the pool is full")
        self._see_reports()
        return outcome() or RoundOutcome(False, "disconnected", detail=f"gave up: {self._error}")

    def step(self) -> Message | None:
        """Pass one message through the hook and give it, even if that drops it.

        None means that nothing is on its way: a round has just ended, or a party is waiting for a
        message that was dropped. After a round's end, the next step starts another.
        """
        if message := self._deliver():
            return message
        if not self._is_connected():
            self._connect()
        elif self._is_waiting() or self._see_reports() or not self._start_round():
            return None
        return self._deliver()

    def inject(self, message: Message) -> None:
        """It is the next to arrive, and the hook does not see it."""
        if not isinstance(message, Message):
            raise InputError("inject takes one of link.messages, or a Message.of(...)")
        if not (self._wires.on_the_way or self._is_connected()):
            self._connect()
        frame = _Injected(message.sender, message.receiver, as_edited(message).frame)
        queue = self._wires.on_the_way
        queue.insert(sum(isinstance(each, _Injected) for each in queue), frame)

    def cut(self) -> None:
        """Break the line between Alice and Bob, losing what is on it. They then reconnect."""
        self._error = "the line was cut"
        for role in _PARTIES:
            self._wires.hang_up(role)
        self._wires.on_the_way.clear()

    def crash(self, party: str | Party) -> None:
        """Restart "alice" or "bob" with nothing but the store, or the "channel"."""
        if (name := service_named(party)) == "channel":
            self._channel = ChannelSimulator(self._channel.fibre, self._channel_randomness)
            self._wires.channel = self._channel
            self._wires.lose("channel", "bob")
            for role in _PARTIES:
                self._lose_channel(role)
            return
        end = self._wires.ends[name]
        end.session, end.in_doubt, end.party = None, {}, self._open(end.party.role)
        self.cut()

    def advance(self, seconds: float) -> None:
        """Move the clock. A party that has then waited for longer than `round_timeout` hangs up."""
        if not (isinstance(seconds, int | float) and 0 <= seconds < math.inf):
            raise InputError(f"the clock moves forward by a number of seconds, not {seconds!r}")
        self._now += seconds
        for role in _PARTIES:
            self._act(role, Session.check_deadlines)

    def set(self, **conditions: object) -> None:
        """Change the channel, as in set(qber=0.05, eve=1), for the qubits that it measures next."""
        self._channel.fibre = replace(self._channel.fibre, **checked_conditions(conditions))

    def __repr__(self) -> str:
        return f"<MemoryLink with seed {self.seed!r}, not secret, {len(self.messages)} messages>"

    def _randomness(self, user: str) -> Randomness:
        return Randomness(hashlib.sha256(f"{user} {self.seed!r}".encode()).digest())

    def _open(self, role: Role) -> OpenParty:
        party = open_party(role, self._rules[role], self._stores[role])
        if role == "alice":
            party.plans.most_in_flight = 1
            # Decoys need all of theirs, to count the rare clicks of empty pulses.
            if self._rules[role].source != "decoy":
                party.plans.source.most_calibration_bits = _CALIBRATION_BITS
        return party

    def _sessions(self) -> list[Session]:
        return [end.session for end in self._wires.ends.values() if end.session]

    def _is_connected(self) -> bool:
        """Ask once nothing is on its way. A party that is left alone then hangs up too."""
        if len(self._sessions()) == 1:
            for role in _PARTIES:
                self._wires.hang_up(role)
        return bool(self._sessions())

    def _is_waiting(self) -> bool:
        return any(session.rounds or not session.greeted for session in self._sessions())

    def _connect(self) -> None:
        self._connections += 1
        self._wires.connect()

    def _time_out(self) -> None:
        """The clock moves only until the less patient party notices."""
        for timeout in sorted(rules.round_timeout for rules in self._rules.values()):
            if len(self._sessions()) == 2:
                self.advance(timeout + 0.001)

    def _see_reports(self) -> bool:
        """Whether a round has ended at Alice since the last look."""
        reports = self._wires.ends["alice"].reports
        news, self._reports_seen = reports[self._reports_seen :], len(reports)
        return any(map(ends_a_round, news))

    def _start_round(self) -> bool:
        """False if Alice starts none however long she is given."""
        waited = 0.0
        longest = _LONGEST_PAUSE + self._round_interval
        while True:
            self._act("alice", lambda session: session.advance(channel_is_up=True))
            if self._wires.on_the_way or len(self._sessions()) < 2:
                return True
            if waited > longest:
                return False
            self._now += (pause := max(0.02, waited))
            waited += pause

    def _deliver(self) -> Message | None:
        wires = self._wires
        while wires.on_the_way:
            frame = wires.on_the_way.popleft()
            # What follows a party's hanging up reaches no one.
            if frame.receiver == "channel" or wires.ends[frame.receiver].session:
                break
        else:
            return None
        fate = "injected" if isinstance(frame, _Injected) else "delivered"
        message = self._pass(frame.sender, frame.receiver, frame.data, self._now, fate)
        # The hook may have cut the line.
        if message.fate != "dropped" and self._sessions():
            self._arrive(Frame(frame.sender, frame.receiver, message.frame))
        return message

    def _arrive(self, frame: Frame) -> None:
        if frame.receiver == OTHER.get(frame.sender):
            return self._act(frame.receiver, lambda _session: self._wires.deliver(frame))
        try:
            self._wires.deliver(frame)
        except PeerError:
            # As the services do, which drop that connection to the channel and dial again.
            self._lose_channel("bob" if frame.sender == "channel" else frame.sender)

    def _lose_channel(self, role: str) -> None:
        self._wires.lose(role, "channel")
        self._act(role, Session.lose_channel)

    def _act(self, role: str, work: Callable[[Session], object]) -> None:
        if session := self._wires.ends[role].session:
            before = may_use_threads.set(False)
            try:
                work(session)
            except PeerError as error:
                self._error = f"{role}: {error}"
                self._wires.hang_up(role, error)
            finally:
                may_use_threads.reset(before)
