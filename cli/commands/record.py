"""`qke record`: the two files of a simulated run, written a piece at a time."""

from __future__ import annotations

import os
import shlex
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qke.cli import flags
from qke.cli.choices import check_attack, chosen_fibre, chosen_rules, chosen_settings, given
from qke.common.defaults import AUTO, EPSILON, FINITE_ROUND_BITS, flag
from qke.common.errors import InputError
from qke.common.protocols import GENERAL_PROTOCOL
from qke.common.quantities import parse_seconds

if TYPE_CHECKING:
    from qke.channel.fibre import Fibre
    from qke.lab.recording import Piece

_USUAL_LENGTH, _USUAL_CLICKS = 10**6, 2 * 10**6
# Below this, two sifted files could be taken for one.
_FAINT_NOISE = 0.002
# The least that the two files take together.
_BYTES_A_BIT = {"table": 4, "states": 2, "text": 2, "lines": 4, "npy": 2, "packed": 0.25}
_TAGS, _BYTES_A_TAG = "time-tags", 14
_APPARATUS = "apparatus.toml"
# The flags of time tags: how each is read, its value's name, its meaning and its default.
_EXPERIMENT: dict[str, tuple[flags.Parse, str, str, str]] = {
    "pair_rate": (flags.count_from(1, 10**9), "HZ", "pairs a second", "1e5"),
    "background": (flags.count_from(0, 10**9), "HZ", "each party's stray clicks a second", "5e3"),
    "jitter": (partial(parse_seconds, highest=1e-6), "TIME", "of each detector", "200ps"),
    "dead_time": (partial(parse_seconds, highest=1e-3), "TIME", "of each detector", "25ns"),
    "clock_offset": (partial(parse_seconds, lowest=-1e6), "TIME", "Bob's lead", "1s"),
    "clock_drift": (
        partial(parse_seconds, lowest=-1e-4, highest=1e-4),
        "TIME",
        "Bob's gain a second",
        "10us",
    ),
}


@dataclass(frozen=True)
class _Run:
    length: int
    unit: str
    size: float  # in bytes, at least
    headers: list[bytes]
    pieces: Iterator[tuple[int, list[bytes]]]  # how far each reaches, and Alice's part and Bob's
    flags: list[str]  # that `qke demo` needs for these files


def add_flags(command: flags.Parser) -> None:
    command.add_value("folder", Path, "DIR", "where the two files go")
    command.add_choice(
        "--format",
        ("table", "states", "text", "lines", "npy", "packed", _TAGS),
        "table and states are unsifted, time-tags are of entangled pairs, and the others are "
        "sifted bits (table)",
        default="table",
    )
    command.add_value(
        "--length",
        flags.count_from(1, 10**15),
        "N",
        "signals or pairs sent, or sifted bits (1e6; for pulses, enough for 2e6 clicks)",
    )
    flags.add_conditions(command)
    flags.add_source(command, usual_bias="auto for pulses, or else 0.5")
    flags.add_bit_order(command)
    for key, (parse, metavar, meaning, usual) in _EXPERIMENT.items():
        command.add_value(flag(key), parse, metavar, f"for time tags: {meaning} ({usual})")


