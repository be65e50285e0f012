"""`qke demo`: a new link in a temporary folder, run by three processes and then removed."""

from __future__ import annotations

import filecmp
import json
import shutil
import signal
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from qke.cli import flags
from qke.cli.choices import CHANNEL_KEYS, check_attack, chosen_form, chosen_settings
from qke.cli.commands.init import check_code, default_seed_bits
from qke.common.defaults import flag
from qke.common.errors import InputError, QkeError

_PARTIES = ("alice", "bob")
_MOST_ORIGINAL_SEED_BITS = 1 << 30


def add_flags(command: flags.Parser) -> None:
    flags.add_conditions(command)
    flags.add_rules(command, plans=True)
    command.add_value(
        "--rounds", flags.count, "N", "rounds to run (10; 3 for finite-key; 1 if paced)"
    )
    flags.add_seed_bits(command)
    command.add_switch("--trace", "print each message of each round")
    command.add_value("--trace-out", Path, "FILE", "write a JSON line for each message")
    command.add_value("--key-out", Path, "DIR", "write alice.key and bob.key")
    command.add_switch("--web", "keep running, and serve a live page")
    command.add_value("--web-port", flags.count_from(1, 65535), "N", "its port (any free one)")
    for role in ("alice", "bob"):
        command.add_value(f"--{role}-raw", Path, "FILE", f"{role.title()}'s recording")
    command.add_value("--raw", Path, "FILE", "one file with both parties' columns or clicks")
    flags.add_raw_form(command)
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    from qke.cli.progress import RunProgress

    _check_flags(arguments)
    if arguments.raw:
        _share_table(arguments)
    settings = chosen_settings(arguments)
    # Stop as for Ctrl-C, so that the services and the folder go too.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    seed_bits = arguments.seed_bits or default_seed_bits(settings)
    with RunProgress() as progress:
        progress.show_on_terminal("Building the code")
        check_code(settings, seed_bits)
    if arguments.web:
        from qke.cli.web.demo import run_web_demo

        return run_web_demo(settings, arguments)
    return _report(_run_rounds(settings, arguments), arguments)


def _report(summary: dict[str, Any], arguments: Namespace) -> int:
    from qke.cli.run_report import NO_KEY, render_summary

    print(json.dumps(summary) if arguments.json else render_summary(summary))
    if not summary["key_bits"]:
        if arguments.json:
            print(f"qke: no key was made: {summary['last_abort_detail']}", file=sys.stderr)
        return NO_KEY
    if not summary["keys_match"] and summary["verified"]:
        raise QkeError("the two keys differ, although the tags matched; please report this")
    if not arguments.json:
        same = f"Alice and Bob hold the same {summary['key_bits']:,} new key bits."
        differ = "Alice's and Bob's keys differ, and the original protocol cannot tell."
        print(f"\n{same if summary['keys_match'] else differ}")
    return 0


def _check_flags(arguments: Namespace) -> None:
    if arguments.raw and (arguments.alice_raw or arguments.bob_raw):
        raise InputError("--raw holds both parties' columns; leave out --alice-raw and --bob-raw")
    if bool(arguments.alice_raw) != bool(arguments.bob_raw):
        raise InputError("a recording has two halves; give both --alice-raw and --bob-raw")
    for key in ("columns", "apparatus"):
        if getattr(arguments, key) and not (arguments.raw or arguments.alice_raw):
            raise InputError(f"{flag(key)} needs --raw, or --alice-raw and --bob-raw")
    for path in filter(None, (arguments.alice_raw, arguments.bob_raw)):
        if path.is_dir():
            raise InputError(f"{path}: this is a directory; name a file, or use qke alice --raw")
    live = (*CHANNEL_KEYS, "z_basis", "key_rate", "clock", "web")
    clashes = {
        "raw": live,
        "alice_raw": live,
        "web": ("rounds", "key_out", "json", "trace", "trace_out"),
    }
    for mode, others in clashes.items():
        for other in others:
            if (
                getattr(arguments, mode)
                and (value := getattr(arguments, other)) is not None
                and value is not False
            ):
                raise InputError(f"{flag(other)} has no meaning with {flag(mode)}; leave one out")
    if not arguments.web:
        check_attack(arguments)
    if arguments.web_port and not arguments.web:
        raise InputError("--web-port needs --web")
    if folder := arguments.key_out:
        for role in _PARTIES:
            if (folder / f"{role}.key").exists():
                raise InputError(f"{folder / role}.key exists; move it, or name another folder")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"cannot write in {folder} ({error.strerror}); name another folder"
            ) from None


def _share_table(arguments: Namespace) -> None:
    form = chosen_form(arguments, arguments.apparatus)
    if form.tag_file(arguments.raw, "alice"):
        if shared := form.detectors("alice").channels.keys() & form.detectors("bob").channels:
            raise InputError(
                f"{arguments.apparatus}: both parties have the channel {min(shared)}; in one file "
                "each needs its own, or give two files with --alice-raw and --bob-raw"
            )
    elif not form.holds_both_parties(arguments.raw):
        raise InputError(
            f"{arguments.raw}: --raw needs a table with bits for each party, such as alice_bit and "
            "bob_bit; name them with --columns alice.bit=NAME,bob.bit=NAME, or give two files "
            "with --alice-raw and --bob-raw"
        )
    arguments.alice_raw = arguments.bob_raw = arguments.raw


