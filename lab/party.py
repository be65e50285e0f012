"""The one way to open Alice or Bob. Each is imported on use, so a service loads only its own."""

from collections.abc import Callable, Coroutine, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from qke.common.codes.assisted import Code
from qke.common.keys.key_file import KeyFile
from qke.common.keys.state import Store
from qke.common.log import Log
from qke.common.monitoring.observer import Observer
from qke.common.protocol.agreed_code import fixed_code
from qke.common.protocol.raw_source import RawData
from qke.common.protocol.session import Session
from qke.common.protocol.world import Done, Role, World
from qke.common.service.host import storage_warning
from qke.common.service.party import open_store
from qke.common.service.warm_up import warm_up
from qke.common.settings import AliceRules, PartyConfig, Rules


@dataclass(frozen=True)
class OpenParty:
    """What outlives a party's connections, and is lost when it crashes, but for the store."""

    role: Role
    store: Store
    plans: Any  # Alice's Planner, or Bob's Policy
    new_session: Callable[[World], Session]


def open_party(
    role: Role,
    rules: Rules,
    store: Store,
    rounds: int | None = None,
    reader: RawData | None = None,
    code: Code | None = None,
    rationed: bool = False,
) -> OpenParty:
    """`code` stands in for the one that the rules name. Only Alice counts `rounds`."""
    if role == "bob":
        from qke.bob.acceptance import Policy
        from qke.bob.session import BobSession

        policy = Policy(rules, code or fixed_code(rules), reader)
        return OpenParty(role, store, policy, partial(BobSession, policy=policy))
    from qke.alice.planning.planner import Planner
    from qke.alice.session import AliceSession

    assert isinstance(rules, AliceRules)
    planner = Planner(rules, store.state, rounds, code, reader, rationed)
    return OpenParty(role, store, planner, partial(AliceSession, planner=planner))


@contextmanager
def observed_store(role: Role, config: PartyConfig, log: Log) -> Iterator[Observer]:
    """A service's store on disk, with what shows it to the operator."""
    with closing(open_store(config, role)) as store:
        if warning := storage_warning(config.store):
            log.problem("store", warning)
        yield Observer(store, log)


def serve_party(
    config: PartyConfig,
    observer: Observer,
    rounds: int | None = None,
    reader: RawData | None = None,
    key_out: KeyFile | None = None,
    opened: Callable[[OpenParty], object] = lambda _party: None,
) -> Coroutine[Any, Any, Done]:
    """Open the store's party and load its kernels. Awaiting the result runs its service."""
    role: Role = "alice" if isinstance(config, AliceRules) else "bob"
    observer.log.event("preparing", "loading kernels and codes; the first use compiles them")
    rationed = not config.traits.verifies_key and rounds is None and not reader
    if rationed and role == "alice":
        from qke.alice.planning.rationed_sizing import NOTICE

        observer.log.event("notice", NOTICE)
    party = open_party(role, config, observer.store, rounds, reader, rationed=rationed)
    opened(party)
    warm_up(config.protocol, decodes=role == "bob", has_recording=reader is not None)
    serve: Callable[..., Coroutine[Any, Any, Done]] = import_module(f"qke.{role}.service").serve
    return serve(config, observer, party.plans, key_out)
