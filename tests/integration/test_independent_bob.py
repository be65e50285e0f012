"""docs/protocol.md is enough: a Bob who knows only that page makes key with the real Alice."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from qke.cli.main import run
from qke.lab.link import LocalLink
from support.services import PATIENCE, qke, wait_until

BOB = Path(__file__).parents[1] / "support" / "independent_bob.py"
SEED_BITS = 100_000

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("settings", "bound"),
    [
        ({"code": "EG1(2,4)", "round_bits": 40_000, "mu": 8, "loss": 0.3}, None),
        ({}, {"epsilon": 1e-10, "shuffled": False}),
    ],
    ids=["without an epsilon", "with one"],
)
def test_he_completes_rounds(settings, bound, tmp_path):
    settings = {"code": "EG1(2,4,3,1)", "round_bits": 100_000, "qber": 0.01} | settings
    preshared, code, keys = tmp_path / "shared", tmp_path / "code.npz", tmp_path / "bob.key"
    preshared.write_bytes(os.urandom(20_000))
    assert run(["code", settings["code"], "--export", str(code)]) == 0
    events, own = [], {"seed_bits": SEED_BITS, "preshared": preshared.read_bytes()}
    with LocalLink(settings, events.append, tmp_path / "link", **own) as link:
        link.start("channel")
        wait_until(lambda: events)
        arguments = map(str, (BOB, link.folder / "bob", preshared, SEED_BITS, code, keys))
        with subprocess.Popen([sys.executable, "-I", *arguments], stdout=subprocess.PIPE) as bob:
            try:
                flags = "--rounds=4", "--json", f"--key-out={tmp_path / 'alice.key'}"
                alice = qke("alice", "--config", link.config("alice"), *flags)
                rounds = list(map(json.loads, bob.communicate(timeout=PATIENCE)[0].splitlines()))
            finally:
                bob.kill()

    report = json.loads(alice.stdout)
    assert (bob.returncode, alice.returncode, report["rounds_aborted"]) == (0, 0, 0)
    assert [each["bound"] for each in rounds if each["outcome"] == "committed"] == [bound] * 4
    assert bool(report.get("epsilon_sum")) == bool(bound)
    if bound:
        assert rounds[-1]["needed_bits"] == report["last_round"]["needed_bits"]
        # More than the seed, so later rounds ran on κ that he had put in the pool.
        assert report["preshared_bits_spent"] > SEED_BITS
    assert keys.read_bytes() == (tmp_path / "alice.key").read_bytes() != b""
