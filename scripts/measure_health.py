"""The CPU time that the health tests add to a run on a recording, for docs/recordings.md.

    python scripts/measure_health.py --rows 1e7

Both parties run in this process, from reading their files to the last key. With `--alone`, only the
tests are timed, on rows that are made in memory, which allows ten times as many.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qke.cli.main import run
from qke.common.files.recordings.readers import open_recording
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import source_health
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.randomness import Randomness
from qke.common.security.health import suite
from qke.common.security.health.signals import Signals
from qke.common.service.warm_up import warm_up
from qke.common.settings import AliceRules
from qke.lab.memory import OTHER, End, LinkInMemory
from qke.lab.party import open_party

CHECKS = ("survey", "to_index", "to_detections", "to_round")


def whole_run(rows: int, loss: str, protocol: str) -> str:
    spent = dict.fromkeys(CHECKS, 0.0)

    def timed(name: str, check: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, result = time.process_time(), check(*arguments)
            spent[name] += time.process_time() - start
            return result

        return call

    for name in CHECKS:
        setattr(source_health, name, timed(name, getattr(source_health, name)))
    rules, stores = AliceRules(protocol=protocol), seed_stores((None, None), Randomness(), 1 << 21)
    with tempfile.TemporaryDirectory() as folder:
        run(["record", f"{folder}/run", f"--length={rows}", f"--loss={loss}"])
        start, ends = time.process_time(), []
        for role, store in zip(OTHER, stores, strict=True):
            recording = open_recording(Path(folder, "run", f"{role}.csv"), role=role)
            ends.append(
                End(open_party(role, rules, store, reader=RecordingReader(recording, role)))
            )
        LinkInMemory(ends[0], ends[1]).run()
    checks = sum(spent.values())
    rest = time.process_time() - start - checks
    parts = ", ".join(f"{name} {seconds:.2f}" for name, seconds in spent.items())
    made = f"{sum(map(len, ends[0].keys)):,} bits of key"
    return f"{made}; the checks add {checks:.2f} s ({parts}) to {rest:.2f} s: {checks / rest:.1%}"


def alone(rows: int) -> str:
    bits, bases = np.random.default_rng(1).integers(0, 2, (2, rows), np.uint8)
    start = time.process_time()
    verdict = suite.survey(Signals("alice", bits, bases)).objection or "sound"
    return f"{verdict}; {(time.process_time() - start) / rows * 1e9:.1f} ns a row"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=lambda text: int(float(text)), default=10**7)
    parser.add_argument("--loss", default="0")
    parser.add_argument("--protocol", default="finite-key")
    parser.add_argument("--alone", action="store_true")
    given = parser.parse_args()
    warm_up(given.protocol, decodes=True, has_recording=True)
    print(alone(given.rows) if given.alone else whole_run(given.rows, given.loss, given.protocol))


if __name__ == "__main__":
    main()
