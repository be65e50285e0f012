"""A store's status, as `qke status` and the monitor give it."""

from typing import Any

from qke.common.keys.store import KeyStore
from qke.common.report import TOTALS


def status(store: KeyStore) -> dict[str, Any]:
    state = store.state
    totals = dict.fromkeys(("rounds", "rounds_aborted", *TOTALS), 0) | state.totals
    spent = {"preshared_bits_spent": state.heads["kappa"], "auth_bits_spent": state.heads["tags"]}
    net = totals["key_bits"] - sum(spent.values())
    drawn = state.heads["alice"] + state.heads["bob"]
    return {
        "role": state.role,
        "link": state.link,
        "last_round": state.last_round,
        "pool_bits": state.level("alice") + state.level("bob"),
        "pool_by_protocol": {
            protocol: {"bits": bits, "epsilon": epsilon}
            for protocol, bits, epsilon in store.origins()
        },
        "preshared_bits": state.level("kappa"),
        "auth_bits": state.level("tags"),
        "waiting_bits": state.waiting_bits,
        "rounds_in_doubt": len(state.pending),
        "epsilon_sum": state.epsilon_sum,
        "assumptions": state.assumptions,
        "totals": totals | spent | {"net_key_bits": net, "drawn_bits": drawn},
        "abort_reasons": state.abort_reasons,
        "last_abort": state.last_abort and state.last_abort.model_dump(),
    }
