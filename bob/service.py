"""Bob's service: he listens for Alice and dials the channel."""

import asyncio

from websockets.asyncio.server import ServerConnection

from qke.bob.acceptance import Policy
from qke.bob.session import BobSession
from qke.common.keys.key_file import KeyFile
from qke.common.limits import MAX_LINK_FRAME
from qke.common.monitoring.observer import Observer
from qke.common.protocol.world import Done
from qke.common.service.party import Party
from qke.common.settings import BobConfig
from qke.common.transport import sockets, tls


async def serve(
    config: BobConfig, observer: Observer, policy: Policy, key_out: KeyFile | None = None
) -> Done:
    party = Party("bob", config, observer, lambda world: BobSession(world, policy), key_out)
    callers: asyncio.Queue[ServerConnection] = asyncio.Queue()
    latest: ServerConnection | None = None

    async def admit(connection: ServerConnection) -> None:
        # After a cut, Alice is back before her old connection has timed out.
        nonlocal latest
        if latest:
            latest.transport.abort()
        latest = connection
        callers.put_nowait(connection)
        await connection.wait_closed()

    async def answer_callers() -> None:
        while True:
            connection = await callers.get()
            await party.converse(connection)
            await connection.close()

    context = tls.context(config, server=True, log=party.log)
    server = await sockets.listen(
        config.listen, context, ["alice"], admit, MAX_LINK_FRAME, party.log
    )
    async with server:
        return await party.run(answer_callers, uses_channel=policy.source.uses_channel)
