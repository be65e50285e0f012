"""`qke bench`."""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from qke.cli.flags.bench import PARTS
from qke.cli.progress import RunProgress
from qke.lab.bench.suite import ROUND_TRIP_SECONDS, run_benchmarks

_LINKS = {
    "link": "Net key, improved",
    "delayed_link": f"Net key, improved, {1000 * ROUND_TRIP_SECONDS:g} ms away",
    "finite_key": "Net key, finite-key",
}


def run(arguments: Namespace) -> int:
    with RunProgress() as progress:
        results = run_benchmarks(arguments.only or PARTS, progress.say)
    print(json.dumps(results) if arguments.json else "\n".join(_describe(results)))
    return 0


def _describe(results: dict[str, Any]) -> Iterator[str]:
    def speed(label: str, bits_per_second: float, note: str = "") -> str:
        ratio = bits_per_second / results["ldpc_bits_per_second"]
        return f"{label:<36}{bits_per_second / 1e6:>8.2f}{ratio:>9.1f}×   {note}".rstrip()

    yield f"{results['code'] + ' at ' + format(results['qber'], '.0%'):<36}  Mbit/s   to ldpc"
    yield speed("ldpc's product_sum", results["ldpc_bits_per_second"])
    if decoder := results.get("decoder"):
        near = results["near_threshold"]
        yield speed("Decoder, one core", decoder["bits_per_second"], _losses(decoder))
        yield speed("  a round at a time", decoder["round_bits_per_second"])
        yield speed("  portable path", results["portable_bits_per_second"])
        yield speed(f"  near threshold, {near['qber']:.1%}", near["bits_per_second"], _losses(near))
        yield speed("Sum-product, one core", decoder["spa_bits_per_second"])
    for name, label in _LINKS.items():
        if link := results.get(name):
            kept = f"{results['delayed_vs_link']:.0%} of the rate" if name == "delayed_link" else ""
            yield speed(label, link["net_bits_per_second"], kept)
    for name in ("link", "finite_key"):
        if name in results:
            yield from _describe_link(_LINKS[name], results[name])
    if keys := results.get("keys"):
        yield (
            f"\nKey delivery, {keys['clients']} clients: {keys['keys_per_second']:,.0f} keys a "
            f"second, 99th percentile {1000 * keys['latency_p99_seconds']:.0f} ms, "
            f"{keys['duplicates']} duplicates, {keys['mismatches']} mismatches"
        )


def _losses(comparison: dict[str, Any]) -> str:
    lost, blocks = comparison["blocks_lost"], comparison["blocks"]
    return f"lost {lost} of {blocks:,} blocks; sum-product {comparison['spa_blocks_lost']}"


def _describe_link(label: str, link: dict[str, Any]) -> Iterator[str]:
    yield f"\n{label}: {link['rounds']} rounds, {link['rounds_aborted']} aborted"
    for party, stages in link["stage_seconds"].items():
        times = (f"{stage} {1000 * total / link['rounds']:.1f}" for stage, total in stages.items())
        yield f"  {party.title()}, ms a round: {', '.join(times)}"
    yield f"  Classical link: {link['wire_bytes_per_key_bit']:.2f} bytes a key bit"
    if memory := link["peak_memory_bytes"]:
        peaks = (f"{role} {peak / 1e6:.0f}" for role, peak in memory.items())
        yield f"  Peak memory, MB: {', '.join(peaks)}"
