"""The public Python API, which `qke` exports. docs/python-api.md says what is promised."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from qke.channel.fibre import Fibre
from qke.common.bits import BitArray, Bits
from qke.common.codes.assisted import Code
from qke.common.codes.geometry import as_parity_checks
from qke.common.codes.gf2 import Matrix, Sparse
from qke.common.codes.limits import DECODER_LIMITS, KEY_LIMITS, MAX_CELLS, Limits
from qke.common.decoding.decoder import Decoder
from qke.common.defaults import EPSILON, OPTICS, ROUND_BITS
from qke.common.errors import InputError
from qke.common.files.count_table import read_counts
from qke.common.files.matrices.library import Checks, read_checks
from qke.common.files.recordings.measurements import SiftedBits
from qke.common.keys.seeding import RESERVE_BITS, seed_stores
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.limits import MAX_ROUND_BITS
from qke.common.protocol.agreed_code import check_bit_count
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocols import PROTOCOLS
from qke.common.quantities import (
    parse_attenuation,
    parse_count,
    parse_distance,
    parse_efficiency,
    parse_epsilon,
    parse_intensities,
    parse_leak_factor,
    parse_qber,
    parse_rate,
    parse_shares,
    parse_z_basis,
)
from qke.common.randomness import Randomness
from qke.common.security.published_counts import key_from_counts
from qke.common.settings import AliceRules, validated
from qke.lab.figures import paper_rate
from qke.lab.figures.distance_rate import plan_for
from qke.lab.figures.finite_rate import plan_qubits
from qke.lab.memory import End, LinkInMemory
from qke.lab.party import open_party

__all__ = ["Code", "InputError", "Result", "decode", "key_length", "load_code", "run_protocol"]

Given = TypeVar("Given")
Value = TypeVar("Value")
Source = str | os.PathLike[str] | ArrayLike | Sparse


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Each party's own key, one bit an element, and the fields of `qke demo --json`."""

    alice_key: NDArray[np.uint8]
    bob_key: NDArray[np.uint8]
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Result with {len(self.alice_key):,} key bits>"


def load_code(code: Source, code2: Source | None = None) -> Code:
    """The entanglement-assisted code of C1 and C2. C2 is C1 unless `code2` is given.

    Each is a name such as "PG1(2,5)", a matrix file, or a dense or sparse matrix of 0 and 1.
    One that is too large for making key gives a code that only `decode` takes.
    """
    if code2 is None:
        return _parity_checks("code", code, DECODER_LIMITS).build()
    first = _parity_checks("code", code, KEY_LIMITS)
    return _parsed("code2", first.paired_with, _parity_checks("code2", code2, KEY_LIMITS)).build()


def decode(
    code: Code | Source, syndromes: ArrayLike, qber: float
) -> tuple[NDArray[np.uint8], NDArray[np.bool_]]:
    """An estimated error for each row of `syndromes`, and whether it has that syndrome.

    `code` may also be anything that `load_code` takes.
    """
    if isinstance(code, Code):
        name, checks = code.name, code.H
    else:
        given = _parity_checks("code", code, DECODER_LIMITS)
        name, checks = given.name, given.H1
    batch = _bits("syndromes", syndromes, dimensions=2)
    if batch.shape[1] != checks.shape[0]:
        raise InputError(
            f"syndromes: a row has {batch.shape[1]:,} bits and {name} has "
            f"{checks.shape[0]:,} checks; give one row a block, with a bit for each row of code.H"
        )
    qber = _parsed("qber", parse_qber, qber)
    if not len(batch):
        return np.empty((0, checks.shape[1]), np.uint8), np.empty(0, np.bool_)
    errors, decoded = Decoder(checks).decode(Matrix.from_array(batch).T, qber)
    return errors.T.to_array(), decoded


