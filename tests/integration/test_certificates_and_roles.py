import asyncio
import ssl

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from qke.channel import service as channel
from qke.common.errors import PeerError
from qke.common.log import Log
from qke.common.monitoring.observer import Observer
from qke.common.protocol import wire
from qke.common.protocol.messages import Conditions, Measure, Prepare
from qke.common.service.party import open_store
from qke.common.transport import sockets, tls
from qke.common.transport.lifetime import first_to_end
from qke.lab.party import serve_party
from support.services import Services

BATCH = {"batch": bytes(16), "count": 8, "bases": b"\0"}


@pytest.fixture
def link(tmp_path):
    return Services(tmp_path / "ours")


def against(link, visit):
    """Run `visit` while Bob and the channel listen."""

    async def once_they_listen():
        for role in ("bob", "channel"):
            while not await answers(link.settings(role).listen):
                await asyncio.sleep(0.02)
        await visit()

    async def answers(address):
        try:
            (await asyncio.open_connection(*address))[1].close()
        except OSError:
            return False
        return True

    async def main():
        config = link.settings("bob")
        observer = Observer(open_store(config, "bob"), Log("bob", "text"))
        await first_to_end(
            serve_party(config, observer),
            channel.serve(link.settings("channel"), Log("channel", "text")),
            once_they_listen(),
        )
        observer.store.close()

    asyncio.run(main())


def client(link, folder, name=None):
    return tls.context(link.credentials(folder, name or folder), server=False)


async def call(link, role, context):
    return await connect(f"wss://{link.settings(role).listen}/", ssl=context, proxy=None)


@pytest.mark.parametrize(
    ("server", "folder", "name"),
    [
        ("bob", "bob", "bob"),
        ("bob", "channel", "channel"),
        ("bob", "operator", "operator"),
        ("bob", "apps", "alice-app"),
        ("channel", "channel", "channel"),
        ("channel", "apps", "bob-app"),
    ],
)
def test_a_role_that_is_not_served_is_refused(link, server, folder, name):
    async def visit():
        await (await call(link, server, client(link, "alice"))).close()
        with pytest.raises(InvalidStatus, match="403"):
            await call(link, server, client(link, folder, name))

    against(link, visit)


@pytest.mark.parametrize("server", ["bob", "channel"])
def test_a_stranger_is_refused(link, tmp_path, server):
    theirs = Services(tmp_path / "theirs").credentials("alice", "alice")
    foreign = tls.context(theirs.model_copy(update={"ca": link.settings("bob").ca}), server=False)
    anonymous = ssl.create_default_context(cafile=link.settings("bob").ca)
    outdated = client(link, "alice")
    outdated.minimum_version = outdated.maximum_version = ssl.TLSVersion.TLSv1_2

    async def visit():
        for context in (foreign, anonymous, outdated):
            with pytest.raises((OSError, WebSocketException)):
                await call(link, server, context)

    against(link, visit)


def test_a_caller_checks_whom_it_has_reached(link, tmp_path):
    stranger = client(Services(tmp_path / "theirs"), "alice")

    async def visit():
        with pytest.raises(PeerError, match="not bob's"):
            await sockets.dial(link.settings("channel").listen, client(link, "alice"), "bob", 100)
        with pytest.raises(PeerError, match="certificate is refused"):
            await sockets.dial(link.settings("bob").listen, stranger, "bob", 100)

    against(link, visit)


@pytest.mark.parametrize(
    ("role", "message"),
    [
        ("alice", Measure(**BATCH)),
        ("alice", Conditions(eve=0.0)),
        ("operator", Measure(**BATCH)),
        ("operator", Prepare(bits=b"\0", **BATCH)),
    ],
)
def test_the_channel_takes_from_each_role_only_its_own_message(link, role, message):
    async def visit():
        connection = await call(link, "channel", client(link, role))
        await connection.send(wire.encode(message))
        with pytest.raises(ConnectionClosed):
            await asyncio.wait_for(connection.recv(), 30)

    against(link, visit)
