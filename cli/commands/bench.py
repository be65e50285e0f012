"""`qke bench`."""

import contextlib
import json
import shlex
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from qke.cli import flags
from qke.common.errors import InputError

PARTS = ("decoder", "long-code", "link", "delay", "noisy", "finite-key", "decoy", "keys", "testing")


def add_flags(command: flags.Parser) -> None:
    command.add_value(
        "--only", str, "PART", f"some of: {', '.join(PARTS)}", nargs="+", choices=PARTS
    )
    command.add_value(
        "--against",
        _command,
        "COMMAND",
        "compare the link's speed with another qke, like old/bin/qke",
    )
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    from qke.cli.progress import RunProgress
    from qke.lab.bench.suite import run_benchmarks

    if arguments.against:
        return _run_comparison(arguments)
    with RunProgress() as progress:
        results = run_benchmarks(arguments.only or PARTS, progress.say)
        if "testing" in (arguments.only or PARTS):
            from qke.testing.bench import bench_testing

            progress.say("Running the links for tests")
            results["testing"] = bench_testing()
    print(json.dumps(results) if arguments.json else "\n".join(_describe(results)))
    return 0


def _command(text: object) -> list[str]:
    with contextlib.suppress(ValueError):
        if words := shlex.split(str(text)):
            return words
    raise InputError(f"{text!r} is not a command; write it like old/bin/qke")


def _run_comparison(arguments: Namespace) -> int:
    from qke.cli.progress import RunProgress
    from qke.lab.bench.comparison import CASES, compare

    if others := sorted(set(arguments.only or ()) - set(CASES)):
        comparable = ", ".join(part for part in CASES if part in PARTS)
        raise InputError(f"--against compares only {comparable}, not {others[0]}")
    with RunProgress() as progress:
        results = compare(arguments.against, arguments.only or CASES, progress.say)
    if arguments.json:
        print(json.dumps({part: asdict(each) for part, each in results.items()}))
        return 0
    print(f"{'':<20}{'This':>14}{'The other':>16}{'Ratio':>8}   Net rate, and the other's")
    for part, each in results.items():
        runs = each.ours, each.theirs
        speeds = [f"{run.net_bits_per_second / 1e6:.2f} Mbit/s" for run in runs]
        rates = ", ".join(f"{run.net_rate:.4f}" for run in runs)
        if part == "start":
            speeds, rates = [f"{run.wall_seconds:.2f} s" for run in runs], ""
        row = f"{each.label:<20}{speeds[0]:>14}{speeds[1]:>16}{each.speed_ratio:>7.2f}×   {rates}"
        print(row.rstrip())
    return 0


def _describe(results: dict[str, Any]) -> Iterator[str]:
    from qke.lab.bench.suite import LINKS

    def speed(label: str, bits_per_second: float, ratio: float, note: str = "") -> str:
        return f"{label:<36}{bits_per_second / 1e6:>8.2f}{ratio:>9.1f}×   {note}".rstrip()

    yield f"{results['code'] + ' at ' + format(results['qber'], '.0%'):<36}  Mbit/s   to ldpc"
    low, high = (pick(results["ldpc_timings"]) / 1e6 for pick in (min, max))
    spread = f"{low:.2f} to {high:.2f} between the parts"
    yield speed("ldpc's product_sum", results["ldpc_bits_per_second"], 1, spread)
    if decoder := results.get("decoder"):
        near, fast = results["near_threshold"], decoder["bits_per_second"]
        ldpc = fast / results["decoder_vs_ldpc"]
        by_round, spa = decoder["round_bits_per_second"], decoder["spa_bits_per_second"]
        yield speed("Decoder, one core", fast, fast / ldpc, _losses(decoder))
        yield speed("  a round at a time", by_round, by_round / ldpc)
        portable = results["portable_bits_per_second"], results["portable_vs_ldpc"]
        yield speed("  portable path", *portable)
        slowest = near["bits_per_second"], results["near_threshold_vs_ldpc"]
        yield speed(f"  near threshold, {near['qber']:.1%}", *slowest, _losses(near))
        yield speed("Sum-product, one core", spa, spa / ldpc)
    for each in results.get("long_code", ()):
        label = f"Long codes, one core, at {each['qber']:.0%}"
        yield speed(
            label, each["bits_per_second"], each["vs_ldpc"], f"f = {each['efficiency']:.3f}"
        )
    links = {name: f"Net key, {case.label}" for name, case in LINKS.items() if name in results}
    for name, label in links.items():
        rate, ratio = results[name]["net_bits_per_second"], results[f"{name}_vs_ldpc"]
        kept = f"{results['delayed_vs_link']:.0%} of the rate" if name == "delayed_link" else ""
        yield speed(label, rate, ratio, kept)
    for name, label in links.items():
        if name != "delayed_link":
            yield from _describe_link(label, results[name])
    if keys := results.get("keys"):
        yield (
            f"\nKey delivery, {keys['clients']} clients: {keys['keys_per_second']:,.0f} keys a "
            f"second, 99th percentile {1000 * keys['latency_p99_seconds']:.0f} ms, "
            f"{keys['duplicates']} duplicates, {keys['mismatches']} mismatches"
        )
        if cpu_seconds := keys["service_cpu_seconds_per_key"]:
            yield f"  Services' CPU time, a draw and its collection: {1e6 * cpu_seconds:,.0f} µs"
    if waits := results.get("testing"):
        yield (
            f"\nLinks for tests: a round in memory {1000 * waits['memory_round_seconds']:.0f} ms, "
            f"the first {1000 * waits['memory_first_round_seconds']:.0f} ms; "
            f"a running link's first key {waits['running_first_key_seconds']:.2f} s"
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
