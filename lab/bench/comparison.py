"""This qke beside another, such as an earlier release, by running each one's demo in turn."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from qke.common.errors import InputError

REPEATS = 3
# By the benchmark's part. They use only flags that every release has.
CASES = {
    "link": ("improved at 2%", ("--rounds=150",)),
    "noisy": ("improved at 7%", ("--rounds=100", "--qber=0.07")),
    "finite-key": ("finite-key at 2%", ("--rounds=30", "--protocol=finite-key")),
    "start": ("a warm start", ("--rounds=1",)),
}


@dataclass(frozen=True)
class Run:
    net_bits_per_second: float
    net_rate: float  # a sifted bit
    wall_seconds: float  # with the start
    cpu_seconds: float


@dataclass(frozen=True)
class Comparison:
    label: str
    ours: Run
    theirs: Run
    speed_ratio: float


def compare(
    other: Sequence[str], parts: Collection[str], announce: Callable[[str], None]
) -> dict[str, Comparison]:
    """The best of each one's runs. They alternate, so that a host's drift meets both alike."""
    commands = (sys.executable, "-P", "-m", "qke"), other
    results = {}
    for part in parts:
        label, flags = CASES[part]
        announce(f"Comparing {label}")
        for command in reversed(commands):
            _run(command, (*flags, "--rounds=1"))  # fills its cache
        runs = [[_run(command, flags) for command in commands] for _ in range(REPEATS)]
        speed = _starts_a_second if part == "start" else _key_a_second
        ours, theirs = (max(own, key=speed) for own in zip(*runs, strict=True))
        results[part] = Comparison(label, ours, theirs, speed(ours) / speed(theirs))
    return results


def _key_a_second(run: Run) -> float:
    return run.net_bits_per_second


def _starts_a_second(run: Run) -> float:
    return 1 / run.wall_seconds


def _run(command: Sequence[str], flags: Sequence[str]) -> Run:
    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    started, cpu_before = time.monotonic(), cpu_seconds()
    try:
        done = subprocess.run([*command, "demo", "--json", *flags], capture_output=True, text=True)
    except OSError as error:
        raise InputError(f"cannot run {command[0]}: {error.strerror}") from None
    try:
        summary = json.loads(done.stdout)
        bits = summary["net_key_bits"]
        rates = bits / summary["seconds"], bits / summary["sifted_bits"]
    except (ValueError, KeyError, TypeError, ZeroDivisionError):
        cause = (done.stderr.strip().splitlines() or ["it printed no summary"])[-1]
        raise InputError(f"`{command[0]} demo` made no key: {cause}") from None
    return Run(*rates, time.monotonic() - started, cpu_seconds() - cpu_before)
