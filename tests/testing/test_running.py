import socket
import threading
import time
from urllib.parse import urlsplit

import pytest
import requests
from qkdsec.client import ETSI014Client, KMEHTTPError
from urllib3.util import Retry

from qke import InputError
from qke.testing import Message, RunningLink
from support.flows import assert_equal_stores


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


def client(party, **options):
    at = party.endpoint
    return ETSI014Client(at.url, client_cert=(at.cert, at.key), verify=at.ca, **options)


def is_listening(party):
    address = urlsplit(party.endpoint.url)
    with socket.socket() as probe:
        return not probe.connect_ex((address.hostname, address.port))


def test_an_outside_client_retries_until_it_has_a_key(qke_services):
    link, (alice, bob) = qke_services, (qke_services.alice, qke_services.bob)
    with client(alice, timeout=1) as near, client(bob) as far:
        link.fail("alice")
        with pytest.raises(KMEHTTPError, match="503"):
            near.get_enc_keys(bob.endpoint.sae_id)

        retries = Retry(total=8, status_forcelist=[503])
        near._session.mount("https://", requests.adapters.HTTPAdapter(max_retries=retries))
        link.fail("alice", status=503, count=2)
        link.fail("alice", silent=True)
        link.fail(alice, lost=True)
        link.fail("alice", empty=True)
        (key,) = near.get_enc_keys(bob.endpoint.sae_id)

        assert far.get_dec_keys(alice.endpoint.sae_id, key_ids=[key.key_id]) == [key]
    # The lost answer's key is gone.
    assert alice.status["totals"]["drawn_bits"] >= 2 * 256


def test_the_controls(qke_services):
    link, spent = qke_services, qke_services.alice.preshared_bits_spent
    link.intercept(
        lambda m: m.replace(bits=bytes(len(m.fields["bits"]))) if m.type == "syndromes" else m
    )
    assert not link.run_round().committed
    link.intercept(None)
    link.set(eve=1)
    link.crash("channel")
    assert any(link.run_round().reason == "too_many_errors" for _ in range(2))
    assert link.alice.preshared_bits_spent == link.bob.preshared_bits_spent == spent
    link.set(eve=0)

    greetings = link.bob.log.count("connected to alice")
    link.inject(Message.of("alice", "bob", "nonsense"))
    for fault in (lambda: None, link.cut, lambda: link.crash("alice"), lambda: link.crash("bob")):
        fault()
        assert any(link.run_round().committed for _ in range(3))
    assert link.bob.log.count("connected to alice") >= greetings + 4
    assert_equal_stores(link)
    assert link.alice.key == link.bob.key
    assert {m.sender for m in link.messages} == {"alice", "bob"}

    link.stop("bob")
    assert is_listening(link.alice) and not is_listening(link.bob)


@pytest.mark.qke(round_timeout=1, protocol="finite-key")
def test_a_dropped_commit_is_settled(qke_services):
    qke_services.intercept(lambda message: None if message.type == "commit" else message)
    assert any(qke_services.run_round().committed for _ in range(3))
    assert qke_services.alice.key == qke_services.bob.key
    assert "in doubt" in qke_services.alice.log


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_nothing_is_left_after_an_error(error, monkeypatch):
    monkeypatch.setenv("QKE_PROTOCOL", "nonsense")
    threads = set(threading.enumerate())
    with pytest.raises(error), RunningLink() as link:
        link.fail("bob", delay=1000)
        with pytest.raises(requests.Timeout), client(link.bob, timeout=0.2) as far:
            far.status("alice-app")
        link.fail("alice")
        raise error
    time.sleep(0.1)

    assert not (link.folder.exists() or is_listening(link.alice) or is_listening(link.bob))
    assert set(threading.enumerate()) <= threads


def test_a_script_that_never_fires_raises_even_after_a_crash():
    with pytest.raises(AssertionError, match="bob never fired"), RunningLink(wait=False) as link:
        link.fail("bob", route="dec_keys")
        link.crash("bob")


def test_a_hooks_error_reaches_the_test(qke_services):
    qke_services.intercept(lambda message: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        qke_services.run_round()
    qke_services.reset()


def test_a_link_that_can_make_no_key_says_why():
    with pytest.raises(Exception, match=r"error rate.*wait=False"), RunningLink(eve=1):
        pass


def test_it_takes_no_seed_and_no_bad_fault():
    with pytest.raises(InputError, match="no service takes one"):
        RunningLink(seed=1)
    with RunningLink(wait=False) as link:
        for party, fault in (("alice", {"status": 200}), ("channel", {}), ("carol", {})):
            with pytest.raises(InputError):
                link.fail(party, **fault)


@pytest.mark.qke(key_rate="20k")
def test_a_paced_link_has_key_at_the_start(qke_services):
    with client(qke_services.alice) as near:
        assert 0 < near.status("bob-app").stored_key_count < 200
