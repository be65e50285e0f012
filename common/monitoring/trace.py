"""Traces: a JSON line for each message, with every bit string reduced to its length."""

import contextlib
import json
import os
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationError

from qke.common.errors import PeerError
from qke.common.files.text import create_bytes, file_error, read_head, read_text
from qke.common.limits import WINDOW
from qke.common.model import Count, Text
from qke.common.protocol import messages, wire
from qke.common.protocols import PROTOCOLS

VERSION = 1
_FIRST_BYTES = b'{"version": '
_LONGEST_LIST = 32
_LIMIT_BYTES = 1 << 28

Speaker = Literal["alice", "bob", "channel", "operator"]
Spent = Literal["kappa", "tags"]


@dataclass(frozen=True)
class TraceEntry:
    time: Annotated[float, Field(allow_inf_nan=False)]
    sender: Speaker
    receiver: Speaker
    type: Text
    round: Count | None = None
    step: Text = "-"  # in the paper
    bytes: Count = 0
    fields: dict[str, Any] = field(default_factory=dict)
    spends: tuple[Spent, ...] = ()  # the preshared key that the sender spent just before
    note: Text = ""
    service: Speaker | None = None  # whose trace this is, unless it is a whole link's

    def line(self) -> str:
        return json.dumps({"version": VERSION} | vars(self)) + "\n"


class Tracer:
    """Describes a link's frames. It needs them in order, as one message explains the next."""

    def __init__(self, service: Speaker | None = None) -> None:
        self._service = service
        self._proposals: list[messages.Proposal] = []
        self._hello: messages.Hello | None = None
        self._latest: dict[type, int] = {}  # the rounds of the last `ready` and `commit`

    def entry(self, sender: Speaker, receiver: Speaker, frame: bytes, time: float) -> TraceEntry:
        known: dict[str, Any] = {"bytes": len(frame), "service": self._service}
        try:
            message = wire.decode(frame).message
        except PeerError:
            return TraceEntry(time, sender, receiver, "unreadable", **known)
        if isinstance(message, messages.Proposal):
            self._proposals = [message, *self._proposals[: 2 * WINDOW]]
        elif isinstance(message, messages.Hello):
            self._hello = message
        elif isinstance(message, messages.Ready | messages.Commit):
            self._latest[type(message)] = message.round
        fields = message.model_dump()
        round = fields.pop("round", None)
        if batch := fields.get("batch"):
            owners = (p.round for p in self._proposals if getattr(p.raw, "batch", None) == batch)
            round = next(owners, None)
        name, spends = wire.NAMES[type(message)], self._spent_before(message)
        return TraceEntry(
            time,
            sender,
            receiver,
            name,
            round,
            message.step,
            spends=spends,
            **known,
            fields=_without_bits(fields),
        )

    def _spent_before(self, message: messages.Message) -> tuple[Spent, ...]:
        """As in the table of the commit in docs/faults.md."""
        match message:
            case messages.Syndromes(kappa_offset=int()):
                return ("kappa",)
            case messages.Tag():
                return ("tags",)
            case messages.Commit(round=round):
                terms = next((p.terms for p in self._proposals if p.round == round), None)
                traits = PROTOCOLS.get(terms.protocol) if terms else None
                is_due = traits and traits.uses_paper_codes and traits.verifies_key
                return ("kappa", "tags") if is_due else ("tags",)
            case messages.Welcome(ledger=his) if self._hello:
                # A round whose `tag` was lost is paid for at the greeting.
                hers, last = self._hello.ledger, self._latest.get
                is_marked = last(messages.Commit, -1) >= last(messages.Ready, 0)
                if his.last_commit in hers.pending and not is_marked:
                    return ("kappa", "tags") if his.heads.kappa > hers.heads.kappa else ("tags",)
        return ()


def _without_bits(value: Any) -> Any:
    """Every binary field goes, so that a new message cannot bring a secret into a trace."""
    if isinstance(value, bytes):
        return {"bytes": len(value)}
    if isinstance(value, dict):
        return {name: _without_bits(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        is_long = len(value) > _LONGEST_LIST
        return {"items": len(value)} if is_long else [_without_bits(each) for each in value]
    return value


class TraceFile:
    """What one service sends and hears, added to a file as it happens."""

    def __init__(self, path: Path | None, service: Speaker) -> None:
        if path:
            check_writable(path)
        self._path, self._service, self._tracer = path, service, Tracer(service)

    def tap(self, other: Speaker) -> Callable[[bytes, bool], None] | None:
        """For a connection to `other`, unless there is no file."""
        if not (path := self._path):
            return None

        def record(frame: bytes, is_outgoing: bool) -> None:
            ends = (self._service, other) if is_outgoing else (other, self._service)
            line = self._tracer.entry(*ends, frame, time.time()).line()
            # A full disk must not stop the link. Opened each time, the file can be rotated.
            with contextlib.suppress(OSError), path.open("a") as file:
                file.write(line)

        return record


def check_writable(path: Path) -> None:
    """A slip of the hand must not put a trace into a key store."""
    if path.is_file() and path.stat().st_size and not read_head(path).startswith(_FIRST_BYTES):
        raise file_error(path, "it exists and is not a trace; name another file")
    try:
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK, 0o666))
    except OSError as error:
        raise file_error(path, f"cannot write it ({error.strerror}); name another file") from None


def write_trace(path: Path, entries: Iterable[TraceEntry]) -> None:
    check_writable(path)
    with create_bytes(path, private=False) as file:
        file.writelines(entry.line().encode() for entry in entries)


def read_trace(path: Path) -> list[TraceEntry]:
    entries: list[TraceEntry] = []
    reader = TypeAdapter(TraceEntry)
    lines = read_text(path, _LIMIT_BYTES).split("\n")
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        try:
            values = json.loads(line)
        except (ValueError, RecursionError):
            if number == len(lines) and entries:
                break  # its service is still writing it
            values = None
        if not isinstance(values, dict) or "version" not in values:
            raise file_error(path, "this is not a line that --trace-out writes", number)
        if values["version"] != VERSION:
            raise file_error(
                path, f"this qke reads traces of version {VERSION}; upgrade it", number
            )
        try:
            entries.append(reader.validate_python(values))
        except ValidationError as error:
            problem = error.errors()[0]
            raise file_error(path, f"{problem['loc'][0]}: {problem['msg']}", number) from None
    return entries


def merged(entries: Sequence[TraceEntry]) -> list[TraceEntry]:
    """Several services' traces as one, by time, with each message once."""
    services = {entry.service for entry in entries}

    def witness(entry: TraceEntry) -> Speaker | None:
        # Only a party knows the round of a message to or from the channel.
        ends = sorted((entry.sender, entry.receiver), key=lambda end: end == "channel")
        return next((end for end in ends if end in services), None)

    kept = [entry for entry in entries if entry.service in (None, witness(entry))]
    return sorted(kept, key=lambda entry: entry.time) if len(services) > 1 else kept
