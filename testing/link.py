"""What both kinds of link offer a test: their parties, their messages and the hook."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from qke.common.bits import Bits
from qke.common.errors import InputError
from qke.common.files.config import link_settings
from qke.common.keys.state import POOLS
from qke.common.keys.store import KeyStore
from qke.common.monitoring import diagram
from qke.common.monitoring.status import status
from qke.common.monitoring.trace import TraceEntry, Tracer, write_trace
from qke.common.quantities import parse_count
from qke.common.report import RoundReport
from qke.common.service.setup import SEED_BITS
from qke.common.settings import ChannelRules, rules_of, validated
from qke.testing import watching
from qke.testing.message import Message, as_edited

Hook = Callable[[Message], Message | None]
MOST_RECONNECTIONS = 10
# They say that a connection broke, and nothing about the qubits.
INTERRUPTIONS = ("disconnected", "timeout", "bad_message", "channel_lost")
_ROUND_BITS, _PULSE_ROUND_BITS = 1 << 17, 1 << 20
_MOST_SEED_BITS = 1 << 30


@dataclass(frozen=True)
class RoundOutcome:
    committed: bool
    reason: str | None = None  # why not
    key_bits: int = 0
    round: int | None = None
    detail: str = ""
    report: dict[str, Any] = field(default_factory=dict, repr=False)  # as in the log


def ends_a_round(report: RoundReport) -> bool:
    """A calibration counts only if it rules out any round, as when Eve listens."""
    if report.protocol == "calibration" or report.protocol is None:
        return report.outcome == "aborted" and report.reason not in INTERRUPTIONS
    return report.outcome in ("committed", "aborted")


def outcome_of(reports: Iterable[RoundReport]) -> RoundOutcome | None:
    """Of the first round that has ended, from both parties' reports, Alice's first."""
    if not (ended := list(filter(ends_a_round, reports))):
        return None
    same = [report for report in ended if report.round == ended[0].round]
    # One party knows why it hung up. The other knows only that it did.
    told = next((report for report in same if report.reason != "disconnected"), same[0])
    is_committed = told.outcome == "committed"
    return RoundOutcome(
        is_committed, told.reason, told.key_bits, told.round, told.detail or "", told.as_json()
    )


class Key(bytes):
    """It prints as its length."""

    def __repr__(self) -> str:
        return f"<{len(self):,} bytes of key>"

    __str__ = __repr__


class SeededKey(Key):
    def __repr__(self) -> str:
        return f"<{len(self):,} bytes of seeded key, not secret>"

    __str__ = __repr__


class Party(ABC):
    """Alice or Bob, as of now."""

    key_is_secret = False
    _key_type: type[Key] = SeededKey

    def __init__(self, role: str, keys: list[Bits], reports: list[RoundReport]) -> None:
        self.role = role
        self._keys, self._reports = keys, reports

    @abstractmethod
    def _look(self, read: Callable[[KeyStore], Any]) -> Any:
        """What `read` finds in this party's store."""

    @property
    def pools(self) -> dict[str, int]:
        """How many bits each holds."""
        state = self._look(lambda store: store.state)
        return {pool: state.level(pool) for pool in POOLS}

    @property
    def pool_contents(self) -> dict[str, bytes]:
        def read(store: KeyStore) -> dict[str, bytes]:
            heads, level = store.state.heads, store.state.level
            return {p: self._key_type(store.read(p, heads[p], level(p)).data) for p in POOLS}

        return dict(self._look(read))

    @property
    def preshared_bits_spent(self) -> int:
        """κ. The keys of tags are `auth_bits_spent`."""
        return int(self._look(lambda store: store.state.heads["kappa"]))

    @property
    def auth_bits_spent(self) -> int:
        return int(self._look(lambda store: store.state.heads["tags"]))

    @property
    def key(self) -> bytes:
        """All that its rounds have made, packed, with zeros to fill the last byte."""
        return self._key_type(Bits.join(list(self._keys)).data)

    @property
    def rounds(self) -> list[dict[str, Any]]:
        """The log's `round` events so far."""
        return [report.as_json() for report in list(self._reports)]

    @property
    def status(self) -> dict[str, Any]:
        """As `qke status --json` gives it."""
        return dict(self._look(status))

    def __repr__(self) -> str:
        secrecy = "" if self.key_is_secret else ", seeded and not secret"
        return f"<{self.role}, with {sum(map(len, self._keys)):,} bits of new key{secrecy}>"


