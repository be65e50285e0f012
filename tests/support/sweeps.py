"""Running `qke sweep` in tests, and reading its file with nothing but the csv module."""

import csv
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

from qke.cli.main import run

SAMPLE = Path(__file__).parents[1] / "lab" / "sweep-format-1.csv"
LONG_SAMPLE = SAMPLE.with_name("sweep-format-2.csv")
SAMPLE_FLAGS = "--code pg1-2-3 eg1-2-3 --qber 0 2.5% 5% --decoder spa"
COUNTS = ("samples", "failed_syndrome", "undetected", "failed_key_errors", "undetected_key_errors")


def sweep(path, flags, *more):
    """In this process, on one worker unless the flags say where."""
    where = [] if "--workers" in flags or "--scheduler" in flags else ["--workers", "1"]
    return run(["sweep", "--out", str(path), *flags.split(), *where, *map(str, more)])


def sweep_command(path, flags):
    return [sys.executable, "-m", "qke", "sweep", "--out", str(path), *flags.split()]


def added_up(path):
    points = defaultdict(Counter)
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            counts = {name: int(row[name]) for name in COUNTS}
            points[row["code"], float(row["qber"]), row["decoder"]].update(counts)
    return dict(points)


def has_rows(path):
    return path.exists() and path.read_bytes().count(b"\n") > 1


def wait_until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
