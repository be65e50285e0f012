"""The whole benchmark. Each speed is also a ratio to `ldpc`'s product_sum in the same run."""

from collections.abc import Callable, Collection
from dataclasses import asdict
from typing import Any

from qke.common.service.warm_up import warm_up
from qke.lab.bench import decoding
from qke.lab.bench.key_delivery import bench_keys
from qke.lab.bench.link import measure_link

ROUND_TRIP_SECONDS = 0.02
_IMPROVED = {"protocol": "improved", "code": decoding.CODE, "qber": decoding.QBER}
_FINITE = {"protocol": "finite-key", "qber": decoding.QBER}
_IMPROVED_ROUNDS, _FINITE_ROUNDS = 300, 10


def run_benchmarks(parts: Collection[str], announce: Callable[[str], None]) -> dict[str, Any]:
    results: dict[str, Any] = {"code": decoding.CODE, "qber": decoding.QBER}
    announce("Decoding (the first use compiles the kernels)")
    if "decoder" in parts:
        decoder, ldpc = decoding.beside_ldpc()
        announce("Decoding near the code's threshold, and on the portable path")
        portable = decoding.portable_throughput()
        results |= {
            "decoder": asdict(decoder),
            "decoder_vs_ldpc": decoder.bits_per_second / ldpc,
            "near_threshold": asdict(decoding.near_threshold()),
            "portable_bits_per_second": portable,
            "portable_vs_ldpc": portable / ldpc,
        }
    else:
        ldpc = decoding.ldpc_throughput()
    results["ldpc_bits_per_second"] = ldpc

    def add_link(name: str, settings: dict[str, Any], rounds: int, delay: float = 0) -> float:
        announce(f"Running the link: {settings['protocol']}{', delayed' * bool(delay)}")
        warm_up(settings["protocol"], decodes=True)
        speed = measure_link(settings, rounds, delay)
        results.update({name: asdict(speed), f"{name}_vs_ldpc": speed.net_bits_per_second / ldpc})
        return speed.net_bits_per_second

    if "link" in parts or "delay" in parts:
        direct = add_link("link", _IMPROVED, _IMPROVED_ROUNDS)
        if "delay" in parts:
            delayed = add_link("delayed_link", _IMPROVED, _IMPROVED_ROUNDS, ROUND_TRIP_SECONDS)
            results["delayed_vs_link"] = delayed / direct
    if "finite-key" in parts:
        add_link("finite_key", _FINITE, _FINITE_ROUNDS)
    if "keys" in parts:
        announce("Drawing keys while the link runs")
        results["keys"] = asdict(bench_keys())
    return results
