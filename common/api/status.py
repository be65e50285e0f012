"""A store's status, as `qke status` and the monitor give it."""

from typing import Any

from qke.common.keys.store import KeyStore
from qke.common.report import TOTALS


def status(store: KeyStore) -> dict[str, Any]:
    books = store.books
    totals = dict.fromkeys(("rounds", "rounds_aborted", *TOTALS), 0) | books.totals
    spent = {"preshared_bits_spent": books.heads["kappa"], "auth_bits_spent": books.heads["tags"]}
    net = totals["key_bits"] - sum(spent.values())
    drawn = books.heads["alice"] + books.heads["bob"]
    return {
        "role": books.role,
        "link": books.link,
        "last_round": books.last_round,
        "pool_bits": books.level("alice") + books.level("bob"),
        "pool_by_protocol": {
            protocol: {"bits": bits, "epsilon": epsilon}
            for protocol, bits, epsilon in store.origins()
        },
        "preshared_bits": books.level("kappa"),
        "auth_bits": books.level("tags"),
        "waiting_bits": books.waiting_bits,
        "rounds_in_doubt": len(books.pending),
        "epsilon_sum": books.epsilon_sum,
        "totals": totals | spent | {"net_key_bits": net, "drawn_bits": drawn},
        "abort_reasons": books.abort_reasons,
        "last_abort": books.last_abort and books.last_abort.model_dump(),
    }