class Link(watching.Watched):
    def __init__(self) -> None:
        self.messages: list[Message] = []
        self._hook: Hook | None = None
        self._tracer = Tracer()
        self._trace: list[TraceEntry] = []
        super().__init__()

    def intercept(self, hook: Hook | None) -> Hook | None:
        """From now on the hook gets each message, and returns what arrives, or None to drop it.

        It replaces the hook before it. None removes that.
        """
        if hook is not None and not callable(hook):
            raise InputError("intercept takes a function of one message, or None")
        self._hook = hook
        return hook

    def diagram(self, format: str = "text", last: int | None = None) -> str:
        """The messages as a sequence diagram, in "text", "mermaid" or "svg"."""
        if format not in diagram.FORMS:
            raise InputError(f"format: {format!r} is not one of {', '.join(diagram.FORMS)}")
        return diagram.render(self._trace[-last:] if last else list(self._trace), format)

    def save_trace(self, path: str | os.PathLike[str]) -> None:
        """As --trace-out does, for `qke trace`."""
        write_trace(Path(path), list(self._trace))

    def _repr_svg_(self) -> str:
        return self.diagram("svg", watching.MOST_SHOWN)

    def _pass(self, sender: Any, receiver: Any, frame: bytes, time: float, fate: str) -> Message:
        """Show a frame to the hook, unless it is the test's own, and record what became of it."""
        entry = self._tracer.entry(sender, receiver, frame, time)
        message = Message(sender, receiver, frame, time, entry.round, fate)
        if self._hook and fate == "delivered":
            answer = self._hook(message)
            if answer is not None and not isinstance(answer, Message):
                kind = type(answer).__name__
                raise InputError(f"a hook returns a message, or None to drop it, not a {kind}")
            if answer is None:
                message = replace(message, fate="dropped")
            elif (arriving := as_edited(answer).frame) != frame:
                message = replace(message, frame=arriving, fate="altered")
        if message.fate != "delivered":
            entry = replace(entry, note=message.fate, spends=entry.spends * (fate == "delivered"))
        self.messages.append(message)
        self._trace.append(entry)
        return message


def service_named(party: object) -> str:
    name = party.role if isinstance(party, Party) else party
    if name not in ("alice", "bob", "channel"):
        raise InputError(f"{name!r} is not one of alice, bob and channel")
    return str(name)


def checked_conditions(changes: Mapping[str, object]) -> dict[str, Any]:
    for name in changes.keys() - ChannelRules.model_fields.keys():
        known = ", ".join(ChannelRules.model_fields)
        raise InputError(f"{name!r} is not a condition of the channel; those are {known}")
    checked = validated(ChannelRules, changes)
    return {name: getattr(checked, name) for name in changes}


def small_link(given: Mapping[str, object]) -> tuple[dict[str, object], int]:
    """The config keys of a link with small rounds, and the bits of its preshared κ."""
    settings = {name: value for name, value in given.items() if value is not None}
    try:
        seed_bits = parse_count(settings.pop("seed_bits", SEED_BITS), 1, _MOST_SEED_BITS)
    except InputError as error:
        raise InputError(f"seed_bits: {error}") from None
    for name in settings.keys() & {"raw", "alice_raw", "bob_raw"}:
        raise InputError(f"{name}: a test's link has a channel; qke.run_protocol takes your bits")
    if "rounds" in settings:
        raise InputError("rounds: call run_round() for each")
    settings = link_settings(settings)
    if not (rules := rules_of(settings)).round_bits:
        settings["round_bits"] = _PULSE_ROUND_BITS if rules.source == "decoy" else _ROUND_BITS
    return settings, seed_bits
