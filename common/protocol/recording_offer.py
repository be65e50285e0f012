"""The `recording` message, with which each party says what it has. No I/O."""

import hashlib

import numpy as np

from qke.common.files.recordings.measurements import Measurements
from qke.common.keys.reuse.fingerprints import encrypt
from qke.common.protocol import wire
from qke.common.protocol.messages import Recording
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.world import Role


def index_digest(round: Round, table: Measurements) -> bytes:
    """Shows the other party that it has the same index, so that none need be sent.

    An index may tell of the bits, so its hash goes through AES under the link's secret.
    """
    if not table.has_index or (index := table.listed_index) is None:
        return b""
    digest = hashlib.sha256(round.connection)
    digest.update(np.ascontiguousarray(index, "<i8").data)
    block = np.frombuffer(digest.digest(), np.uint64, 2)
    return encrypt(block, bytes.fromhex(round.store.state.secret), b"qke index").tobytes()


def seal(round: Round, ours: Recording) -> Recording:
    return wire.sealed(ours, *_seal_of(round, round.world.role))


def check_seal(round: Round, theirs: Recording) -> None:
    wire.check_seal(theirs, *_seal_of(round, round.world.peer))


def _seal_of(round: Round, sender: Role) -> tuple[bytes, bytes]:
    """The secret, and a context that names this connection and the sender."""
    return bytes.fromhex(round.store.state.secret), round.connection + f"{sender} has".encode()


def require_fit(alice: Recording, bob: Recording, name: str) -> None:
    """`name` is that of the caller's own file."""
    if (alice.form == "sifted") != (bob.form == "sifted"):
        sifted, other = ("Alice", "Bob") if alice.form == "sifted" else ("Bob", "Alice")
        raise Aborted(
            "refused",
            f"{name} and the other party's file differ in kind: {sifted}'s holds sifted bits and "
            f"{other}'s has bases; give both the same kind",
        )
    if bob.form in ("sifted", "table") and alice.length != bob.length:
        unit, remedy = "rows", ", or give Bob's an index, or name his with --columns index=NAME"
        if bob.form == "sifted":
            unit, remedy = "bits", ""
        raise Aborted(
            "refused",
            f"{name} and the other party's file have unequal lengths: Alice's holds "
            f"{alice.length:,} {unit} and Bob's {bob.length:,}; use the files of one run{remedy}",
        )
