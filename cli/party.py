"""Starting Alice or Bob, and their report after a recording or a set number of rounds."""

import json
import sys
from argparse import Namespace
from contextlib import closing

from qke.alice import service as alice
from qke.alice.planner import Planner
from qke.bob import service as bob
from qke.bob.acceptance import Policy
from qke.cli.ledger import NO_KEY, render_ledger
from qke.cli.progress import RunProgress
from qke.common.api.log import Log
from qke.common.api.observer import Observer
from qke.common.errors import InputError
from qke.common.keys.key_file import KeyFile
from qke.common.link.lifetime import run_service
from qke.common.link.party import open_store
from qke.common.protocol.agreed_code import fixed_code
from qke.common.protocol.round import Done, Role
from qke.common.protocol.tape import Tape
from qke.common.protocol.warm_up import warm_up
from qke.common.settings import AliceConfig, BobConfig


def run_party(role: Role, config: AliceConfig | BobConfig, arguments: Namespace) -> int:
    with closing(open_store(config, role)) as store:
        log = Log(role, config.log_format, sys.stderr if arguments.json else None)
        observer = Observer(store, log)
        done = _serve(config, observer, arguments)
    if done is None or (arguments.supervised and done.reason != "refused"):
        return 0
    if done.reason == "refused":
        raise InputError(done.detail)
    summary = observer.summary.as_json(config.protocol)
    if arguments.json or config.log_format == "json":
        print(json.dumps(summary))
    else:
        print(render_ledger(summary))
    return 0 if summary["key_bits"] else NO_KEY


def _serve(
    config: AliceConfig | BobConfig, observer: Observer, arguments: Namespace
) -> Done | None:
    tape = _open_tape(arguments, observer.log) if arguments.raw else None
    key_out = KeyFile(arguments.key_out) if arguments.key_out else None
    observer.log.event("preparing", "loading kernels and codes; the first use compiles them")
    if isinstance(config, AliceConfig):
        planner = Planner(config, observer.store.books, arguments.rounds, tape)
        warm_up(config.protocol, decodes=False)
        service = alice.serve(config, observer, planner, key_out)
    else:
        policy = Policy(config, fixed_code(config), tape)
        warm_up(config.protocol, decodes=True)
        service = bob.serve(config, observer, policy, key_out)
    if not (tape and sys.stderr.isatty()):
        return run_service(service)
    with RunProgress() as progress:
        observer.on_round = lambda: progress.show(observer.summary, rounds=None)
        return run_service(service)


def _open_tape(arguments: Namespace, log: Log) -> Tape:
    # The CSV reader is large, and a live link has no use for it.
    from qke.common.files.recordings import open_recording

    log.event("reading", f"reading {arguments.raw}")
    recording = open_recording(arguments.raw, arguments.raw_format, arguments.bit_order)
    return Tape(recording, arguments.raw.name)
