"""Starting Alice or Bob, and their report after a recording or a set number of rounds."""

import asyncio
import json
import sys
from argparse import Namespace
from collections.abc import Coroutine
from typing import Any

from qke.cli.run_report import NO_KEY, describe_columns, render_summary
from qke.common.errors import InputError, PeerError
from qke.common.keys.key_file import KeyFile
from qke.common.log import Log
from qke.common.monitoring.observer import Observer
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.world import Done, Role
from qke.common.settings import AliceConfig, BobConfig
from qke.common.transport.lifetime import first_to_end, run_service
from qke.lab.party import observed_store, serve_party

_TICK = 0.1
# A peer that has been here and left needs no time to start, only to dial again.
_SECONDS_TO_RETURN = 10.0


def run_party(role: Role, config: AliceConfig | BobConfig, log: Log, arguments: Namespace) -> int:
    with observed_store(role, config, log) as observer:
        reader = _open_reader(role, arguments, log)
        done = _serve(config, observer, reader, arguments)
    if done is None or (arguments.supervised and done.reason != "refused"):
        return 0
    log.drain()
    if done.reason == "refused":
        raise InputError(done.detail)
    summary = observer.summary.as_json(config.protocol)
    summary["last_abort_detail"] = done.detail or summary["last_abort_detail"]
    if reader and (columns := _columns_of(reader)):
        summary["columns"] = {role: columns}
    as_json = arguments.json or config.log_format == "json"
    print(json.dumps(summary) if as_json else render_summary(summary))
    if done.reason == "disconnected":
        raise PeerError(done.detail)
    if summary["key_bits"]:
        return 0
    if arguments.json:
        print(f"qke: no key was made: {summary['last_abort_detail']}", file=sys.stderr)
    return NO_KEY


def _serve(
    config: AliceConfig | BobConfig,
    observer: Observer,
    reader: RecordingReader | None,
    arguments: Namespace,
) -> Done | None:
    key_out = KeyFile(arguments.key_out) if arguments.key_out else None
    service = serve_party(config, observer, getattr(arguments, "rounds", None), reader, key_out)
    if reader and not arguments.supervised:
        peer = "Bob" if isinstance(config, AliceConfig) else "Alice"
        service = _unless_deserted(service, observer, peer, config.round_timeout)
    if not (reader and sys.stderr.isatty()):
        return run_service(service)
    from qke.cli.progress import RunProgress

    with RunProgress() as progress:
        observer.on_round = lambda: progress.show(observer.summary, rounds=None)
        return run_service(service)


async def _unless_deserted(
    service: Coroutine[Any, Any, Done], observer: Observer, peer: str, patience: float
) -> Done:
    """A live link waits for ever, but a run on a recording has to end."""
    endings: list[Done] = []

    async def serve() -> None:
        endings.append(await service)

    async def watch() -> None:
        away, used_bits, has_come = 0.0, 0, False
        while away < (min(patience, _SECONDS_TO_RETURN) if has_come else patience):
            await asyncio.sleep(_TICK)
            if observer.summary.used_bits > used_bits or (observer.peer_is_up and not has_come):
                away, used_bits, has_come = 0.0, observer.summary.used_bits, True
            away += 0 if observer.peer_is_up else _TICK
        problem = f"did not connect in {patience:g} s; start both sides, or raise round_timeout"
        if has_come:
            problem = f"left before the end of the recording; see {peer}'s log"
        endings.append(Done("disconnected", f"{peer} {problem}"))

    await first_to_end(serve(), watch())
    return endings[0]


def _open_reader(role: Role, arguments: Namespace, log: Log) -> RecordingReader | None:
    if not arguments.raw:
        if arguments.columns:
            raise InputError("--columns needs --raw")
        return None
    # The CSV reader is large, and a live link has no use for it.
    from qke.common.files.recordings.readers import open_recording

    log.event("reading", f"reading {arguments.raw}")
    recording = open_recording(
        arguments.raw, arguments.raw_format, arguments.bit_order, role, arguments.columns
    )
    reader = RecordingReader(recording, arguments.raw.name, arguments.allow_no_errors)
    if columns := _columns_of(reader):
        log.event("columns", describe_columns(columns), columns=columns)
    return reader


def _columns_of(reader: RecordingReader) -> dict[str, Any] | None:
    used, ignored = reader.recording.columns_used, reader.recording.columns_ignored
    return {"used": dict(used), "ignored": list(ignored)} if used else None
