"""Starting Alice or Bob, and their report after a recording or a set number of rounds."""

import asyncio
import json
import sys
from argparse import Namespace
from collections.abc import Coroutine
from contextlib import closing
from typing import Any

from qke.cli.run_report import NO_KEY, describe_columns, render_summary
from qke.common.errors import InputError, PeerError
from qke.common.keys.key_file import KeyFile
from qke.common.log import Log
from qke.common.monitoring.observer import Observer
from qke.common.protocol.agreed_code import fixed_code
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.world import Done, Role
from qke.common.service.host import storage_warning
from qke.common.service.party import open_store
from qke.common.service.warm_up import warm_up
from qke.common.settings import AliceConfig, BobConfig
from qke.common.transport.lifetime import first_to_end, run_service

_TICK = 0.1
# A peer that has been here and left needs no time to start, only to dial again.
_SECONDS_TO_RETURN = 10.0


def run_party(role: Role, config: AliceConfig | BobConfig, log: Log, arguments: Namespace) -> int:
    with closing(open_store(config, role)) as store:
        if warning := storage_warning(config.store):
            log.problem("store", warning)
        observer = Observer(store, log)
        reader = _open_reader(role, arguments, log)
        done = _serve(config, observer, reader, arguments)
    if done is None or (arguments.supervised and done.reason != "refused"):
        return 0
    if done.reason == "refused":
        raise InputError(done.detail)
    summary = observer.summary.as_json(config.protocol)
    summary["last_abort_detail"] = done.detail or summary["last_abort_detail"]
    if reader and (columns := _columns_of(reader)):
        summary["columns"] = {role: columns}
    if arguments.json or config.log_format == "json":
        print(json.dumps(summary))
    else:
        print(render_summary(summary))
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
    observer.log.event("preparing", "loading kernels and codes; the first use compiles them")
    if isinstance(config, AliceConfig):
        service = _alice(config, observer, reader, key_out, arguments.rounds)
    else:
        service = _bob(config, observer, reader, key_out)
    if reader and not arguments.supervised:
        peer = "Bob" if isinstance(config, AliceConfig) else "Alice"
        service = _unless_deserted(service, observer, peer, config.round_timeout)
    if not (reader and sys.stderr.isatty()):
        return run_service(service)
    from qke.cli.progress import RunProgress

    with RunProgress() as progress:
        observer.on_round = lambda: progress.show(observer.summary, rounds=None)
        return run_service(service)


def _alice(
    config: AliceConfig,
    observer: Observer,
    reader: RecordingReader | None,
    key_out: KeyFile | None,
    rounds: int | None,
) -> Coroutine[Any, Any, Done]:
    from qke.alice.planning.planner import Planner
    from qke.alice.planning.rationed_sizing import NOTICE
    from qke.alice.service import serve

    rationed = config.protocol == "original" and rounds is None and not reader
    if rationed:
        observer.log.event("notice", NOTICE)
    planner = Planner(config, observer.store.state, rounds, reader=reader, rationed=rationed)
    warm_up(config.protocol, decodes=False)
    return serve(config, observer, planner, key_out)


def _bob(
    config: BobConfig, observer: Observer, reader: RecordingReader | None, key_out: KeyFile | None
) -> Coroutine[Any, Any, Done]:
    from qke.bob.acceptance import Policy
    from qke.bob.service import serve

    policy = Policy(config, fixed_code(config), reader)
    warm_up(config.protocol, decodes=True)
    return serve(config, observer, policy, key_out)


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