def run_protocol(
    alice_bits: ArrayLike,
    bob_bits: ArrayLike,
    *,
    protocol: Literal["improved", "original", "finite-key"] = "improved",
    code: Code | Source | None = None,
    epsilon: float | Literal["auto", "none"] = "auto",
) -> Result:
    """Distil key from two strings of sifted bits. The keys are empty if none can be made."""
    if protocol not in PROTOCOLS:
        raise InputError(f"protocol: {protocol!r} is not one of {', '.join(PROTOCOLS)}")
    rules = validated(AliceRules, {"protocol": protocol, "epsilon": epsilon}, str)
    code = _code_for(rules, code)
    hers, his = _reader("alice_bits", alice_bits), _reader("bob_bits", bob_bits)
    if hers.rows != his.rows or not hers.rows:
        raise InputError(
            f"alice_bits has {hers.rows:,} bits and bob_bits {his.rows:,}; give the two strings "
            "of one run, of equal length and not empty"
        )
    # `original` replaces none of the preshared key, so this pays for every round.
    seed_bits = max(0 if rules.traits.verifies_key else hers.rows, ROUND_BITS) // 2
    reserve_bits = RESERVE_BITS + TAG_KEY_BITS * (hers.rows // ROUND_BITS)
    stores = seed_stores((None, None), Randomness(), seed_bits, reserve_bits)
    with closing(stores[0]), closing(stores[1]):
        alice = End(open_party("alice", rules, stores[0], reader=hers, code=code))
        bob = End(open_party("bob", rules, stores[1], reader=his, code=code))
        LinkInMemory(alice, bob).run()
    if alice.done and alice.done.reason == "refused":
        raise InputError(alice.done.detail)
    alice_key, bob_key = Bits.join(alice.keys), Bits.join(bob.keys)
    summary = alice.summary().as_json(protocol) | {"keys_match": alice_key == bob_key}
    return Result(alice_key.unpack(), bob_key.unpack(), summary)


def key_length(
    sifted_bits: int | None = None,
    qber: float | None = None,
    epsilon: float = EPSILON,
    *,
    protocol: Literal["finite-key", "improved"] = "finite-key",
    code: Code | Source | None = None,
    counts: str | os.PathLike[str] | Iterable[Mapping[str, object]] | None = None,
    leak_factor: float | None = None,
    source: Literal["qubit", "decoy"] = "qubit",
    z_basis: float | None = None,
    distance: float = OPTICS["distance"],
    attenuation: float = OPTICS["attenuation"],
    efficiency: float = OPTICS["efficiency"],
    dark: float = OPTICS["dark"],
    intensities: Sequence[float] | None = None,
    intensity_shares: Sequence[float] | None = None,
) -> int:
    """The secret bits that one round gains at a known error rate. 0 if none.

    For `improved` it is the mean, less the κ that the round spends.
    For laser pulses, `qber` is the misalignment, and settings that are not given are the best.
    `counts`, a table's path or its rows, takes the place of `sifted_bits` and `qber`.
    """
    epsilon = _parsed("epsilon", parse_epsilon, epsilon)
    chosen = {"protocol": protocol, "epsilon": epsilon, "source": source, "z_basis": z_basis}
    if code is not None or (protocol in PROTOCOLS and PROTOCOLS[protocol].uses_paper_codes):
        for_pulses = (counts, leak_factor, intensities, intensity_shares)
        if any(value is not None for value in for_pulses):
            raise InputError(
                f"protocol: {protocol} takes sifted_bits and qber, not counts or pulses"
            )
        return _paper_key_length(sifted_bits, qber, chosen, code)
    if protocol not in PROTOCOLS:
        raise InputError(f"protocol: {protocol!r} is not one of {', '.join(PROTOCOLS)}")
    decoys = {
        name: _parsed(name, parse, np.ravel(values).tolist())
        for name, parse, values in (
            ("intensities", parse_intensities, intensities),
            ("intensity_shares", parse_shares, intensity_shares),
        )
        if values is not None
    }
    if counts is not None:
        if (sifted_bits, qber, z_basis) != (None, None, None):
            raise InputError("counts: the table gives sifted_bits, qber and z_basis; omit those")
        table = Path(counts) if isinstance(counts, str | os.PathLike) else counts
        settings = decoys.get("intensities"), decoys.get("intensity_shares")
        published = _parsed("counts", lambda rows: read_counts(rows, *settings), table)
        if source == "decoy" and not published.decoys:
            raise InputError("counts: the table has no intensities, which the decoy bound needs")
        if leak_factor is not None:
            leak_factor = _parsed("leak_factor", parse_leak_factor, leak_factor)
        return key_from_counts(published, epsilon, leak_factor).key_bits
    if leak_factor is not None:
        raise InputError("leak_factor: it is for a table; give counts too")
    bits, qber = _round(sifted_bits, qber)
    z_basis = _parsed("z_basis", parse_z_basis, z_basis)
    if source not in ("qubit", "decoy") or (source == "qubit" and decoys):
        raise InputError("source: give 'qubit', or 'decoy' for laser pulses and their intensities")
    fibre = Fibre(
        qber,
        distance=_parsed("distance", parse_distance, distance),
        attenuation=_parsed("attenuation", parse_attenuation, attenuation),
        efficiency=_parsed("efficiency", parse_efficiency, efficiency),
        dark=_parsed("dark", parse_rate, dark),
    )
    if source == "qubit":
        return max(0, plan_qubits(bits, qber, epsilon, z_basis)[0].key_bits)
    rules = {"source": source, "round_bits": bits, "epsilon": epsilon, "z_basis": z_basis}
    return max(0, plan_for(fibre, validated(AliceRules, rules | decoys, str)).key_bits)


def _round(sifted_bits: object, qber: object) -> tuple[int, float]:
    bits = _parsed("sifted_bits", lambda value: parse_count(value, 2, MAX_ROUND_BITS), sifted_bits)
    return bits, _parsed("qber", parse_qber, qber)


def _paper_key_length(
    sifted_bits: object, qber: object, chosen: dict[str, Any], code: Code | Source | None
) -> int:
    rules = validated(AliceRules, chosen | {"round_bits": MAX_ROUND_BITS}, str)
    return paper_rate.forecast(rules, _code_for(rules, code), *_round(sifted_bits, qber)).key_bits


def _parsed(argument: str, parse: Callable[[Given], Value], value: Given) -> Value:
    try:
        return parse(value)
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None


def _code_for(rules: AliceRules, given: Code | Source | None) -> Code | None:
    if given is None:
        return None
    if not rules.traits.uses_paper_codes:
        raise InputError(f"code: {rules.protocol} builds its own long codes; leave the code out")
    code = given if isinstance(given, Code) else load_code(given)
    if code.m - code.c <= (mu := check_bit_count(rules)):
        raise InputError(
            f"code: {code.name} has no net gain: a block makes {code.m:,} bits, spends "
            f"{code.c:,} and checks {mu}; choose another code"
        )
    return code


def _reader(argument: str, bits: ArrayLike) -> RecordingReader:
    sifted = SiftedBits.of(Bits.pack(_bits(argument, bits, dimensions=1)))
    # A program may well simulate a channel without noise. The summary then names that assumption.
    return RecordingReader(sifted, argument, allow_no_errors=True)


def _bits(argument: str, values: ArrayLike, dimensions: int) -> BitArray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{argument}: the rows differ in length; give a regular array") from None
    if array.dtype.kind not in "biuf" or array.ndim != dimensions:
        raise InputError(
            f"{argument}: give a {dimensions}-dimensional array of 0 and 1, not one of "
            f"{array.dtype} with the shape {array.shape}"
        )
    if (wrong := (array != 0) & (array != 1)).any():
        place = ", ".join(map(str, np.unravel_index(wrong.argmax(), array.shape)))
        raise InputError(f"{argument}[{place}] is neither 0 nor 1; give one bit an element")
    return np.ascontiguousarray(array, np.uint8)


def _parity_checks(argument: str, source: Source, limits: Limits) -> Checks:
    if isinstance(source, str | os.PathLike):
        named = source if isinstance(source, str) else Path(source)
        return _parsed(argument, lambda code: read_checks(code, limits), named)
    matrix = (_sparse if sparse.issparse(source) else _dense)(argument, source, limits)
    if not matrix.nnz:
        raise InputError(f"{argument}: the matrix has no ones; give a parity-check matrix")
    H = as_parity_checks(matrix)
    return Checks("matrix", H, H)


def _dense(argument: str, source: ArrayLike, limits: Limits) -> Sparse:
    if isinstance(source, np.ndarray) and source.size > MAX_CELLS:
        raise InputError(
            f"{argument}: the array has {source.size:,} cells and the limit is {MAX_CELLS:,}; "
            "give a SciPy sparse matrix"
        )
    array = _bits(argument, source, dimensions=2)
    limits.check(array.shape[0], array.shape[1], int(np.count_nonzero(array)))
    return sparse.coo_array(array)


def _sparse(argument: str, source: Sparse, limits: Limits) -> Sparse:
    if source.ndim != 2 or source.dtype.kind not in "biuf":
        raise InputError(f"{argument}: give a 2-dimensional matrix of 0 and 1")
    limits.check(source.shape[0], source.shape[1], source.nnz)
    matrix = sparse.coo_array(source.astype(np.float64))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (wrong := matrix.data != 1).any():
        at = wrong.argmax()
        raise InputError(f"{argument}[{matrix.row[at]}, {matrix.col[at]}] is neither 0 nor 1")
    return matrix
