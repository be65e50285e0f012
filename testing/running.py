"""The real services on free loopback ports, for testing an application against their key APIs."""

import asyncio
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

from qke.common.delivery.client import KeyClient, OperatorClient, credentials_in
from qke.common.errors import InputError, QkeError
from qke.common.files.config import ConfigFile
from qke.common.keys.state import APPLICATION_POOLS
from qke.common.keys.store import KeyStore
from qke.common.limits import MAX_CHANNEL_FRAME
from qke.common.protocol import wire
from qke.common.protocol.messages import Conditions
from qke.common.service.warm_up import warm_up
from qke.common.settings import CONFIGS, Address, Credentials, rules_of
from qke.common.transport import sockets, tls
from qke.lab.link import LocalLink, reserve_port
from qke.testing.endpoint import Endpoint
from qke.testing.link import (
    INTERRUPTIONS,
    MOST_RECONNECTIONS,
    Key,
    Link,
    Party,
    RoundOutcome,
    checked_conditions,
    ends_a_round,
    outcome_of,
    service_named,
    small_link,
)
from qke.testing.message import Message, as_edited
from qke.testing.relay import Relay
from qke.testing.services import Loop, Service

_PARTIES = ("alice", "bob")
# A full pool is 512 keys of 256 bits for each side. A dropped message is noticed in 5 s.
_DEFAULTS = {"pool_capacity_bits": 1 << 18, "round_timeout": 5}
_MOST_FIRST_ABORTS = 3
_LOOK_SECONDS = 0.005


class RunningParty(Party):
    key_is_secret = True
    _key_type = Key

    def __init__(self, service: Service, endpoint: Endpoint) -> None:
        super().__init__(service.role, service.keys, service.reports)
        self.endpoint = endpoint
        self._service = service

    @property
    def log(self) -> str:
        return self._service.printed.getvalue()

    def _look(self, read: Callable[[KeyStore], Any]) -> Any:
        if not self._service.config.store.exists():
            raise QkeError("this link has ended; read its stores inside the `with` block")
        with closing(KeyStore.inspect(self._service.config.store)) as store:
            return read(store)


