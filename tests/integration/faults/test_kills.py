"""Real processes, killed while rounds run and applications draw. Then a look at what they left."""

import base64
import json
import random
import re
import stat
import time
from collections import Counter

import pytest

from qke.common.bits import Bits
from qke.common.files.matrices.library import load_code
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.randomness import Randomness
from support.consumer import Consumer, has_repeat, pools
from support.services import PATIENCE, Services, wait_until

pytestmark = pytest.mark.slow

CODE = "EG1(2,4)"
PARTIES = ("alice", "bob")
VICTIMS = ("alice", "bob", "channel", "alice", "bob")


class Run:
    def __init__(self, link, kills):
        self.link, self.kills, self.shown = link, Counter(), []
        self.seeds = {pool: key for pool, (_head, key) in pools(link, "alice").items()}
        dice = random.Random(0)
        link.start_all()
        with Consumer(link) as self.consumer:
            for kill in range(kills):
                self._await_progress()
                time.sleep(dice.uniform(0, 0.2))
                victim = VICTIMS[kill % len(VICTIMS)]
                link.kill(victim)
                link.start(victim)
                self.kills[victim] += 1
                if kill % 25 == 24:
                    void = link.status("alice")["totals"]["rounds_void"]
                    print(f"{kill + 1} kills, {void} void rounds", flush=True)
            self._await_progress()
        for role in link.processes:
            self.shown += [link.monitor(role, "metrics"), json.dumps(link.monitor(role, "state"))]
        # One more greeting settles the rounds that Alice leaves in doubt as she stops.
        assert link.stop("alice") == 0
        assert link.start("alice", "--rounds", 1).wait(PATIENCE) in (0, 3)
        assert link.stop("bob") == link.stop("channel") == 0

    def _await_progress(self):
        def progress():
            self.consumer.check()
            for role, process in self.link.processes.items():
                assert process.poll() is None, self.link.log(role)[-2000:]
            state = self.link.monitor("alice", "state")
            ready = state and not state["missing"] and self.link.monitor("channel", "ready")
            return ready and (state["last_round"], len(self.consumer.collected))

        before = wait_until(progress)
        wait_until(lambda: (now := progress()) and now[0] > before[0] and now[1] > before[1])

    def events(self, role):
        return [json.loads(line) for line in self.link.log(role).splitlines()]


@pytest.fixture(scope="module")
def run(request, tmp_path_factory):
    settings = {"code": CODE, "qber": 0.01, "round_bits": 20_000, "pool_capacity_bits": 1 << 30}
    with Services(tmp_path_factory.mktemp("kills"), 20_000, log_format="json", **settings) as link:
        return Run(link, request.config.getoption("kills"))


def test_the_stores_are_equal(run):
    assert pools(run.link, "alice") == pools(run.link, "bob")
    hers, his = (run.link.status(role) for role in PARTIES)
    for field in ("last_round", "pool_bits", "preshared_bits", "auth_bits", "rounds_in_doubt"):
        assert hers[field] == his[field]
    assert hers["totals"]["key_bits"] == his["totals"]["key_bits"] > 0


def test_no_bit_is_used_twice(run):
    strings = [Bits(key, 8 * len(key)) for key in run.consumer.drawn]
    for pool, (head, key) in pools(run.link, "alice").items():
        strings += [run.seeds[pool][:head], key]
    assert not has_repeat(strings)


def test_the_search_for_repeats_finds_one_at_any_offset():
    key = Randomness(bytes(32)).bits(5000)
    assert not has_repeat([key])
    assert all(has_repeat([key, key[start : start + 192]]) for start in range(64))


def test_kills_lose_no_more_than_was_under_way(run):
    status = run.link.status("bob")
    totals = status["totals"]
    committed = totals["rounds"] - totals["rounds_aborted"]
    held = sum(len(key) for _head, key in pools(run.link, "bob").values())
    spent = totals["preshared_bits_spent"] + totals["auth_bits_spent"] + totals["drawn_bits"]
    assert sum(map(len, run.seeds.values())) + totals["key_bits"] == held + spent

    code = load_code(CODE)
    passed_blocks = totals["key_bits"] // (code.m - 20)
    assert totals["preshared_bits_spent"] == code.c * passed_blocks

    lost_tags = totals["auth_bits_spent"] - TAG_KEY_BITS * committed
    lost_draws = totals["drawn_bits"] - 256 * len(run.consumer.collected)
    stops = run.kills["alice"] + run.kills["bob"] + 1
    assert lost_tags == totals["rounds_void"] == 0
    assert 0 <= lost_draws <= stops * 2 * 2 * 256

    broken = Counter(
        event["outcome"]
        for role in PARTIES
        for event in run.events(role)
        if event.get("reason") in ("disconnected", "channel_lost")
    )
    assert broken, "no kill landed in a round"
    print(
        f"\n{run.kills.total()} kills {dict(run.kills)} broke these rounds: {dict(broken)}. "
        f"{committed:,} rounds made {totals['key_bits']:,} bits, and applications drew "
        f"{totals['drawn_bits']:,}. Lost: {lost_draws:,} bits of drawn key, no tag keys, "
        "no κ and none from the pools."
    )


def test_every_secret_file_is_private(run):
    files = [path for path in run.link.folder.glob("*/*") if path.suffix != ".crt"]
    assert {"keys.db", "keys.db.lock", "bob.key"} <= {path.name for path in files}
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}


def spent_samples(run):
    """Eight bytes each, from keys that were collected and from the spent part of the seeds."""
    keys = run.consumer.collected
    samples = [key[8:16] for key in keys[:: len(keys) // 100 + 1]]
    for pool in ("tags", "kappa"):
        spent = run.seeds[pool][: pools(run.link, "alice")[pool][0]]
        assert len(spent) >= 512
        # A store shifts what is left of a pool, so look for each alignment.
        samples += [spent[at : at + 64].data for at in range(0, min(len(spent) - 64, 4000), 65)]
    return samples


def test_spent_key_is_gone_from_every_file(run):
    samples = spent_samples(run)
    for role in PARTIES:
        stored = b"".join(path.read_bytes() for path in run.link.folder.glob(f"{role}/keys.db*"))
        assert not any(sample in stored for sample in samples)
        # The same search finds key that is not spent.
        rest = pools(run.link, role)["bob"][1].data
        assert any(rest[at : at + 8] in stored for at in range(0, 64, 8))


def test_logs_metrics_and_state_hold_no_secret(run):
    shown = "\n".join([*run.shown, *map(run.link.log, run.link.processes)])
    assert "qke_key_bits_total" in shown and "recent_rounds" in shown
    for sample in spent_samples(run)[::8]:
        assert sample.hex() not in shown and base64.b64encode(sample[:6]).decode() not in shown
    # Raw bits are not known here, so nothing may have the shape of a bit string.
    shown = re.sub(r"\d+\.\d+(e[+-]\d+)?", "", shown).replace(run.link.status("bob")["link"], "")
    assert not re.search(r"[A-Za-z0-9+/]{16}|\\x[0-9a-f]{2}|(\d+,? ){8}", shown)
