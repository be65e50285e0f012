"""Rounds that a connection left in doubt, reported again once a greeting has settled them."""

from dataclasses import replace

from qke.common.bits import Bits
from qke.common.keys import standing
from qke.common.keys.recovery import VOID
from qke.common.keys.state import POOLS, TAG_KEY_BITS, Pending, Store
from qke.common.protocol.world import NewKey, Notice, World
from qke.common.report import TOTALS, RoundReport


class RoundsInDoubt:
    """Make it before the greeting, which may spend or erase what these rounds have stored."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._rounds = list(zip(world.store.state.pending, _keys(world.store), strict=True))

    def report(self) -> None:
        """After the greeting's write."""
        world, state = self._world, self._world.store.state
        for pending, key in self._rounds:
            number, is_committed = pending.origin.round, pending.commit <= state.last_commit
            ending = "committed" if is_committed else "gave no key"
            world.emit(Notice(f"round {number}: {ending} after reconnecting"))
            report, unverified = world.in_doubt.pop(number, (self._recall(pending), None))
            spent = TAG_KEY_BITS * (pending.commit <= state.heads["tags"])
            report = replace(report, outcome="aborted", auth_bits_spent=spent)
            report.finished = world.clock()
            if is_committed:
                report.outcome, report.reason, report.detail = "committed", None, None
                report.key_bits = pending.counts["key_bits"]
                report.preshared_bits_spent = max(report.preshared_bits_spent, pending.kappa_bits)
                if why := standing.why_no_epsilon(pending.origin, state):
                    report.withdraw_epsilon(why)
                world.emit(NewKey(key if unverified is None else unverified))
            elif pending.is_counted:
                continue  # Bob found its tag wrong, and said so then
            elif spent and report.reason != "authentication":
                report.reason, report.detail = "authentication", VOID
            world.emit(report)
        self._rounds = []

    def _recall(self, pending: Pending) -> RoundReport:
        """What the store knows of a round from before a restart."""
        origin, now = pending.origin, self._world.clock()
        report = RoundReport(origin.round, reason="disconnected", detail="a service was stopped")
        report.protocol, report.epsilon, report.started = origin.protocol, origin.epsilon, now
        if origin.epsilon:
            report.assumptions = list(self._world.store.state.assumptions)
        for name in set(TOTALS) - {"key_bits"}:
            setattr(report, name, pending.counts.get(name, 0))
        report.qber = report.sample_errors / max(1, report.sample_bits)
        return report


def _keys(store: Store) -> list[Bits]:
    """Each pending round's key, from its parts behind the ends of the pools."""
    keys, ends = [], dict(store.state.tails)
    for pending in store.state.pending:
        parts = []
        for pool in POOLS:
            parts.append(store.read(pool, ends[pool], pending.allotment.of(pool)))
            ends[pool] += len(parts[-1])
        keys.append(Bits.join(parts))
    return keys
