"""A store's status, as `qke status` and the monitor give it."""

from typing import Any

from qke.common.keys import refill, standing
from qke.common.keys.state import PoolBits
from qke.common.keys.store import KeyStore
from qke.common.keys.withholding import without_epsilon
from qke.common.report import TOTALS
from qke.common.settings import Rules


def status(store: KeyStore, rules: Rules | None = None) -> dict[str, Any]:
    state = store.state
    unproved = without_epsilon(store, state)
    has_epsilon, why_no_epsilon = standing.outlook(store, rules or Rules())
    key_wanted = refill.key_wanted(store)
    totals = dict.fromkeys(("rounds", "rounds_aborted", "rounds_void", *TOTALS), 0) | state.totals
    spent = {"preshared_bits_spent": state.heads["kappa"], "auth_bits_spent": state.heads["tags"]}
    net = totals["key_bits"] - sum(spent.values())
    moved = {"drawn_bits": state.drawn_bits(), "refilled_bits": state.refilled_bits}
    return {
        "role": state.role,
        "link": state.link,
        "last_round": state.last_round,
        "pool_bits": state.level("alice") + state.level("bob"),
        "pool_by_protocol": {
            protocol: {"bits": bits, "epsilon": epsilon}
            for protocol, bits, epsilon in store.origins()
        },
        "has_epsilon": has_epsilon,
        "why_no_epsilon": why_no_epsilon,
        "pool_bits_without_epsilon": unproved.alice + unproved.bob,
        "auth_bits_without_epsilon": unproved.tags,
        "requires_epsilon": state.requires_epsilon,
        "withheld_bits": state.withheld.total(),
        "warning": rules and _warning(rules, unproved, has_epsilon),
        "preshared_bits": state.level("kappa"),
        "auth_bits": state.level("tags"),
        "added_bits": sum(file.bits for file in state.added),
        "needs_preshared_key": bool(key_wanted),
        "why_preshared_key": key_wanted,
        "waiting_bits": state.waiting_bits,
        "rounds_in_doubt": len(state.pending),
        "epsilon_sum": state.epsilon_sum,
        "assumptions": state.assumptions,
        "totals": totals | spent | moved | {"net_key_bits": net},
        "abort_reasons": state.abort_reasons,
        "last_abort": state.last_abort and state.last_abort.model_dump(),
    }


def _warning(rules: Rules, unproved: PoolBits, has_epsilon: bool | None) -> str | None:
    expects_epsilon = has_epsilon or rules.require_epsilon or rules.traits.needs_epsilon
    if not (expects_epsilon and unproved.total() - unproved.kappa):
        return None
    found = (
        f"{unproved.alice + unproved.bob:,} bits in the pool and {unproved.tags:,} bits of tag "
        "keys have no ε, as they come from `improved` with a fixed E1, from rounds under its tag "
        "keys, or from an earlier qke"
    )
    if rules.require_epsilon:
        return f"{found}; none is served, and they are set aside once the parties connect"
    return f"{found}; they are used all the same, unless you set require_epsilon = true"
