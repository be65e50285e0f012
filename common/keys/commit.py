"""Step 11 in the store: how a round's key enters the pools exactly once. No I/O.

Alice spends the tag keys and stages the key in one transaction, then sends her tag. Bob verifies
it, stages and commits in one transaction, then sends his. Alice commits when she has Bob's tag,
now or at the next greeting. κ is spent by the commit alone, so a void round costs only tag keys.
"""

import time

from qke.common.bits import Bits
from qke.common.keys.state import POOLS, LastAbort, Origin, Pending, Pool, Shares, Store, StoreState
from qke.common.report import TOTALS, RoundReport


def spend_to(store: Store, state: StoreState, pool: Pool, offset: int) -> None:
    if offset > state.tails[pool]:
        raise ValueError(f"the {pool} pool ends before offset {offset}")
    if offset > state.heads[pool]:
        state.heads[pool] = offset
        store.erase_before(pool, offset)


def take(store: Store, state: StoreState, pool: Pool, count: int) -> Bits:
    """The pool's next bits. Use them only once the transaction has ended."""
    bits = store.read(pool, state.heads[pool], count)
    spend_to(store, state, pool, state.heads[pool] + count)
    return bits


def stage(
    store: Store,
    state: StoreState,
    report: RoundReport,
    key: Bits,
    made_bits: int,
    shares: Shares,
    kappa_bits: int,
    bob_tag: bytes,
) -> None:
    """Write the key past the pools' tails. The round's tag keys have just been taken."""
    origin = Origin(round=report.round, protocol=str(report.protocol), epsilon=report.epsilon)
    start = 0
    for pool in POOLS:
        share = key[start : start + shares.of(pool)]
        store.write(pool, state.tails[pool] + state.incoming(pool), share, origin)
        start += len(share)
    state.last_attempt = max(state.last_attempt, report.round)
    state.pending.append(
        Pending(
            commit=state.heads["tags"],
            origin=origin,
            kappa_bits=kappa_bits,
            shares=shares,
            bob_tag=bob_tag.hex(),
            counts=_counts(report) | {"key_bits": made_bits},
            epsilon_is_counted=True,
        )
    )


def commit_oldest(store: Store, state: StoreState) -> None:
    pending = state.pending.pop(0)
    spend_to(store, state, "kappa", state.heads["kappa"] + pending.kappa_bits)
    for pool in POOLS:
        state.tails[pool] += pending.shares.of(pool)
    state.last_commit, state.last_tag = pending.commit, pending.bob_tag
    state.last_round = max(state.last_round, pending.origin.round)
    if not pending.epsilon_is_counted:
        state.epsilon_sum += pending.origin.epsilon or 0.0
    _add(state.totals, pending.counts | {"rounds": 1})


def void_pending(store: Store, state: StoreState) -> None:
    for pool in POOLS:
        store.erase_from(pool, state.tails[pool])
    state.pending.clear()


def spend_epsilon(store: Store, report: RoundReport) -> None:
    """Eve may try again and again, so every attempt counts, whether or not it commits."""
    with store.transaction() as state:
        state.epsilon_sum += report.epsilon or 0.0
        state.assumptions = list(dict.fromkeys([*state.assumptions, *report.assumptions]))


def record_abort(store: Store, report: RoundReport) -> None:
    with store.transaction() as state:
        reason = str(report.reason)
        state.last_attempt = max(state.last_attempt, report.round)
        state.last_abort = LastAbort(
            round=report.round, reason=reason, detail=str(report.detail), time=time.time()
        )
        _add(state.totals, _counts(report) | {"rounds": 1, "rounds_aborted": 1})
        _add(state.abort_reasons, {reason: 1})


def _counts(report: RoundReport) -> dict[str, int]:
    return {name: getattr(report, name) for name in TOTALS}


def _add(totals: dict[str, int], counts: dict[str, int]) -> None:
    for name, count in counts.items():
        totals[name] = totals.get(name, 0) + count
