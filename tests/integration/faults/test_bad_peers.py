"""Bad messages, against running services. The test holds the link's own certificates."""

import asyncio
import contextlib

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from websockets.exceptions import ConnectionClosed

from qke.common.keys.store import KeyStore
from qke.common.limits import MAX_CHANNEL_FRAME
from qke.common.log import Log
from qke.common.protocol import wire
from qke.common.protocol.messages import Draw, Hello, Measure, Outcomes, Prepare, Welcome
from qke.common.transport import sockets, tls
from support import garbling
from support.consumer import Application, pools
from support.services import PATIENCE
from support.simulation.link import Link
from support.simulation.miniature import Scenario, small_rounds
from support.threads import Threads

# The services' threads draw their pauses from `random`, which Hypothesis takes for a strategy's.
pytestmark = pytest.mark.filterwarnings("ignore:Do not use the `random` module")

BATCH = {"batch": bytes(16), "count": 8, "bases": b"\0"}


@pytest.fixture(scope="module")
def bad_frames():
    """Lists of frames from another link, as they were or spoilt, in any order."""
    halves = Prepare(bits=b"\0", **BATCH), Measure(**BATCH)
    outcomes = Outcomes(batch=bytes(16), sent=8, bits=b"\0", detected=b"\0")
    frames = [wire.encode(message) for message in (*halves, outcomes)]
    with small_rounds():
        Link(Scenario("improved", 1), tamper=lambda frame, _: frames.append(frame) or [frame]).run()
    real = st.integers(0, len(frames) - 1).map(lambda number: frames[number])
    return st.lists(real | real.flatmap(garbling.spoilt), min_size=1, max_size=4)


@pytest.fixture
def link(tmp_path, monkeypatch):
    monkeypatch.setattr(sockets, "_LONGEST_RETRY", 0.05)
    with Threads(tmp_path) as link:
        yield link


@pytest.fixture
def loop():
    with asyncio.Runner() as runner:
        yield runner


@pytest.fixture
def many_times(loop, bad_frames):
    """Runs `talk(flag, frames)` on generated arguments."""

    def run(talk):
        @settings(
            max_examples=25,
            derandomize=True,
            deadline=None,
            phases=[Phase.generate],  # the services keep their state, so shrinking would mislead
            suppress_health_check=list(HealthCheck),
        )
        @given(st.booleans(), bad_frames)
        def example(flag, frames):
            loop.run(talk(flag, frames))

        example()

    return run


@contextlib.contextmanager
def nothing_is_spent(link):
    before = pools(link, "alice")
    yield
    assert link.all_run()
    assert pools(link, "alice") == pools(link, "bob") == before
    link.run(*{"alice", "bob", "channel"} - set(link.endings)).await_key()


async def call(link, caller, service):
    context = tls.context(link.settings(caller), server=False)
    return await sockets.dial(link.settings(service).listen, context, service, MAX_CHANNEL_FRAME)


@contextlib.contextmanager
def standing_in(link, loop, role):
    """Listen in this role's place. Gives the queue of callers."""
    callers, config = asyncio.Queue(), link.settings(role)

    async def attend(connection):
        callers.put_nowait(connection)
        await connection.wait_closed()

    async def close():
        server.close()
        await server.wait_closed()

    context, roles = tls.context(config, server=True), ("alice", "bob")
    listening = sockets.listen(config.listen, context, roles, attend, 1 << 20, Log(role, "text"))
    server = loop.run(listening)
    try:
        yield callers
    finally:
        loop.run(close())


def greeting(link, role, kind, context=b"", **fields):
    with contextlib.closing(KeyStore.inspect(link.folder / role / "keys.db")) as store:
        fields = fields or {"tags": [], "least_kappa": 0}
        message = kind(nonce=bytes(16), ledger=store.state.summary(), **fields)
        return wire.encode(wire.sealed(message, bytes.fromhex(store.state.secret), context))


async def send_and_leave(connection, frames):
    with contextlib.suppress(ConnectionClosed):
        for frame in frames:
            await connection.send(frame)
    await connection.close()


async def heard(connection):
    return wire.decode(await connection.recv()).message


def test_bob(link, many_times):
    async def visit(is_abrupt, frames):
        connection = await call(link, "alice", "bob")
        if not is_abrupt:
            await connection.send(greeting(link, "alice", Hello))
            assert isinstance(await heard(connection), Welcome)
        await send_and_leave(connection, frames)

    with nothing_is_spent(link.run("channel", "bob")):
        many_times(visit)
        assert "connected to alice" in link.said("bob")
        assert link.said("bob").count("dropped the connection to alice") > 3


def test_alice(link, loop, many_times):
    async def answer(is_abrupt, frames):
        connection = await callers.get()
        nonce = (await heard(connection)).nonce
        if not is_abrupt:
            await connection.send(greeting(link, "bob", Welcome, nonce, last_tag=b""))
            await heard(connection)
        await send_and_leave(connection, frames)

    with nothing_is_spent(link), standing_in(link, loop, "bob") as callers:
        link.run("channel", "alice")
        many_times(answer)
        assert "connected to bob" in link.said("alice")
        assert link.said("alice").count("dropped the connection to bob") > 3


def test_the_channel(link, many_times):
    async def visit(is_bob, frames):
        await send_and_leave(await call(link, "bob" if is_bob else "alice", "channel"), frames)

    with nothing_is_spent(link.run("channel")):
        many_times(visit)
        assert link.said("channel").count("dropped the connection") > 3


def test_a_party_whose_channel_talks_nonsense(link, loop, many_times):
    async def answer(_flag, frames):
        await send_and_leave(await callers.get(), frames)

    with nothing_is_spent(link), standing_in(link, loop, "channel") as callers:
        link.run("bob")
        many_times(answer)
        assert "dropped the connection to the channel" in link.said("bob")


@pytest.mark.parametrize("service", ["bob", "channel"])
def test_an_oversized_frame_is_refused_from_its_header(link, loop, service):
    async def visit():
        connection = await call(link, "alice", service)
        connection.transport.write(b"\x82\xff" + (1 << 27).to_bytes(8) + b"mask")
        await connection.recv()

    with nothing_is_spent(link.run(service)), pytest.raises(ConnectionClosed, match="1009"):
        loop.run(visit())


def test_a_draw_that_is_never_answered_ends_the_connection(link, loop):
    async def ignore_a_draw():
        connection = await call(link, "alice", "bob")
        await connection.send(greeting(link, "alice", Hello))
        await heard(connection)
        await asyncio.to_thread(link.await_words, "bob", "connected to alice")
        assert await asyncio.to_thread(application.take) is None
        assert isinstance(await heard(connection), Draw)
        await asyncio.wait_for(connection.wait_closed(), 30)

    link.run("channel", "bob").run("alice", rounds=2).endings.pop("alice").result(PATIENCE)
    link.end("bob")
    link.run("bob", round_timeout=2)
    with nothing_is_spent(link), contextlib.closing(Application(link, "bob")) as application:
        loop.run(ignore_a_draw())
        assert "no answer to a draw" in link.said("bob")
