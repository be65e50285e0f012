"""Scripted faults and pacing, as an application meets them."""

import http.client
import time

import pytest

from qke.cli.main import run
from qke.common.files.config import ConfigFile
from qke.common.settings import CONFIGS
from support.applications import Application, exchange
from support.services import wait_until
from support.threads import Threads


def order(link, route, body=None, name="operator", folder="operator"):
    return Application(link, "alice", name, folder=folder).call(
        f"/api/v1/operator/{route}", body or {}
    )


def stored(application):
    return application.call("status")[1]["stored_key_count"]


@pytest.fixture(scope="module")
def shared_link(tmp_path_factory):
    with Threads(tmp_path_factory.mktemp("scripted"), for_tests=True) as link:
        link.run("channel", "bob", "alice")
        wait_until(lambda: stored(Application(link, "alice")) > 10)
        yield link


@pytest.fixture
def link(shared_link):
    yield shared_link
    assert order(shared_link, "reset") == (200, {"unfired": []})


def test_faults_fire_in_order_and_on_their_own_routes(link, alice):
    order(link, "fail", {"status": 500, "route": "enc_keys"})
    order(link, "fail", {"count": 2})
    assert alice.call("status")[0] == 503
    left = [{"status": 500, "route": "enc_keys", "count": 1}, {"status": 503, "count": 1}]
    assert order(link, "unfired") == (200, {"unfired": left})
    assert [alice.call("enc_keys")[0] for _ in range(3)] == [500, 503, 200]


def test_an_empty_pool(link, alice):
    order(link, "fail", {"empty": True, "count": 2})
    assert stored(alice) == 0
    assert alice.call("enc_keys")[0] == 503
    assert stored(alice) > 0


def test_a_slow_answer_is_a_true_one(link, alice, bob):
    order(link, "fail", {"delay": 0.3})
    start = time.monotonic()
    keys = alice.take()
    assert time.monotonic() - start >= 0.3
    assert bob.get(keys) == keys


def test_silence_draws_nothing_and_a_lost_answer_loses_its_key(link, alice):
    waiting = link.status("bob")["waiting_bits"]
    order(link, "fail", {"silent": True})
    connection = http.client.HTTPSConnection(*alice.address, context=alice.tls, timeout=1)
    with pytest.raises(TimeoutError):
        exchange(connection, "GET", "/api/v1/keys/bob-app/enc_keys")
    order(link, "fail", {"lost": True})
    with pytest.raises(OSError):
        alice.take()
    assert link.status("bob")["waiting_bits"] == waiting + 256


@pytest.mark.parametrize(
    "fault",
    [{"status": 200}, {"count": 0}, {"lots": True}, {"lost": True, "status": 503}, {"delay": -1}],
)
def test_a_bad_fault_is_refused(link, fault):
    assert order(link, "fail", fault)[0] == 400


def test_only_the_operator_of_a_link_for_tests_may_script(link, tmp_path, monkeypatch):
    assert order(link, "fail", name="alice-app", folder="apps")[0] == 401
    monkeypatch.setenv("QKE_FOR_TESTS", "true")
    with Threads(tmp_path / "real") as real:
        status, answer = order(real.run("alice"), "fail")
    assert (status, "--for-tests" in answer["message"]) == (404, True)
    assert run(["init", str(tmp_path / "test"), "--for-tests"]) == 0
    assert ConfigFile(tmp_path / "test/bob/config.toml").load("bob", CONFIGS["bob"]).for_tests


def test_a_paced_link_hands_out_no_more_than_its_rate(tmp_path):
    with Threads(tmp_path, key_rate=1000) as link:
        alice, bob, start = Application(link, "alice"), Application(link, "bob"), time.monotonic()
        link.run("channel", "bob", "alice")
        wait_until(lambda: stored(alice) and stored(bob))
        assert 256 * (stored(alice) + stored(bob)) <= 1000 * (time.monotonic() - start)
        keys = alice.take()
        assert bob.get(keys) == keys
        status, answer = alice.call("enc_keys", {"size": 65536})
        assert (status, "paced" in answer["message"]) == (503, True)
