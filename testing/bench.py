"""How long a test waits for each kind of link, once kernels and codes are loaded."""

import time
from statistics import median
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

from qke.common.errors import QkeError
from qke.testing.memory import MemoryLink
from qke.testing.running import RunningLink


def bench_testing() -> dict[str, float]:
    """Medians of wall time. A first round includes making its link, and the calibration."""
    link = MemoryLink()
    link.run_round()
    return {
        "memory_round_seconds": median(_round(link) for _ in range(21)),
        "memory_first_round_seconds": median(_round(None) for _ in range(21)),
        "running_first_key_seconds": median(_first_key() for _ in range(5)),
    }


def _round(link: MemoryLink | None) -> float:
    started = time.perf_counter()
    if not (outcome := (link or MemoryLink()).run_round()).committed:
        raise QkeError(f"the link in memory made no key: {outcome.detail}")
    return time.perf_counter() - started


def _first_key() -> float:
    started = time.perf_counter()
    with RunningLink() as link:
        endpoint = link.alice.endpoint
        client = build_opener(ProxyHandler({}), HTTPSHandler(context=endpoint.ssl_context()))
        client.open(f"{endpoint.url}/api/v1/keys/{link.bob.endpoint.sae_id}/enc_keys").close()
        return time.perf_counter() - started
