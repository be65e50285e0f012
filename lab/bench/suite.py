"""The whole benchmark. Each speed is also a ratio to `ldpc`'s product_sum at about that time."""

from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass
from statistics import fmean
from typing import Any

from qke.common.service.warm_up import warm_up
from qke.lab.bench import decoding, reconciliation
from qke.lab.bench.key_delivery import bench_keys
from qke.lab.bench.link import measure_link

ROUND_TRIP_SECONDS = 0.02


@dataclass(frozen=True)
class LinkCase:
    label: str
    parts: tuple[str, ...]  # those that need it
    settings: dict[str, Any]
    rounds: int
    delay_seconds: float = 0


_IMPROVED = {"protocol": "improved", "code": decoding.CODE, "qber": decoding.QBER}
_FINITE = {"protocol": "finite-key", "qber": decoding.QBER}
# By JSON field.
LINKS = {
    "link": LinkCase("improved", ("link", "delay"), _IMPROVED, 120),
    "delayed_link": LinkCase(
        f"improved, {1000 * ROUND_TRIP_SECONDS:g} ms away",
        ("delay",),
        _IMPROVED,
        120,
        ROUND_TRIP_SECONDS,
    ),
    "noisy_link": LinkCase(
        "improved, at 7%", ("noisy",), {"protocol": "improved", "qber": 0.07}, 40
    ),
    "finite_key": LinkCase("finite-key", ("finite-key",), _FINITE, 10),
    "decoy_link": LinkCase(
        "decoy, 100 km", ("decoy",), _FINITE | {"source": "decoy", "distance": 100}, 5
    ),
}


class _Reference:
    """`ldpc`'s throughput, timed between the parts, because a shared host's speed drifts."""

    def __init__(self) -> None:
        self.timings = [decoding.ldpc_throughput()]

    def since_last(self) -> float:
        """Time it again. Returns the mean of the timings on both sides of what has just run."""
        self.timings.append(decoding.ldpc_throughput())
        return fmean(self.timings[-2:])


def run_benchmarks(parts: Collection[str], announce: Callable[[str], None]) -> dict[str, Any]:
    results: dict[str, Any] = {"code": decoding.CODE, "qber": decoding.QBER}
    announce("Decoding (the first use compiles the kernels)")
    reference = _Reference()
    if "decoder" in parts:
        decoder, beside = decoding.beside_ldpc()
        announce("Decoding near the code's threshold, and on the portable path")
        near, portable = decoding.near_threshold(), decoding.portable_throughput()
        ldpc = reference.since_last()
        results |= {
            "decoder": asdict(decoder),
            "decoder_vs_ldpc": decoder.bits_per_second / beside,
            "near_threshold": asdict(near),
            "near_threshold_vs_ldpc": near.bits_per_second / ldpc,
            "portable_bits_per_second": portable,
            "portable_vs_ldpc": portable / ldpc,
        }
    if "long-code" in parts:
        announce("Reconciling with the long codes")
        rounds = [reconciliation.reconcile(qber) for qber in reconciliation.QBERS]
        ldpc = reference.since_last()
        results["long_code"] = [
            asdict(each) | {"vs_ldpc": each.bits_per_second / ldpc} for each in rounds
        ]
    for name, case in LINKS.items():
        if any(part in parts for part in case.parts):
            announce(f"Running the link: {case.label}")
            warm_up(case.settings["protocol"], decodes=True)
            speed = measure_link(case.settings, case.rounds, case.delay_seconds)
            results[name] = asdict(speed)
            results[f"{name}_vs_ldpc"] = speed.net_bits_per_second / reference.since_last()
    if "delay" in parts:
        delayed, direct = (
            results[name]["net_bits_per_second"] for name in ("delayed_link", "link")
        )
        results["delayed_vs_link"] = delayed / direct
    if "keys" in parts:
        announce("Drawing keys while the link runs")
        results["keys"] = asdict(bench_keys())
    timings = reference.timings
    return results | {"ldpc_bits_per_second": fmean(timings), "ldpc_timings": timings}
