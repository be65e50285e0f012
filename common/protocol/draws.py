"""The state machine that draws keys for applications, on one connection. No I/O.

Each side is the master of its own pool, so draws never overlap. The slave's side sets the keys
aside first, durably, and only then does the master take its copy. Each side has one draw in
flight, and the requests that arrive meanwhile share the next.
"""

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal

import numpy as np

from qke.common.errors import InputError, NoKey, PeerError, QkeError
from qke.common.keys import commit
from qke.common.keys.state import StoreState, WaitingKey
from qke.common.protocol import wire
from qke.common.protocol.messages import Draw, Drawn, Order, Refusal
from qke.common.protocol.waiting import Reply, WaitingRoom, cut
from qke.common.protocol.world import Ping, Role, ToPeer, World
from qke.common.randomness import Randomness

PATIENCE = 2.0
_ORDERS_A_DRAW = 64
_GATHERING_SECONDS = 0.02
# An answer this recent says as much as a ping would.
_AWAKE_SECONDS = 0.05
_REFUSALS: dict[Refusal, tuple[type[QkeError], str]] = {
    "empty": (NoKey, "the pool holds too little key; try again later"),
    "uncollected": (
        NoKey,
        "too much of the caller's key waits uncollected on the other side; "
        "collect it, or see `qke keys discard`",
    ),
    "full": (
        NoKey,
        "the other side has no room for more waiting keys; "
        "free some of its disk, or see `qke keys discard`",
    ),
    "oversized": (
        InputError,
        "the request is larger than the other side's pool_capacity_bits; ask for less at a time",
    ),
    "unlisted": (InputError, "this pair is not among the other side's `applications`"),
}


@dataclass
class _Request:
    order: Order
    reply: Reply | None  # None once it has had its answer
    deadline: float
    patience: float

    def settle(self, outcome: list[WaitingKey] | QkeError) -> None:
        reply, self.reply = self.reply, None
        if reply:
            reply(outcome)


