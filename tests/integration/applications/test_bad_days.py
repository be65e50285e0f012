"""What is outside a service can neither block nor fill it."""

import http.client
import resource
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from qke.cli.main import run
from support.applications import SMALL, Application, consumed, exchange, wait_until_full
from support.services import Services
from support.threads import Threads

WITH_A_SHORT_QUEUE = [
    *(sys.executable, "-P", "-c"),
    "from qke.common import log_queue; log_queue.MOST_BYTES = 300_000\n"
    "from qke.cli.main import main; main()",
]


@pytest.mark.slow
def test_with_idle_sockets_and_a_blocked_log_draws_go_on_and_sigterm_ends_it(tmp_path):
    _soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    with Services(tmp_path, **SMALL) as link, ExitStack() as stack:
        # With the usual limit on open files, and a pipe that nobody reads.
        command = ["sh", "-c", 'ulimit -n 1024; exec "$@"', "sh", *WITH_A_SHORT_QUEUE, "bob"]
        service = subprocess.Popen(
            [*command, f"--config={link.config('bob')}"], stdout=subprocess.PIPE
        )
        stack.enter_context(service)
        stack.callback(service.kill)
        for role in ("channel", "alice"):
            link.start(role)
        wait_until_full(link)
        if (limits := Path(f"/proc/{service.pid}/limits")).exists():
            assert "Max core file size 0 0" in " ".join(limits.read_text().split())

        alice, bob = Application(link, "alice"), Application(link, "bob")
        for address in (bob.address, link.ports.monitor("bob"), link.settings("bob").listen):
            for number in range(1000):
                idle = stack.enter_context(socket.create_connection(address))
                # The start of a TLS record, or of a request.
                idle.sendall(
                    b"GET" if address == link.ports.monitor("bob") else b"\x16"[: number % 2]
                )
        # Each of these takes 10 kB of Bob's log.
        while "qke_log_lines_dropped_total 0.0" in link.monitor("bob", "metrics"):
            for _ in range(20):
                keys = alice.take(number=128, size=8)
                assert bob.get(keys) == keys
        keys = alice.take()
        assert bob.get(keys) == keys

        began = time.monotonic()
        service.terminate()
        assert service.wait(15) == 0
        print(f"SIGTERM took {time.monotonic() - began:.1f} s")


def test_a_full_disk_gets_503_and_the_link_goes_on(tmp_path, monkeypatch):
    with Threads(tmp_path, alice_kme_id="kme:paris", bob_kme_id="kme:lyon", **SMALL) as link:
        wait_until_full(link.run("channel", "bob", "alice"))
        alice, bob = Application(link, "alice"), Application(link, "bob")
        ids = {"source_KME_ID": "kme:lyon", "target_KME_ID": "kme:paris"}
        assert bob.call("status")[1].items() >= ids.items()
        keys, before = alice.take(), consumed(link)
        with monkeypatch.context() as patch:
            nearly_full = shutil.disk_usage(tmp_path)._replace(free=10 << 20)
            patch.setattr(shutil, "disk_usage", lambda _path: nearly_full)
            connection = http.client.HTTPSConnection(*alice.address, context=alice.tls)
            answer = exchange(connection, "GET", "/api/v1/keys/bob-app/enc_keys")
            assert (answer.status, answer.headers["Retry-After"]) == (503, "1")
            assert b"free some of its disk" in answer.content and consumed(link) == before
            assert bob.get(keys) == keys
        assert alice.take()


def test_on_bobs_host_the_commands_find_bob(tmp_path, capsys):
    link = Services(tmp_path)

    def party(*arguments):
        assert run(["status", *map(str, arguments)]) == 0
        return capsys.readouterr().out.split()[1]

    assert (party(tmp_path), party(tmp_path, "--side=bob")) == ("alice", "bob")
    assert party(tmp_path / "bob") == party(link.config("bob")) == "bob"
    for path in ("alice/keys.db", "apps/alice-app.crt"):
        (tmp_path / path).unlink()
    assert party(tmp_path) == "bob"
    for arguments, advice in (
        (["keys", "take", tmp_path], "give --side bob"),
        (["keys", "take", tmp_path, "--app=carol"], "qke cert issue"),
        (["status", tmp_path / "apps"], "name the folder that `qke init` made"),
        (["status", tmp_path / "bob", "--side=alice"], "is bob's config"),
        (["status"], "DIR --config is required"),
    ):
        assert run(list(map(str, arguments))) == 2
        assert advice in capsys.readouterr().err


def test_a_link_that_delivers_nothing_says_so(tmp_path):
    with Threads(tmp_path, protocol="original") as link:
        status, answer = Application(link.run("alice"), "alice").call("enc_keys")
    assert status == 400 and "never delivered" in answer["message"]


def test_both_sides_warn_of_unequal_capacities(tmp_path):
    with Threads(tmp_path) as link:
        link.run("bob", "alice").await_words("alice", "connected to bob")
        assert "pool_capacity_bits" not in link.said("alice") + link.said("bob")
        link.end("bob")
        link.run("bob", pool_capacity_bits=4096)
        link.await_words("alice", "pool_capacity_bits is 67,108,864 here and 4,096 at bob")
        link.await_words("bob", "pool_capacity_bits is 4,096 here and 67,108,864 at alice")
