"""What operators and applications do to a simulated link."""

from dataclasses import replace

from qke.common.errors import NoKey, PeerError
from qke.common.keys.preshared import add_key
from qke.common.protocol.draws import PATIENCE
from qke.common.protocol.waiting import WaitingRoom, WaitingRules
from support.simulation.oracle import OTHER, require

_NEVER = 1e18
SETTINGS = {
    f"to {protocol}, {epsilon}{strict and f', strict {strict}'}": {
        "protocol": protocol,
        "epsilon": epsilon,
        "strict": strict,
    }
    for protocol, epsilon, strict in (
        ("improved", "none", ""),
        ("improved", "auto", ""),
        ("improved", "auto", "alice"),
        ("improved", "auto", "bob"),
        ("finite-key", "auto", ""),
        ("finite-key", "auto", "bob"),
    )
}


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

    def _bring_key_once(self):
        if not (self._alice.files or self._bob.files):
            self._bring_key(is_equal=True)

    def _change_settings(self, choice):
        """To one of `SETTINGS`, or with "settings" to any. Both parties then restart."""
        changes = SETTINGS.get(choice) or self._dice.choice([*SETTINGS.values()])
        self.scenario = replace(self.scenario, **changes)
        self.oracle.may_drop_epsilon = self.scenario.epsilon == "none"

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

    def _open_room(self, party):
        is_strict = party.role == self.scenario.strict
        rules = WaitingRules(lifetime=_NEVER, allowance_bits=1 << 20, require_epsilon=is_strict)
        party.room = WaitingRoom(party.disk, rules, lambda: self._now, lambda *_: None)
        party.collecting = []

    def _delivery_moves(self, party):
        """Requests may overlap, and wait for a commit that they share."""
        role = party.role
        possible = {
            self._draw: self._draws_left[role]
            and party.desk
            and party.disk.state.level(role) >= 128,
            self._collect: self.oracle.uncollected[role] and not party.collecting,
            self._commit: party.room.jobs,
            self._hear_pong: party.has_pinged and not party.connection.silent,
        }
        return [(self._do, party, move) for move, is_possible in possible.items() if is_possible]

    def _draw(self, party):
        def reply(keys):
            party.asked -= 1
            for key in () if isinstance(keys, NoKey) else keys:
                self.oracle.delivers(party.role, key.key_id, key.key)
                self.counts[f"drawn by {party.role}"] += 1

        self._draws_left[party.role] -= 1
        for _ in range(self._dice.randint(1, 2)):
            party.asked += 1
            size, number = self._dice.choice((64, 72, 128)), self._dice.randint(1, 2)
            party.desk.request(party.role, OTHER[party.role], size, number, reply, PATIENCE)

    def _hear_pong(self, party):
        party.has_pinged = False
        party.desk.hear_pong()

    def _serve_draw(self, party, message):
        if not party.desk:
            raise PeerError("a draw before the greeting")
        party.desk.receive(message)

    def _collect(self, party):
        def reply(keys):
            asked, party.collecting = party.collecting, []
            if "require_epsilon" in str(keys):
                for key_id in asked:
                    del self.oracle.uncollected[party.role][key_id]
                return
            require(isinstance(keys, list), 4, "a key that was drawn is gone")
            for key in keys:
                self.oracle.hands_over(party.role, key.key_id, key.key)

        party.collecting = list(self.oracle.uncollected[party.role])[:2]
        party.room.collect(OTHER[party.role], party.role, party.collecting, reply)

    def _commit(self, party):
        try:
            party.room.commit()
        except Death:
            # Between the write and the answer, a crash loses the key rather than risk it twice.
            for key_id in set(party.collecting) - set(party.disk.waiting_keys()):
                del self.oracle.uncollected[party.role][key_id]
            raise