class RunningLink(Link):
    """Use it with `with`, which returns once key can be drawn, unless `wait` is False.

    `settings` are the flags of `qke demo` and the keys of the configs, and `bob_settings`
    overrides them for Bob alone. `timeout` bounds each wait, in seconds.
    """

    alice: RunningParty
    bob: RunningParty
    folder: Path

    def __init__(
        self,
        *,
        wait: bool = True,
        timeout: float = 120.0,
        bob_settings: Mapping[str, object] | None = None,
        **settings: object,
    ) -> None:
        if "seed" in settings:
            raise InputError("seed: no service takes one, as its key is secret; use a MemoryLink")
        self._wait, self._timeout, self._bobs = wait, timeout, dict(bob_settings or {})
        for name in self._bobs.keys() - CONFIGS["bob"].model_fields.keys():
            raise InputError(f"bob_settings: Bob has no setting {name!r}")
        self._fills_soon = not settings.keys() & {
            "pool_capacity_bits",
            "key_rate",
            "clock",
            "round_interval",
        }
        self._settings, self._seed_bits = small_link(_DEFAULTS | settings | {"for_tests": True})
        self._services: dict[str, Service] = {}
        self._stack = ExitStack()
        self._has_ended = False
        self._turn = threading.RLock()  # of the hook, which may inject
        self._problems: list[BaseException] = []
        super().__init__()

    def __enter__(self) -> Self:
        if self._services:
            raise InputError("a RunningLink runs once; make a new one")
        with ExitStack() as stack:
            self._begin(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_error: object) -> None:
        with self._stack:
            if kind is None:
                self.check()

    def run_round(self) -> RoundOutcome:
        """Start a round, even if the pool is full, and wait until it has ended at both parties."""
        alice, bob = self._service("alice"), self._service("bob")
        for service in self._services.values():
            if not service.is_up:
                raise QkeError(f"{service.role} is stopped; start it first")
        asked, last_connection = time.monotonic(), self._relay.connections + MOST_RECONNECTIONS
        planners: list[Any] = []

        def outcome(*services: Service) -> RoundOutcome | None:
            return outcome_of(r for s in services for r in list(s.reports) if r.started >= asked)

        def is_over() -> bool:
            # A restart brings a new planner.
            if alice.party and alice.party.plans not in planners:
                planners.append(alice.party.plans)
                planners[-1].owes_a_round = True
            hers = outcome(alice)
            # Bob never reports a round whose proposal did not reach him.
            is_heard = hers and (outcome(bob) or hers.reason in INTERRUPTIONS)
            is_settled = not any(s.party and s.party.store.state.pending for s in (alice, bob))
            return bool(is_heard and is_settled) or self._relay.connections > last_connection

        is_in_time = self._until(is_over)
        planners[-1].owes_a_round = False
        return outcome(alice, bob) or RoundOutcome(False, "disconnected" if is_in_time else "idle")

    def inject(self, message: Message) -> None:
        """Send it at once, past the hook."""
        if not isinstance(message, Message) or "channel" in (message.sender, message.receiver):
            raise InputError("inject takes a Message between Alice and Bob")
        frame = as_edited(message).frame
        self._service(message.receiver)
        with self._turn:
            self._loop.run(self._relay.send(message.receiver, frame))
            self._pass(message.sender, message.receiver, frame, self._now(), "injected")

    def cut(self) -> None:
        """Break the line between Alice and Bob. They reconnect by themselves."""
        self._service("bob")
        self._loop.run(self._relay.cut())

    def stop(self, party: str | Party) -> None:
        """Its ports refuse connections until `start`. It forgets all but its store."""
        service = self._service(party)
        if service.role != "channel":
            self._note_unfired(service.role)
            self.cut()
        self._loop.run(service.stop())

    def start(self, party: str | Party) -> None:
        service = self._service(party)
        self._loop.run(service.start())

    def crash(self, party: str | Party) -> None:
        self.stop(party)
        self.start(party)

    def set(self, **conditions: object) -> None:
        """Change the channel, as in set(qber=0.05, eve=1)."""
        channel, changes = self._service("channel"), checked_conditions(conditions)
        channel.config = channel.config.model_copy(update=changes)

        async def tell() -> None:
            context, address = tls.context(self._operator, server=False), channel.config.listen
            async with await sockets.dial(address, context, "channel", MAX_CHANNEL_FRAME) as line:
                await line.send(wire.encode(Conditions(**changes)))
                await line.recv()

        if channel.is_up:
            self._loop.run(tell())

    def fail(
        self,
        party: str | Party,
        status: int | None = None,
        count: int = 1,
        *,
        delay: float = 0.0,
        empty: bool = False,
        silent: bool = False,
        lost: bool = False,
        route: str | None = None,
    ) -> None:
        """Script that key API's next `count` answers. With no other effect named, they are 503."""
        effects = {"status": status, "delay": delay, "empty": empty, "silent": silent, "lost": lost}
        self._order(party, "fail", effects | {"count": count, "route": route})

    def reset(self) -> None:
        """Forget the hook, its errors, and the faults that have not fired."""
        self.intercept(None)
        for role in _PARTIES:
            self._note_unfired(role)
        self._problems.clear()

    def check(self) -> None:
        """Raise if a hook or a service has failed, or a scripted fault has not fired."""
        __tracebackhide__ = True
        self._raise_problems()
        for role in _PARTIES:
            self._note_unfired(role)
        self._raise_problems()

    def __repr__(self) -> str:
        return f"<RunningLink, {len(self.messages)} messages>"

    def _begin(self, stack: ExitStack) -> None:
        self._began = time.monotonic()
        # Before anything listens, or the first compilation would outlast a round's timeout.
        warm_up(rules_of(self._settings).protocol, decodes=True)
        local = stack.enter_context(LocalLink(self._settings, seed_bits=self._seed_bits))
        self.folder, self._operator = (
            local.folder,
            credentials_in(local.folder / "operator", "operator"),
        )
        self._loop = stack.enter_context(closing(Loop()))
        for role in ("channel", "bob", "alice"):
            flags = self._bobs if role == "bob" else {}
            config = ConfigFile(local.config(role)).load(role, CONFIGS[role], flags, environment={})
            self._services[role] = Service(role, config)
        alice, bob = self._services["alice"], self._services["bob"]
        self.alice, self.bob = (RunningParty(each, self._endpoint(each)) for each in (alice, bob))
        self._relay = Relay(alice.config, bob.config, self._meddle, alice)
        relay = Address("127.0.0.1", reserve_port())
        server = self._loop.run(self._relay.listen(relay))

        async def end() -> None:
            async with server:
                await self._relay.cut()
                await asyncio.gather(*(service.stop() for service in self._services.values()))

        stack.callback(setattr, self, "_has_ended", True)
        stack.callback(lambda: self._loop.run(end()))
        alice.config = alice.config.model_copy(update={"bob": relay})
        for role in self._services:
            self.start(role)
        if self._wait and not self._until(self._has_key):
            raise QkeError(f"the link made no key in {self._timeout:g} s:\n{self.alice.log}")

    def _endpoint(self, service: Service) -> Endpoint:
        files = self._application(service.role)
        paths = map(str, (files.certificate, files.private_key, files.ca))
        return Endpoint(f"https://{service.config.api_listen}", f"{service.role}-app", *paths)

    def _application(self, role: str) -> Credentials:
        return credentials_in(self.folder / "apps", f"{role}-app")

    def _has_key(self) -> bool:
        """A small pool fills at once. The link then idles, so a test starts from a known state."""
        alice, bob = (self._services[role] for role in _PARTIES)
        ended = list(filter(ends_a_round, list(alice.reports)))
        failed = [each for each in ended if each.reason not in (None, *INTERRUPTIONS)]
        if len(failed) == len(ended) >= _MOST_FIRST_ABORTS:
            raise QkeError(
                f"the link makes no key ({failed[-1].detail}); for such a link, give wait=False"
            )
        if not alice.config.traits.verifies_key:
            return bool(alice.keys and bob.keys)
        least = alice.config.pool_capacity_bits // 2 if self._fills_soon else 1
        states = [each.party.store.state for each in (alice, bob) if each.party]
        if any(state.level(pool) < least for state in states for pool in APPLICATION_POOLS):
            return False
        # Paced key is in the store before it can be drawn.
        return self._fills_soon or all(self._loop.run(self._stock(role)) for role in _PARTIES)

    async def _stock(self, role: str) -> int:
        address, other = (
            self._services[role].config.api_listen,
            "bob" if role == "alice" else "alice",
        )
        async with KeyClient(address, self._application(role), f"{other}-app") as client:
            return int((await client.status())["stored_key_count"])

    def _until(self, condition: Callable[[], bool]) -> bool:
        deadline = time.monotonic() + self._timeout
        while not (holds := condition()) and time.monotonic() < deadline:
            self._raise_problems()
            time.sleep(_LOOK_SECONDS)
        self._raise_problems()
        return holds

    def _raise_problems(self) -> None:
        __tracebackhide__ = True
        for service in self._services.values():
            service.check()
        if self._problems:
            first, self._problems = self._problems[0], []
            raise first

    def _note_unfired(self, role: str) -> None:
        if self._service(role).is_up and (unfired := self._order(role, "reset", {})["unfired"]):
            self._problems.append(
                AssertionError(f"faults scripted for {role} never fired: {unfired}")
            )

    def _order(self, party: str | Party, order: str, body: dict[str, object]) -> dict[str, Any]:
        if (service := self._service(party)).role == "channel":
            raise InputError("the channel has no key API; name alice or bob")

        async def ask() -> dict[str, Any]:
            async with OperatorClient(service.config.api_listen, self._operator) as client:
                return await client.ask(order, body)

        return self._loop.run(ask())

    def _service(self, party: str | Party) -> Service:
        if not self._services or self._has_ended:
            raise QkeError("this link is not running; use it inside `with RunningLink() as link:`")
        return self._services[service_named(party)]

    def _now(self) -> float:
        return time.monotonic() - self._began

    async def _meddle(self, sender: str, receiver: str, frame: bytes) -> bytes | None:
        def meddle() -> bytes | None:
            with self._turn:
                try:
                    message = self._pass(sender, receiver, frame, self._now(), "delivered")
                except BaseException as error:  # pytest.fail raises no Exception
                    self._problems.append(error)
                    return frame
            return None if message.fate == "dropped" else message.frame

        # A hook may sleep or use the link's controls, so it stays off the services' loop.
        return await asyncio.to_thread(meddle)