def run(arguments: Namespace) -> int:
    from qke.cli.progress import RunProgress
    from qke.common.files.recordings import writers
    from qke.common.settings import rules_of

    arguments.protocol = GENERAL_PROTOCOL
    is_pulsed = rules_of(chosen_settings(arguments)).source == "decoy"
    check_attack(arguments)
    form, fibre = arguments.format, chosen_fibre(arguments)
    paths = [arguments.folder / f"{role}{writers.SUFFIXES[form]}" for role in ("alice", "bob")]
    _check_flags(arguments, fibre, is_pulsed)
    paths += [arguments.folder / _APPARATUS] * (form == _TAGS)
    source = (_pairs if form == _TAGS else _pulses if is_pulsed else _qubits)(arguments, fibre)
    _check_folder(arguments.folder, paths, source.size)
    with ExitStack() as undo, ExitStack() as stack:
        files = []
        for path, header in zip(paths, source.headers, strict=True):
            # Raw bits are as secret as the key that is made from them.
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            undo.callback(path.unlink)
            files.append(stack.enter_context(os.fdopen(descriptor, "wb")))
            files[-1].write(header)
        progress = stack.enter_context(RunProgress())
        for done, pieces in source.pieces:
            progress.count(done, source.length, "written")
            for file, piece in zip(files[:2], pieces, strict=True):
                file.write(piece)
        stack.close()
        undo.pop_all()
    command = ["qke", "demo", "--alice-raw", str(paths[0]), "--bob-raw", str(paths[1])]
    command += source.flags
    if arguments.bit_order != "big":
        command += ["--bit-order", arguments.bit_order]
    if form in writers.SIFTED_FORMATS and fibre.qber + fibre.eve < _FAINT_NOISE:
        command.append("--allow-no-errors")
    print(f"Recorded {source.length:,} {source.unit}. Make key from them with:\n")
    print(f"  {shlex.join(command)}")
    return 0


def _check_flags(arguments: Namespace, fibre: Fibre, is_pulsed: bool) -> None:
    from qke.common.files.recordings import writers

    form, length = arguments.format, arguments.length
    if form == _TAGS and is_pulsed:
        raise InputError("time tags are of entangled pairs; for pulses use --format table")
    if form != _TAGS and (stray := given(arguments, tuple(_EXPERIMENT))):
        raise InputError(f"{flag(next(iter(stray)))} needs --format {_TAGS}")
    if form in writers.SIFTED_FORMATS and (is_pulsed or arguments.z_basis):
        raise InputError("pulses and unequal bases need a table; use --format table")
    if form == "packed" and length and length % 8:
        raise InputError(f"{length:,} bits do not fill whole bytes; give --length a multiple of 8")
    if form != "packed" and arguments.bit_order != "big":
        raise InputError("--bit-order has a meaning only with --format packed; leave it out")
    if not fibre.transmittance:
        raise InputError("at a loss of 100% Bob records nothing; lower --loss")


def _check_folder(folder: Path, paths: list[Path], size: float) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and qke never overwrites; name another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder} ({error.strerror}); name another folder") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write in {folder}; name another folder")
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(f"{folder} has only {free / 1e9:,.1f} GB free; lower --length")


def _qubits(arguments: Namespace, fibre: Fibre) -> _Run:
    from qke.common.files.recordings import writers
    from qke.common.randomness import Randomness
    from qke.lab.recording import record_qubits

    form, length = arguments.format, arguments.length or _USUAL_LENGTH
    headers = [writers.header(form, length, indexed=fibre.transmittance < 1)] * 2
    size = length * _BYTES_A_BIT[form]
    if form in writers.SIFTED_FORMATS:
        return _Run(length, "sifted bits", size, headers, _sifted(arguments, fibre, length), [])
    z_basis = _z_basis(arguments, fibre, length)
    pieces = _encoded(form, record_qubits(fibre, length, z_basis, Randomness()))
    needed = ["--protocol", GENERAL_PROTOCOL] * (z_basis != 0.5)
    return _Run(length, "qubits", size, headers, pieces, needed)


def _pulses(arguments: Namespace, fibre: Fibre) -> _Run:
    from qke.channel.pulses import PulseChannel
    from qke.common.files.recordings import writers
    from qke.common.randomness import Randomness
    from qke.common.security.decoy_plan import usual_decoys
    from qke.lab.figures.distance_rate import plan_for
    from qke.lab.recording import record_pulses

    form, rules = arguments.format, chosen_rules(arguments)
    chance = PulseChannel(
        fibre, usual_decoys(rules.intensities, rules.intensity_shares).intensities
    ).chance
    length = arguments.length or int(float(f"{_USUAL_CLICKS / chance:.1g}"))
    round_bits = min(max(round(length * chance / 2), 2), FINITE_ROUND_BITS)
    plan = plan_for(fibre, rules.model_copy(update={"round_bits": round_bits}))
    headers = [writers.header(form, length, indexed=True, pulses=hers) for hers in (True, False)]
    pieces = _encoded(form, record_pulses(fibre, length, plan.z_basis, plan.decoys, Randomness()))
    needed = ["--source", "decoy", "--intensities", flags.listed(plan.decoys.intensities)]
    needed += ["--intensity-shares", flags.listed(plan.decoys.shares)]
    return _Run(length, "pulses", 5 * length * chance * _BYTES_A_BIT[form], headers, pieces, needed)


