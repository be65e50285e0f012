"""The services find each other, and go on by themselves after a stall."""

import asyncio
import itertools
import threading
import time

import pytest

from qke.channel.simulator import ChannelSimulator
from qke.common.certificates.authority import SERVICES
from qke.common.errors import PeerError
from qke.common.kernels.jit import kernel
from qke.common.log import Log
from qke.common.protocol import extraction
from qke.common.protocol.messages import Prepare
from qke.common.settings import Address
from qke.common.transport import liveness, sockets
from support.consumer import pools
from support.services import wait_until
from support.threads import SMALL_ROUNDS, Threads

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("order", list(itertools.permutations(SERVICES)), ids="-".join)
def test_the_services_start_in_any_order(tmp_path, order):
    with Threads(tmp_path) as link:
        link.run(*order).await_key()
        assert link.status("bob")["totals"]["rounds_aborted"] == 0


def test_dialling_backs_off_and_starts_afresh_after_a_good_connection(monkeypatch, capsys):
    now, pauses = 0.0, []

    class Connection:
        async def __aenter__(self):
            pass

        async def __aexit__(self, *_error):
            pass

    async def dial(*_arguments):
        if len(pauses) in (30, 31):
            return Connection()
        raise PeerError("nothing answers")

    async def converse(_connection):
        # The first connection is dropped at once, and the second lasts.
        nonlocal now
        now += 60 * (len(pauses) == 31)

    async def sleep(seconds):
        pauses.append(seconds)
        if len(pauses) == 32:
            raise TimeoutError

    async def keep_dialling():
        with monkeypatch.context() as patch:
            patch.setattr(asyncio.get_running_loop(), "time", lambda: now)
            patch.setattr(asyncio, "sleep", sleep)
            patch.setattr(sockets, "dial", dial)
            address, log = Address("127.0.0.1", 1), Log("alice", "text")
            await sockets.keep_dialling(address, None, "bob", converse, 1, log)

    with pytest.raises(TimeoutError):
        asyncio.run(keep_dialling())
    assert pauses[0] <= 0.05 and pauses[31] <= 0.05
    assert all(2 <= pause <= 4 for pause in pauses[20:31])
    assert capsys.readouterr().out.count("waiting for bob") == 1


def test_a_stalled_round_times_out_and_the_link_resumes(tmp_path, monkeypatch):
    real, stalled = ChannelSimulator.receive, threading.Event()

    def receive(line, half):
        return [] if stalled.is_set() and isinstance(half, Prepare) else real(line, half)

    monkeypatch.setattr(ChannelSimulator, "receive", receive)
    with Threads(tmp_path) as link:
        link.run("channel", "bob").run("alice", round_timeout=1).await_key()
        stalled.set()
        link.await_words("alice", "aborted (timeout): no answer for 1 s")
        stalled.clear()
        link.await_key(2)
        link.end("alice")
        assert link.run("alice", rounds=1).endings["alice"].exception() is None
        assert pools(link, "alice") == pools(link, "bob")


def test_keepalives_survive_a_long_decode(tmp_path, monkeypatch):
    real, delays = extraction.correct, [5]

    def correct(code, *arguments, **options):
        # A service's warm-up decodes with another code, before it has any connection.
        time.sleep(delays.pop() if delays and code.name == SMALL_ROUNDS["code"] else 0)
        return real(code, *arguments, **options)

    with Threads(tmp_path) as link:
        link.run("channel", "bob", "alice").await_key()
        link.end("alice", "bob")
        monkeypatch.setattr(liveness, "PING_SECONDS", 0.5)
        monkeypatch.setattr(extraction, "correct", correct)
        link.run("bob", "alice")
        wait_until(lambda: not delays)
        link.await_key()
        assert link.said("alice").count("connected to bob") == 1
        assert link.said("bob").count("connected to the channel") == 1
        assert "aborted" not in link.said("alice")


def test_kernels_let_the_event_loop_run_as_a_sleep_does():
    assert kernel(wait_until).targetoptions["nogil"]
