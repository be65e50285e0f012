"""Revoking at running services, on a link that the first release made.

The sample's keys are public. `before-renewal.crt` is alice-app's, which that release replaced and
kept no record of.
"""

import http.client
import shutil
import ssl
from contextlib import closing
from pathlib import Path

import pytest

from qke.cli.main import run
from qke.common.service.setup import Ports
from support.applications import Application
from support.services import wait_until
from support.threads import Threads

SAMPLE = Path(__file__).parents[2] / "samples" / "link-v1"


@pytest.fixture
def link(tmp_path):
    with Threads(tmp_path / "link") as link:
        shutil.rmtree(link.folder)
        shutil.copytree(SAMPLE, link.folder)
        for config in link.folder.glob("*/config.toml"):
            text = config.read_text()
            for usual, free in zip(Ports.starting_at(7400), link.ports, strict=True):
                text = text.replace(f':{usual}"', f':{free}"')
            config.write_text(text)
        link.run("channel", "bob").run("alice", pool_capacity_bits=4096)
        wait_until(lambda: link.all_run() and link.status("alice")["pool_bits"] >= 4096)
        yield link


def cert(link, action, name):
    assert run(["cert", action, str(link.folder), name]) == 0


def test_a_leaked_application_is_shut_out_and_replaced(link):
    alice, earlier, bob = (Application(link, side) for side in ("alice", "alice", "bob"))
    earlier.tls.load_cert_chain(SAMPLE / "before-renewal.crt", SAMPLE / "apps/alice-app.key")
    keys = alice.take() | earlier.take()
    with closing(
        http.client.HTTPSConnection(*alice.address, context=alice.tls, timeout=60)
    ) as kept:
        kept.request("GET", "/api/v1/keys/bob-app/status")
        assert kept.getresponse().read()
        cert(link, "revoke", "alice-app")
        assert kept.sock.recv(1) == b""
    link.await_words("alice", "dropped a connection: the certificate of 'alice-app' is revoked")
    for leaked in (alice, earlier):
        with pytest.raises((ssl.SSLError, ConnectionError)):
            leaked.take()
    cert(link, "issue", "alice-app")
    keys |= Application(link, "alice").take()
    assert bob.get(keys) == keys and link.all_run()


def test_a_leaked_service_is_dropped_and_the_link_goes_on_with_its_pool(link):
    keys = Application(link, "alice").take()
    cert(link, "revoke", "alice")
    for role in ("bob", "channel"):
        link.await_words(role, "dropped a connection: the certificate of 'alice' is revoked")
        link.await_words(role, "its certificate is refused (that of 'alice' is revoked)")
    link.await_words("alice", "alice.crt is revoked")
    link.end("alice")
    cert(link, "issue", "alice")
    link.run("alice").await_key()
    keys |= Application(link, "alice").take()
    assert Application(link, "bob").get(keys) == keys
