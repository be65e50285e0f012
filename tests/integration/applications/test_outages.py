"""Key delivery and readiness while services are absent, frozen, killed and started again."""

import http.client
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.applications import (
    OTHER,
    PARTIES,
    SMALL,
    Application,
    consumed,
    exchange,
    keys_of,
    wait_until_full,
)
from support.services import Services, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def shared_link(tmp_path_factory):
    """One of this module's own, since these tests break it."""
    with Services(tmp_path_factory.mktemp("outages"), **SMALL) as link:
        yield link.start_all()


@pytest.fixture
def link(shared_link):
    for role, process in shared_link.processes.items():
        if process.poll() is not None:
            shared_link.start(role)
    wait_until_full(shared_link)
    return shared_link


def readiness(link, role):
    response = exchange(http.client.HTTPConnection(*link.ports.monitor(role)), "GET", "/ready")
    return response.status, link.monitor(role, "state")["missing"]


def test_an_absent_peer_and_an_empty_pool_give_503(tmp_path):
    with Services(tmp_path) as link:
        bob = Application(link, "bob")
        link.start("bob")
        wait_until(lambda: link.monitor("bob", "health"))
        assert readiness(link, "bob") == (503, ["peer", "channel"])
        assert "qke_ready 0.0" in link.monitor("bob", "metrics")
        assert bob.call("enc_keys") == (
            503,
            {"message": "the other side of the link is not connected"},
        )
        link.start("alice")
        wait_until(lambda: readiness(link, "bob") == (503, ["channel"]))
        assert bob.call("status")[1]["stored_key_count"] == 0
        status, answer = bob.call("enc_keys")
        assert status == 503 and "too little key" in answer["message"]
        assert consumed(link) == [(0, 0), (0, 0)]


def test_a_frozen_peer_gives_503_and_spends_nothing_when_it_wakes(link, alice, bob):
    before = consumed(link)
    link.processes["bob"].send_signal(signal.SIGSTOP)
    try:
        asked = time.monotonic()
        assert alice.call("enc_keys")[0] == 503
        # Common clients give up after 10 s.
        assert time.monotonic() - asked < 10
    finally:
        link.processes["bob"].send_signal(signal.SIGCONT)
    keys = alice.take()
    assert bob.get(keys) == keys
    assert consumed(link) == [(drawn + 256, waiting) for drawn, waiting in before]


@pytest.mark.parametrize("victim", PARTIES)
def test_a_kill_amid_draws_loses_no_promised_key_and_repeats_none(link, victim):
    apps = {side: Application(link, side) for side in PARTIES}
    promised = {side: {} for side in PARTIES}
    collected = apps[OTHER[victim]].take()
    assert apps[victim].get(collected) == collected
    stop = threading.Event()

    def keep_drawing(master):
        while not stop.is_set():
            try:
                status, answer = apps[master].call("enc_keys")
            except (OSError, http.client.HTTPException):
                return
            if status != 503:
                promised[OTHER[master]].update(keys_of(status, answer))

    with ThreadPoolExecutor(6) as pool:
        drawers = [pool.submit(keep_drawing, side) for side in PARTIES * 3]
        try:
            wait_until(lambda: min(map(len, promised.values())) >= 10, timeout=60)
            link.kill(victim)
        finally:
            stop.set()
    for drawer in drawers:
        drawer.result()

    def collect(side):
        for key_id, key in promised[side].items():
            assert apps[side].get([key_id]) == {key_id: key}

    assert apps[OTHER[victim]].call("enc_keys")[0] == 503
    collect(OTHER[victim])
    link.start(victim)
    wait_until_full(link)
    collect(victim)
    assert apps[victim].ask_for(collected)[0] == 400
    keys = [*collected.values(), *promised["alice"].values(), *promised["bob"].values()]
    for side in PARTIES:
        later = apps[side].take(number=64)
        assert apps[OTHER[side]].get(later) == later
        keys += later.values()
    assert len(set(keys)) == len(keys)
    assert consumed(link)[0][0] == consumed(link)[1][0]


def test_a_key_that_nobody_collects_expires_and_is_erased(link, alice, bob):
    lasting = alice.take()
    assert link.stop("bob") == 0
    hasty = link.config("bob").with_name("hasty.toml")
    hasty.write_text(link.config("bob").read_text() + "key_lifetime = 0.5\n")
    link.start("bob", f"--config={hasty}")
    wait_until_full(link)
    waiting = link.status("bob")["waiting_bits"]
    brief = alice.take()
    wait_until(lambda: link.status("bob")["waiting_bits"] == waiting, timeout=60)
    wait_until(lambda: link.log("bob").count(*brief) == 2, timeout=60)
    assert "expired" in [line for line in link.log("bob").splitlines() if min(brief) in line][1]
    assert bob.ask_for(brief)[0] == 400
    on_disk = (link.folder / "bob" / "keys.db").read_bytes()
    assert next(iter(brief.values())) not in on_disk
    assert bob.get(lasting) == lasting
    link.kill("bob")
