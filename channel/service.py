"""The channel's service: Alice prepares, Bob measures, and an operator sets the conditions."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from dataclasses import asdict, fields, replace
from typing import TYPE_CHECKING, Any, cast

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from qke.channel.fibre import Fibre
from qke.channel.simulator import ChannelSimulator
from qke.common.defaults import CONDITIONS, OPTICS
from qke.common.errors import PeerError
from qke.common.limits import MAX_CHANNEL_FRAME
from qke.common.log import Log
from qke.common.monitoring.monitor import serve_monitor
from qke.common.monitoring.trace import Speaker, TraceFile
from qke.common.protocol import wire
from qke.common.protocol.messages import Conditions, Measure, Message, Prepare
from qke.common.randomness import Randomness
from qke.common.settings import ChannelConfig
from qke.common.transport import sockets, tls
from qke.common.transport.liveness import live

if TYPE_CHECKING:
    from prometheus_client.core import Metric

_MAY_SEND: dict[str, type[Message]] = {"alice": Prepare, "bob": Measure, "operator": Conditions}


class Channel:
    def __init__(self, config: ChannelConfig, log: Log) -> None:
        self.log = log
        fibre = Fibre(**{field.name: getattr(config, field.name) for field in fields(Fibre)})
        self._simulator = ChannelSimulator(fibre, Randomness())
        self._trace = TraceFile(config.trace_out, "channel")
        self._turn = asyncio.Lock()
        self._parties: dict[str, ServerConnection] = {}
        self._busy_seconds = 0.0

    async def attend(self, connection: ServerConnection) -> None:
        role = sockets.role_of(connection)
        live(connection).tap = self._trace.tap(cast(Speaker, role))
        if role != "operator":
            if earlier := self._parties.get(role):
                earlier.transport.abort()
            self._parties[role] = connection
            self.log.recovered(role, f"{role} has connected")
        try:
            while True:
                message = wire.decode(await connection.recv()).message
                if not isinstance(message, _MAY_SEND[role]):
                    raise PeerError(f"an unexpected {wire.NAMES[type(message)]} message")
                if isinstance(message, Prepare | Measure):
                    await self._carry(message)
                else:
                    await connection.send(wire.encode(self._adjust(message)))
        except PeerError as error:
            self.log.problem(role, f"dropped the connection to {role}: {error}")
            if isinstance(error, wire.OtherVersion):
                with contextlib.suppress(ConnectionClosed):
                    await connection.send(error.reply)
        except ConnectionClosed:
            pass
        finally:
            if self._parties.get(role) is connection:
                del self._parties[role]

    async def _carry(self, half: Prepare | Measure) -> None:
        async with self._turn:
            started = time.monotonic()
            answers = await asyncio.to_thread(self._simulator.receive, half)
            self._busy_seconds += time.monotonic() - started
        for answer in answers:
            if bob := self._parties.get("bob"):
                with contextlib.suppress(ConnectionClosed):
                    await bob.send(wire.encode(answer))

    def _adjust(self, changes: Message) -> Conditions:
        if values := changes.model_dump(exclude_none=True):
            self._simulator.fibre = replace(self._simulator.fibre, **values)
            self.log.event(
                "conditions", f"now {self.conditions()}", **asdict(self._simulator.fibre)
            )
        return Conditions(**asdict(self._simulator.fibre))

    def conditions(self) -> str:
        fibre = self._simulator.fibre
        parts = [f"{name} {100 * getattr(fibre, name):g}%" for name in CONDITIONS]
        parts += [f"attack {fibre.attack}"] * (fibre.attack != "intercept")
        parts += [
            f"{name} {value:g}"
            for name, usual in OPTICS.items()
            if (value := getattr(fibre, name)) != usual
        ]
        return ", ".join(parts)

    def missing(self) -> list[str]:
        return [role for role in ("alice", "bob") if role not in self._parties]

    def state(self) -> dict[str, Any]:
        return {"role": "channel", "missing": self.missing(), **asdict(self._simulator.fibre)}

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        simulator = self._simulator
        yield GaugeMetricFamily(
            "qke_ready", "1 when both parties are connected", not self.missing()
        )
        yield CounterMetricFamily("qke_qubits", "Qubits measured", simulator.qubits_measured)
        yield CounterMetricFamily(
            "qke_log_lines_dropped", "Lines that the log did not take", self.log.dropped_lines
        )
        yield GaugeMetricFamily("qke_qubits_held", "Qubits that wait", simulator.qubits_held)
        for name in (*CONDITIONS, "distance"):
            value = getattr(simulator.fibre, name)
            yield GaugeMetricFamily(f"qke_channel_{name}", f"The {name} setting", value)
        stages = CounterMetricFamily("qke_stage_seconds", "Time at work", labels=["stage"])
        stages.add_metric(["qubits"], self._busy_seconds)
        yield stages


async def serve(config: ChannelConfig, log: Log) -> None:
    tls.own_holder(config, "channel")
    channel, context = Channel(config, log), tls.context(config, server=True, log=log)
    server = await sockets.listen(
        config.listen, context, _MAY_SEND, channel.attend, MAX_CHANNEL_FRAME, log
    )
    async with server, serve_monitor(config.monitor_listen, channel):
        log.event("started", f"listening on {config.listen} with {channel.conditions()}")
        await tls.watch_own(config, log)