def _preshared(
    settings: dict[str, object], rounds: int | None, asked: int | None
) -> dict[str, Any]:
    from qke.common.keys.seeding import RESERVE_BITS
    from qke.common.keys.state import TAG_KEY_BITS
    from qke.common.settings import rules_of

    seed_bits, reserve_bits = default_seed_bits(settings), RESERVE_BITS
    if not rules_of(settings).traits.verifies_key:
        # Its key never enters the pool, so the seed must pay for every round.
        paid_rounds = min(rounds or 64, _MOST_ORIGINAL_SEED_BITS // seed_bits)
        seed_bits, reserve_bits = seed_bits * paid_rounds, reserve_bits + paid_rounds * TAG_KEY_BITS
    return {"seed_bits": asked or seed_bits, "reserve_bits": reserve_bits}


def _service_flags(folder: Path, rounds: int | None, arguments: Namespace) -> dict[str, list[str]]:
    flags = {role: [f"--key-out={folder / role}.key"] for role in _PARTIES}
    for role in _PARTIES if arguments.trace_out else ():
        flags[role].append(f"--trace-out={folder / role}.jsonl")
    if rounds:
        flags["alice"].append(f"--rounds={rounds}")
    if not arguments.alice_raw:
        return flags | {"channel": []}
    for role in _PARTIES:
        flags[role] += [
            f"--raw={getattr(arguments, f'{role}_raw')}",
            f"--raw-format={arguments.raw_format}",
            f"--bit-order={arguments.bit_order}",
            *[f"--columns={arguments.columns}"] * bool(arguments.columns),
            *[f"--apparatus={arguments.apparatus}"] * bool(arguments.apparatus),
            *["--allow-no-errors"] * arguments.allow_no_errors,
        ]
    return flags


def _run_rounds(settings: dict[str, object], arguments: Namespace) -> dict[str, Any]:
    import asyncio

    from qke.cli.growth import Growth
    from qke.cli.progress import RunProgress
    from qke.cli.run_report import render_trace, whole_round
    from qke.common.monitoring.summary import Summary
    from qke.common.monitoring.trace import check_writable, merged, read_trace, write_trace
    from qke.common.report import RoundReport
    from qke.common.settings import MAX_POOL_BITS, rules_of
    from qke.lab.link import Event, LocalLink

    rules, rounds = rules_of(settings), arguments.rounds
    if not arguments.alice_raw:
        rounds = rounds or (1 if rules.is_paced else 10 if rules.traits.uses_paper_codes else 3)
    if arguments.trace_out:
        check_writable(arguments.trace_out)
    summary, growth = Summary(), Growth(arguments.seed_bits or 0)
    columns: dict[str, object] = {}
    unpaired: dict[int, RoundReport] = {}

    def on_event(event: Event) -> None:
        if event["event"] == "columns":
            columns[event["service"]] = event["columns"]
        elif event["event"] == "pacing":
            progress.say(event["message"].capitalize())
        elif event["event"] == "released":
            summary.extend_to(event["finished"])
        # A round in doubt is reported again, once it is settled.
        if event["event"] != "round" or event["outcome"] == "in_doubt":
            return
        report, is_alices = RoundReport.from_json(event), event["service"] == "alice"
        if is_alices:
            summary.add(report)
            growth.add(report)
            progress.show(summary, rounds)
        if arguments.trace and (other := unpaired.setdefault(report.round, report)) is not report:
            del unpaired[report.round]
            pair = (report, other) if is_alices else (other, report)
            print(render_trace(whole_round(*pair)), file=sys.stderr if arguments.json else None)

    roomy = settings | {"pool_capacity_bits": MAX_POOL_BITS}
    preshared = _preshared(settings, rounds, arguments.seed_bits)
    with (
        RunProgress() as progress,
        LocalLink(roomy, on_event, serves_http=False, **preshared) as link,
    ):
        progress.say_if_slow(
            "Starting the services (the first use compiles kernels and builds codes)"
        )
        for role, own in _service_flags(link.folder, rounds, arguments).items():
            link.start(role, *own)
        asyncio.run(link.finish("alice"))
        link.stop(*link.processes)
        if arguments.trace_out:
            traces = (read_trace(link.folder / f"{role}.jsonl") for role in _PARTIES)
            write_trace(arguments.trace_out, merged([each for trace in traces for each in trace]))
        keys = [link.folder / f"{role}.key" for role in _PARTIES]
        totals = summary.as_json(rules.protocol) | ({"columns": columns} if columns else {})
        totals["keys_match"] = filecmp.cmp(keys[0], keys[1], shallow=False)
        for key in keys if arguments.key_out else ():
            shutil.move(key, arguments.key_out / key.name)
    if arguments.seed_bits and rules.traits.uses_paper_codes and not arguments.json:
        print(growth.render())
    return totals