class Draws:
    """Begins at the greeting. Call `advance` after each input, and after each commit of the room.

    After a PeerError, call `close` and drop the connection.
    """

    def __init__(self, world: World, room: WaitingRoom, context: bytes, timeout: float) -> None:
        self._world, self._room, self._context, self._timeout = world, room, context, timeout
        self._secret = bytes.fromhex(world.store.state.secret)
        self._phase: Literal["idle", "pinging", "gathering", "asking", "taking"] = "idle"
        self._phase_ends, self._answered_at = math.inf, -math.inf
        self._queued: list[_Request] = []
        self._asked: list[_Request] = []
        self._recent_callers = self._sent = self._heard = self._answered = 0
        self._key_ids = _random_uuids(world.randomness)
        self._error: QkeError | None = None

    def request(
        self, master: str, slave: str, size: int, number: int, reply: Reply, patience: float
    ) -> None:
        world = self._world
        if size * number > drawable_bits(self._room, world.role):
            reply(refused("empty"))
            return
        key_ids = list(islice(self._key_ids, number))
        order = Order(master=master, slave=slave, size=size, key_ids=key_ids)
        self._queued.append(_Request(order, reply, world.clock() + patience, patience))

    def receive(self, message: Draw | Drawn) -> None:
        if isinstance(message, Draw):
            wire.check_seal(message, self._secret, self._context + self._world.peer.encode())
            if not message.sequence - 1 == self._heard == self._answered:
                raise PeerError("a draw out of sequence")
            self._heard += 1
            self._room.do(partial(self._set_aside, message), self._answer)
            return
        wire.check_seal(message, self._secret, self._context + self._world.role.encode())
        answers = message.sequence, len(message.refusals)
        if self._phase != "asking" or answers != (self._sent, len(self._asked)):
            raise PeerError("an answer to a draw that was not asked")
        self._phase, self._answered_at = "taking", self._world.clock()
        self._room.do(partial(self._take, message), self._hand_out)

    def hear_pong(self) -> None:
        self._phase = "gathering"

    def advance(self) -> float:
        """Do what is due. Returns the seconds until more will be."""
        now = self._world.clock()
        if self._error:
            raise self._error
        if self._phase == "asking" and now >= self._phase_ends:
            raise PeerError("no answer to a draw")
        for request in (*self._asked, *self._queued):
            if now >= request.deadline:
                request.settle(NoKey("the other side of the link does not answer"))
        self._queued = [request for request in self._queued if request.reply]
        if self._phase == "idle" and self._queued:
            self._phase, self._phase_ends = "gathering", now + _GATHERING_SECONDS
            # A peer that is frozen or cut off would spend key on requests that have failed.
            if now - self._answered_at >= _AWAKE_SECONDS:
                self._phase = "pinging"
                self._world.emit(Ping())
        # Wait a moment for those who were calling a draw ago. A lone caller waits for nobody.
        has_all = len(self._queued) >= min(self._recent_callers, _ORDERS_A_DRAW)
        if self._phase == "gathering" and (has_all or now >= self._phase_ends):
            self._ask(now)
        ends = self._phase_ends if self._phase in ("gathering", "asking") else math.inf
        deadlines = [each.deadline for each in (*self._asked, *self._queued) if each.reply]
        return min([ends, *deadlines]) - now

    def close(self) -> None:
        # The next greeting may move the pools' heads, so no work of this connection outlives it.
        own = (self._answer, self._hand_out)
        self._room.jobs = [(work, reply) for work, reply in self._room.jobs if reply not in own]
        for request in (*self._asked, *self._queued):
            request.settle(NoKey("the other side of the link went away"))

    # As the master

    def _ask(self, now: float) -> None:
        self._asked, self._queued = self._queued[:_ORDERS_A_DRAW], self._queued[_ORDERS_A_DRAW:]
        self._phase, self._phase_ends = "asking" if self._asked else "idle", now + self._timeout
        for request in self._asked:
            # The other side may set these keys aside, so giving up soon would waste them.
            request.deadline += 2 * request.patience
        if self._asked:
            self._sent += 1
            role, orders = self._world.role, [request.order for request in self._asked]
            limit = self._world.store.state.tails[role]
            self._send(Draw(sequence=self._sent, limit=limit, orders=orders), role)

    def _take(self, drawn: Drawn, state: StoreState) -> list[list[WaitingKey] | QkeError]:
        pool, pairs = self._world.role, list(zip(self._asked, drawn.refusals, strict=True))
        wanted = sum(request.order.bits for request, refusal in pairs if not refusal)
        if drawn.offset != state.heads[pool] or wanted > state.level(pool):
            raise PeerError("a draw from the wrong place in the pool")
        read = io.BytesIO(commit.take(self._world.store, state, pool, wanted).data).read
        return [
            refused(refusal) if refusal else cut(request.order, read(request.order.bits // 8))
            for request, refusal in pairs
        ]

    def _hand_out(self, outcomes: list[list[WaitingKey] | QkeError] | QkeError) -> None:
        if isinstance(outcomes, QkeError):
            self._error = outcomes
            return
        for request, outcome in zip(self._asked, outcomes, strict=True):
            if request.reply and not isinstance(outcome, QkeError):
                self._room.audit("draw", outcome)
            request.settle(outcome)
        self._recent_callers = len(self._asked) + len(self._queued)
        self._phase, self._asked = "idle", []

    # As the slave

    def _set_aside(self, draw: Draw, state: StoreState) -> Drawn:
        """Each order is granted whole or not at all."""
        store, pool = self._world.store, self._world.peer
        key_ids = [key_id for order in draw.orders for key_id in order.key_ids]
        if len(set(key_ids)) < len(key_ids) or any(each in store.waiting for each in key_ids):
            raise PeerError("a draw with a key ID that is already in use")
        offset, wanted = state.heads[pool], sum(order.bits for order in draw.orders)
        # Only key that both parties have committed.
        shared = max(0, min(draw.limit - offset, state.level(pool), wanted))
        data, taken = commit.peek(store, state, pool, 0, shared).data, 0
        refusals: list[Refusal | None] = []
        for order in draw.orders:
            refusal = self._room.refusal(order)
            if taken + order.bits > shared and refusal not in ("unlisted", "oversized"):
                refusal = "empty"
            refusals.append(refusal)
            if not refusal:
                self._room.keep(state, order, data[taken // 8 : (taken + order.bits) // 8])
                taken += order.bits
        commit.spend_to(store, state, pool, offset + taken)
        return Drawn(sequence=draw.sequence, offset=offset, refusals=refusals)

    def _answer(self, drawn: Drawn | QkeError) -> None:
        if isinstance(drawn, QkeError):
            self._error = drawn
        else:
            self._answered += 1
            self._send(drawn, self._world.peer)

    def _send(self, message: Draw | Drawn, master: Role) -> None:
        sealed = wire.sealed(message, self._secret, self._context + master.encode())
        self._world.emit(ToPeer(wire.encode(sealed)))


def _random_uuids(randomness: Randomness) -> Iterator[bytes]:
    while True:
        # Many at a time, since the generator renews its key after each call.
        block = np.frombuffer(randomness.token(16 * 256), np.uint8).reshape(-1, 16).copy()
        # The version and the variant of RFC 9562, 5.4.
        block[:, 6], block[:, 8] = block[:, 6] & 0x0F | 0x40, block[:, 8] & 0x3F | 0x80
        yield from map(bytes, block)


def drawable_bits(room: WaitingRoom, pool: Role) -> int:
    state = room.store.state
    awaits_switch = room.rules.require_epsilon and not state.requires_epsilon
    return 0 if awaits_switch else state.level(pool)


def refused(refusal: Refusal) -> QkeError:
    kind, message = _REFUSALS[refusal]
    return kind(message)
