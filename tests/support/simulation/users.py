"""What operators and applications do to a simulated link."""

from qke.common.errors import PeerError
from qke.common.keys.preshared import add_key
from qke.common.protocol import draws, wire
from qke.common.protocol.messages import Draw, Order
from qke.common.protocol.world import ToPeer
from support.simulation.oracle import OTHER, require

_NEVER = 1e18


class Death(BaseException):
    """Unwinds the party that is running, as nothing in the product catches it."""


class Users:
    """A part of `Link`."""

    # The operators

    def _bring_key(self, is_equal):
        file = self._dice.randbytes(400)
        other = file if is_equal else file[:200] + bytes([file[200] ^ 1]) + file[201:]
        self._alice.files.append(file)
        self._bob.files.append(other)

    def _add_key(self, party):
        party.disk.reopen()
        before, file = party.disk.state.added, party.files[0]
        try:
            add_key(party.disk, file, "the file")
        finally:
            # After a crash, the operator tries again unless the key is there.
            if (added := party.disk.state.added) != before:
                self.oracle.is_given(party.role, added[-1].check, party.files.popleft())

    # The applications

    def _draw(self, party):
        self._draws_left[party.role] -= 1
        party.asked = [
            Order(
                master=party.role,
                slave=OTHER[party.role],
                size=self._dice.choice((64, 72, 128)),
                key_ids=[self._dice.randbytes(16) for _ in range(self._dice.randint(1, 2))],
            )
            for _ in range(self._dice.randint(1, 2))
        ]
        self._emit(party, ToPeer(wire.encode(party.desk.ask(party.asked))))

    def _serve_draw(self, party, message):
        if not party.desk:
            raise PeerError("a draw before the greeting")
        if isinstance(message, Draw):
            drawn = party.desk.set_aside(message, expires=_NEVER, capacity_bits=1 << 20)
            return self._emit(party, ToPeer(wire.encode(drawn)))
        orders, party.asked = party.asked, None
        taken = party.desk.take(message)
        for order, keys in zip(orders, taken, strict=True):
            for key_id, key in zip(order.key_ids, keys, strict=False):
                self.oracle.delivers(party.role, key_id, key)
                self.counts[f"drawn by {party.role}"] += 1

    def _collect(self, party):
        waiting = self.oracle.uncollected[party.role]
        key_ids = list(waiting)[:2]
        order = Order(master=OTHER[party.role], slave=party.role, size=8, key_ids=key_ids)
        require(set(key_ids) <= set(party.disk.waiting()), 4, "a key that was drawn is gone")
        try:
            with party.disk.transaction() as state:
                keys = draws.collect(party.disk, state, order, self._now)
        except Death:
            # Between the write and the answer, a crash loses the key rather than risk it twice.
            for key_id in set(key_ids) - set(party.disk.waiting()):
                del waiting[key_id]
            raise
        for key_id, key in zip(key_ids, keys, strict=True):
            self.oracle.hands_over(party.role, key_id, key)
