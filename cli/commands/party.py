"""Starting Alice or Bob, and their report after a recording or a set number of rounds."""

import asyncio
import json
import sys
from argparse import Namespace
from collections.abc import Coroutine
from typing import Any

from qke.cli.choices import chosen_form
from qke.cli.run_report import NO_KEY, describe_columns, render_summary
from qke.common.errors import InputError, PeerError
from qke.common.keys.key_file import KeyFile
from qke.common.log import Log
from qke.common.monitoring.observer import Observer
from qke.common.protocol.raw_source import RawData
from qke.common.protocol.world import Done, Role
from qke.common.settings import AliceConfig, BobConfig
from qke.common.transport.lifetime import first_to_end, run_service
from qke.lab.party import observed_store, serve_party

_TICK = 0.1
# A peer that has been here and left needs no time to start, only to dial again.
_SECONDS_TO_RETURN = 10.0


def run_party(role: Role, config: AliceConfig | BobConfig, log: Log, arguments: Namespace) -> int:
    with observed_store(role, config, log) as observer:
        reader = _open_raw(role, config, observer, arguments)
        done = _serve(config, observer, reader, arguments)
    if done is None or (arguments.supervised and done.reason != "refused"):
        return 0
    log.drain()
    if done.reason == "refused":
        raise InputError(done.detail)
    summary = observer.summary.as_json(config.protocol)
    summary["last_abort_detail"] = done.detail or summary["last_abort_detail"]
    if columns := _columns_of(reader):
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
    reader: RawData | None,
    arguments: Namespace,
) -> Done | None:
    key_out = KeyFile(arguments.key_out) if arguments.key_out else None
    service = serve_party(config, observer, getattr(arguments, "rounds", None), reader, key_out)
    has_end = config.raw and not config.raw.is_dir()
    if has_end and not arguments.supervised:
        peer = "Bob" if isinstance(config, AliceConfig) else "Alice"
        service = _unless_deserted(service, observer, peer, config.round_timeout)
    if not (has_end and sys.stderr.isatty()):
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


def _open_raw(
    role: Role, config: AliceConfig | BobConfig, observer: Observer, arguments: Namespace
) -> RawData | None:
    if not config.raw:
        if arguments.columns or config.apparatus:
            raise InputError(f"--{'columns' if arguments.columns else 'apparatus'} needs --raw")
        return None
    # The CSV reader is large, and a live link has no use for it.
    from qke.lab.raw_data import open_raw

    form, log = chosen_form(arguments, config.apparatus), observer.log
    log.event("reading", f"{'watching' if config.raw.is_dir() else 'reading'} {config.raw}")
    secret = bytes.fromhex(observer.store.state.secret)
    data = open_raw(config.raw, role, form, config.store, secret)
    if columns := _columns_of(data):
        log.event("columns", describe_columns(columns), columns=columns)
    return data


def _columns_of(data: RawData | None) -> dict[str, Any] | None:
    if data is None:
        return None
    from qke.common.protocol.recording_reader import RecordingReader

    if not isinstance(data, RecordingReader):
        return None
    used, ignored = data.recording.columns_used, data.recording.columns_ignored
    return {"used": dict(used), "ignored": list(ignored)} if used else None
