"""`qke record`: the two files of a simulated run, written a piece at a time."""

import os
import shlex
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from qke.channel.physics import Fibre, transmit
from qke.cli.progress import RunProgress
from qke.common.errors import InputError
from qke.common.files.recordings import writers
from qke.common.files.recordings.measurements import Measurements
from qke.common.randomness import Randomness

_QUBITS_AT_ONCE = 1 << 20
# Below this, two sifted files could be taken for one.
_FAINT_NOISE = 0.002
# The least that the two files take together.
_BYTES_A_BIT = {"table": 4, "states": 2, "text": 2, "lines": 4, "npy": 2, "packed": 0.25}


def run(arguments: Namespace) -> int:
    form, length = arguments.format, arguments.length
    paths = [arguments.folder / f"{role}{writers.SUFFIXES[form]}" for role in ("alice", "bob")]
    _check(arguments, paths)
    with ExitStack() as undo, ExitStack() as stack:
        files = []
        for path in paths:
            # Raw bits are as secret as the key that is made from them.
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            undo.callback(path.unlink)
            files.append(stack.enter_context(os.fdopen(descriptor, "wb")))
            files[-1].write(writers.header(form, length, indexed=arguments.loss > 0))
        progress = stack.enter_context(RunProgress())
        for start in range(0, length, _QUBITS_AT_ONCE):
            progress.count(start, length, "written")
            pieces = _simulate(arguments, start, min(_QUBITS_AT_ONCE, length - start))
            for file, piece in zip(files, pieces, strict=True):
                file.write(piece)
        stack.close()
        undo.pop_all()
    unit = "qubits" if form in writers.UNSIFTED_FORMATS else "sifted bits"
    command = ["qke", "demo", "--alice-raw", str(paths[0]), "--bob-raw", str(paths[1])]
    if arguments.bit_order != "big":
        command += ["--bit-order", arguments.bit_order]
    if form not in writers.UNSIFTED_FORMATS and arguments.qber + arguments.eve < _FAINT_NOISE:
        command.append("--allow-no-errors")
    print(f"Recorded {length:,} {unit}. Make key from them with:\n\n  {shlex.join(command)}")
    return 0


def _check(arguments: Namespace, paths: list[Path]) -> None:
    folder, form, length = arguments.folder, arguments.format, arguments.length
    if form == "packed" and length % 8:
        raise InputError(f"{length:,} bits do not fill whole bytes; give --length a multiple of 8")
    if form != "packed" and arguments.bit_order != "big":
        raise InputError("--bit-order has a meaning only with --format packed; leave it out")
    if arguments.loss == 1:
        raise InputError("at a loss of 100% Bob records nothing; lower --loss")
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and qke never overwrites; name another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder} ({error.strerror}); name another folder") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write in {folder}; name another folder")
    if length * _BYTES_A_BIT[form] > (free := shutil.disk_usage(folder).free):
        raise InputError(f"{folder} has only {free / 1e9:,.1f} GB free; lower --length")


def _simulate(arguments: Namespace, start: int, count: int) -> Iterator[bytes]:
    """Alice's piece, then Bob's."""
    randomness, form = Randomness(), arguments.format
    bits, bases = randomness.bits(count), randomness.bits(count)
    if form not in writers.UNSIFTED_FORMATS:
        # Sifting keeps just the qubits that arrived and were measured in Alice's basis.
        fibre = Fibre(qber=arguments.qber, eve=arguments.eve)
        outcomes, _ = transmit(fibre, bits, bases, bases, randomness)
        for each in (bits, outcomes):
            yield writers.encode_bits(form, each, arguments.bit_order)
        return
    fibre, chosen = Fibre(arguments.qber, arguments.loss, arguments.eve), randomness.bits(count)
    outcomes, arrived = transmit(fibre, bits, bases, chosen, randomness)
    for values, axes, rows in (
        (bits, bases, np.arange(count)),
        (outcomes, chosen, np.flatnonzero(arrived.unpack())),
    ):
        index = start + rows if arguments.loss else None
        yield writers.encode_rows(
            form, Measurements(values.unpack()[rows], axes.unpack()[rows], index)
        )
