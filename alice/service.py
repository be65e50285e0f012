"""Alice's service: she dials Bob and the channel."""

from qke.alice.planning.planner import Planner
from qke.alice.session import AliceSession
from qke.common.keys.key_file import KeyFile
from qke.common.limits import MAX_LINK_FRAME
from qke.common.monitoring.observer import Observer
from qke.common.protocol.world import Done
from qke.common.service.party import Party
from qke.common.settings import AliceConfig
from qke.common.transport import sockets


async def serve(
    config: AliceConfig, observer: Observer, planner: Planner, key_out: KeyFile | None = None
) -> Done:
    party = Party("alice", config, observer, lambda world: AliceSession(world, planner), key_out)
    observer.settings = {"protocol": config.protocol, "source": config.source}
    party.throughput = planner.bandwidth.throughput

    async def call_bob() -> None:
        await sockets.keep_dialling(
            config.bob, party.client_tls, "bob", party.converse, MAX_LINK_FRAME, party.log
        )

    return await party.run(call_bob, uses_channel=planner.source.uses_channel)
