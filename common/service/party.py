"""The asyncio driver that Alice and Bob share: sockets on the event loop, the protocol off it."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from qke.common.delivery.delivery import Delivery
from qke.common.delivery.paced import PacedKeys
from qke.common.delivery.service import KeyService
from qke.common.errors import PeerError, StoreError
from qke.common.keys.key_file import KeyFile
from qke.common.keys.pacing import Pacer
from qke.common.keys.store import KeyStore
from qke.common.limits import MAX_CHANNEL_FRAME, WINDOW
from qke.common.monitoring.monitor import serve_monitor
from qke.common.monitoring.observer import Observer
from qke.common.monitoring.trace import TraceFile
from qke.common.protocol import wire, world
from qke.common.protocol.messages import Draw, Drawn
from qke.common.protocol.session import Session
from qke.common.protocol.world import Done, Output, Role, World
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from qke.common.settings import PartyConfig
from qke.common.transport import sockets, tls
from qke.common.transport.lifetime import Job, first_to_end
from qke.common.transport.liveness import LiveConnection, live
from qke.common.transport.throughput import Throughput

Result = TypeVar("Result")
Input = Callable[[Session], None]
_TICK, _IDLE_TICK = 0.1, 1.0
# An honest peer never has this many frames waiting in either direction.
_BACKLOG = 8 * WINDOW
_UNANSWERED = " before he answered the greeting; check that Bob runs behind any proxy"
# A Bob of that version cannot say why he leaves, but he closes in good order.
_OLD_BOB = f", and that he is not of wire version 1, as this service speaks version {wire.VERSION}"


def open_store(config: PartyConfig, role: Role) -> KeyStore:
    link = tls.own_holder(config, role).link
    store = KeyStore.open(config.store)
    if (store.state.link, store.state.role) != (link, role):
        store.close()
        raise StoreError(
            f"{config.store} is {store.state.role}'s store for link {store.state.link}, but the "
            f"certificate is {role}'s for link {link}; use the folders of one `qke init`"
        )
    return store


class Party:
    """Feeds a session from its connections, one input at a time, on a worker thread."""

    def __init__(
        self,
        role: Role,
        config: PartyConfig,
        observer: Observer,
        new_session: Callable[[World], Session],
        key_out: KeyFile | None = None,
    ) -> None:
        store, self.log = observer.store, observer.log
        self.client_tls = tls.context(config, server=False, log=self.log)
        self.observer = observer
        self.throughput = Throughput()  # of the line to the peer, over all connections
        self.done: asyncio.Future[Done] = asyncio.get_running_loop().create_future()
        self._config = config
        self._new_session = new_session
        self._key_out = key_out
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="protocol")
        self._delivery = Delivery(role, config, store, observer.audit)
        self.keys: KeyService = self._delivery  # what the key API serves
        self._trace = TraceFile(config.trace_out, role)
        self._pacer = pacer = Pacer(config.key_rate, config.clock, store)
        if config.is_paced:
            self.keys = PacedKeys(self.keys, partial(pacer.held_bits, role))

        def emit(output: Output) -> None:
            # On the protocol's thread, before it can start another round.
            if isinstance(output, RoundReport | world.Greeted):
                pacer.note(output if isinstance(output, RoundReport) else None)
            self.done.get_loop().call_soon_threadsafe(self._act_on, output)

        self._world = World(role, store, Randomness(), time.monotonic, emit)
        self._inputs: asyncio.Queue[Input] | None = None
        self._to_peer: asyncio.Queue[bytes] = asyncio.Queue()
        # Outlives the channel's connection, so that the services can start in any order.
        self._to_channel: deque[bytes] = deque(maxlen=2 * WINDOW)
        self._channel_has_mail = asyncio.Event()
        self._context: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()

    async def run(self, link: Callable[[], Job], uses_channel: bool) -> Done:
        """Serve until the work is done, or something is wrong that reconnecting cannot mend."""
        config = self._config
        jobs: list[Callable[[], Job]] = [link, self._delivery.run]
        jobs.append(partial(tls.watch_own, config, self.log, config.app_ca))
        if uses_channel:
            dial = partial(sockets.keep_dialling, config.channel, self.client_tls, "channel")
            jobs.append(partial(dial, self._use_channel, MAX_CHANNEL_FRAME, self.log))
        try:
            async with self._serve_keys(), serve_monitor(config.monitor_listen, self.observer):
                started = f"started: protocol {config.protocol}, code {config.code}"
                self.log.event("started", started)
                self.observer.start(config)
                await first_to_end(self._until_done(uses_channel), *(job() for job in jobs))
        finally:
            await asyncio.to_thread(self._worker.shutdown)
        return self.done.result()

    async def converse(self, connection: Connection) -> None:
        """Run one session with the other party, until the connection ends."""
        peer, error = self._world.peer, None
        live(connection).throughput = self.throughput
        live(connection).tap = self._trace.tap(peer)
        inputs: asyncio.Queue[Input] = asyncio.Queue(_BACKLOG)
        draws: asyncio.Queue[Draw | Drawn] = asyncio.Queue(2)
        self._to_peer, self._context = asyncio.Queue(), self.done.get_loop().create_future()
        session = await self._work(partial(self._new_session, self._world))
        self._inputs = inputs
        try:
            await first_to_end(
                self._think(session, inputs, live(connection)),
                self._listen(connection, inputs, draws),
                self._speak(connection),
                self._delivery.exchange(self._context, live(connection), draws),
            )
        except ConnectionClosed as closed:
            hint = _UNANSWERED if peer == "bob" and not session.greeted else ""
            if hint and closed.rcvd and closed.rcvd.code == CloseCode.NORMAL_CLOSURE:
                hint += _OLD_BOB
            self.log.problem(peer, f"the connection to {peer} {live(connection).ending}{hint}")
        except PeerError as broken:
            error = broken
            if isinstance(error, wire.OtherVersion):
                self._to_peer.put_nowait(error.reply)
            self.log.problem(peer, f"dropped the connection to {peer}: {error}")
        finally:
            self._inputs, self.observer.peer_is_up = None, False
            self._to_channel.clear()
            await asyncio.shield(self._work(partial(session.close, error)))
            await self._say_last_words(connection)

    def _serve_keys(self) -> contextlib.AbstractAsyncContextManager[None]:
        config, audit = self._config, self.observer.audit
        if config.api_listen is None:
            return contextlib.nullcontext()
        from qke.common.delivery.etsi import serve_keys
        from qke.common.delivery.operator import operator_routes
        from qke.common.delivery.script import Script

        script = Script(self.log) if config.for_tests else None
        routes = operator_routes(self._delivery, script)
        return serve_keys(
            self.keys, audit, config.api_listen, config, config.app_ca, routes, script
        )

    async def _until_done(self, uses_channel: bool) -> None:
        await asyncio.wait([self.done])
        if uses_channel and (seconds := self._pacer.seconds_left()) > 0:
            self.log.event("pacing", f"waiting {seconds:,.1f} s for the last of the key")
            await asyncio.sleep(seconds)
            self.observer.summary.extend_to(now := time.monotonic())
            self.log.event("released", "all key has been released", finished=now)

    async def _work(self, job: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._worker, job)

    async def _think(
        self, session: Session, inputs: asyncio.Queue[Input], connection: LiveConnection
    ) -> None:
        def step(batch: list[Input]) -> None:
            for given in batch:
                given(session)
                session.advance(self._pacer.is_round_due() and self.observer.channel_is_up)
            # What is queued here, or crawls along the line, may be the answer that a round awaits.
            is_clear = connection.seconds_since_congestion() > self._config.round_timeout
            if inputs.empty() and is_clear:
                session.check_deadlines()
            if not batch:
                session.advance(self._pacer.is_round_due() and self.observer.channel_is_up)

        while True:
            batch = []
            # Only Alice starts rounds, so between them Bob has little to wake for.
            is_idle = self._world.role == "bob" and not session.rounds
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_TICK if is_idle else _TICK):
                    batch.append(await inputs.get())
            # Handing work to the thread costs more than most messages do.
            while not inputs.empty() and len(batch) < WINDOW:
                batch.append(inputs.get_nowait())
            await self._work(partial(step, batch))
            if self._to_peer.qsize() > _BACKLOG:
                raise PeerError("it sends and does not read")

    async def _listen(
        self,
        connection: Connection,
        inputs: asyncio.Queue[Input],
        draws: asyncio.Queue[Draw | Drawn],
    ) -> None:
        try:
            while True:
                packet = wire.decode(await connection.recv())
                if isinstance(packet.message, Draw | Drawn):
                    await draws.put(packet.message)
                else:
                    await inputs.put(partial(Session.receive, packet=packet))
        except ConnectionClosed:
            # The peer's last words may say why it hung up, so the session hears them first.
            heard, loop = asyncio.Event(), asyncio.get_running_loop()

            def mark(_session: Session) -> None:
                loop.call_soon_threadsafe(heard.set)

            await inputs.put(mark)
            await heard.wait()
            raise

    async def _speak(self, connection: Connection) -> None:
        while True:
            frame = await self._to_peer.get()
            with contextlib.suppress(ConnectionClosed):
                await connection.send(frame)

    async def _say_last_words(self, connection: Connection) -> None:
        with contextlib.suppress(ConnectionClosed, TimeoutError):
            async with asyncio.timeout(1):
                while not self._to_peer.empty():
                    await connection.send(self._to_peer.get_nowait())

    async def _use_channel(self, connection: Connection) -> None:
        async def hear() -> None:
            while True:
                packet = wire.decode(await connection.recv())
                self._offer(partial(Session.receive_from_channel, packet=packet))

        async def speak() -> None:
            while True:
                while self._to_channel:
                    await connection.send(self._to_channel.popleft())
                await self._channel_has_mail.wait()
                self._channel_has_mail.clear()

        live(connection).tap = self._trace.tap("channel")
        self.observer.channel_is_up = True
        self.log.recovered("channel", "connected to the channel")
        try:
            await first_to_end(hear(), speak())
        except ConnectionClosed:
            self.log.problem("channel", f"the connection to the channel {live(connection).ending}")
        except PeerError as error:
            self.log.problem("channel", f"dropped the connection to the channel: {error}")
        finally:
            self.observer.channel_is_up = False
        self._offer(Session.lose_channel)

    def _offer(self, given: Input) -> None:
        # If there is no room, the peer is flooding us, and the round's deadline cleans up.
        if self._inputs and not self._inputs.full():
            self._inputs.put_nowait(given)

    def _act_on(self, output: Output) -> None:
        match output:
            case world.ToPeer(frame):
                self._to_peer.put_nowait(frame)
            case world.ToChannel(frame):
                self._to_channel.append(frame)
                self._channel_has_mail.set()
            case world.Greeted(context) if self._inputs:
                self._context.set_result(context)
                self.observer.peer_is_up = True
                self.log.recovered(self._world.peer, f"connected to {self._world.peer}")
            case world.Notice(message, None):
                self.log.event("notice", message)
            case world.Notice(message, str(subject)):
                self.log.problem(subject, message)
            case RoundReport():
                self.observer.record(output)
            case world.NewKey(key) if self._key_out is not None:
                self._key_out.append(key)
            case Done() if not self.done.done():
                self.done.set_result(output)