def _pairs(arguments: Namespace, fibre: Fibre) -> _Run:
    from qke.common.files.apparatus import PARTIES, render_apparatus
    from qke.common.files.recordings import writers
    from qke.common.files.tags.tag_file import NO_TAGS
    from qke.common.randomness import Randomness
    from qke.lab.time_tags import FIRST_CHANNEL, Experiment, record_tags

    length, seed = arguments.length or _USUAL_LENGTH, Randomness().token()
    values: dict[str, Any] = {key: parse(usual) for key, (parse, *_, usual) in _EXPERIMENT.items()}
    values |= given(arguments, tuple(_EXPERIMENT))
    experiment = Experiment(**values, z_basis=_z_basis(arguments, fibre, length))
    if (seconds := length / experiment.pair_rate) > 1e6:
        raise InputError("the run would last over 10^6 s; lower --length, or raise --pair-rate")

    def pieces() -> Iterator[tuple[int, list[bytes]]]:
        sides, done = (record_tags(experiment, fibre, length, party, seed) for party in PARTIES), 0
        for pair in zip_longest(*sides, fillvalue=NO_TAGS):
            done = min(length, done + round(len(pair[0]) * length / (length + strays)))
            parts = zip(pair, FIRST_CHANNEL.values(), strict=True)
            yield done, [writers.encode_tags(t.times, t.codes + first) for t, first in parts]

    title = "The apparatus that `qke record` simulated. Times are in picoseconds."
    apparatus = render_apparatus(experiment.detectors("alice"), experiment.detectors("bob"), title)
    headers = [writers.TAG_HEADER, writers.TAG_HEADER, apparatus.encode()]
    strays = experiment.background * seconds
    size = _BYTES_A_TAG * (length * (1 + fibre.transmittance) + 2 * strays)
    needed = ["--apparatus", str(arguments.folder / _APPARATUS), "--protocol", GENERAL_PROTOCOL]
    return _Run(length, "pairs", size, headers, pieces(), needed)


def _z_basis(arguments: Namespace, fibre: Fibre, length: int) -> float:
    from qke.common.security.finite_plan import best_bias

    if arguments.z_basis != AUTO:
        return float(arguments.z_basis or 0.5)
    arriving = min(max(round(length * fibre.transmittance), 2), FINITE_ROUND_BITS)
    return best_bias(arriving, fibre.qber, EPSILON)


def _encoded(form: str, pieces: Iterator[Piece]) -> Iterator[tuple[int, list[bytes]]]:
    from qke.common.files.recordings import writers

    for done, *tables in pieces:
        yield done, [writers.encode_rows(form, table) for table in tables]


def _sifted(arguments: Namespace, fibre: Fibre, length: int) -> Iterator[tuple[int, list[bytes]]]:
    from qke.channel.qubits import transmit
    from qke.common.files.recordings import writers
    from qke.common.randomness import Randomness
    from qke.lab.recording import AT_ONCE

    # Sifting keeps just the qubits that arrived and were measured in Alice's basis.
    randomness, lossless = Randomness(), replace(fibre, loss=0.0, distance=0.0)
    for start in range(0, length, AT_ONCE):
        count = min(AT_ONCE, length - start)
        bits, bases = randomness.bits(count), randomness.bits(count)
        pair = bits, transmit(lossless, bits, bases, bases, randomness)[0]
        yield (
            start + count,
            [writers.encode_bits(arguments.format, each, arguments.bit_order) for each in pair],
        )
