"""One batch of a sweep: steps 7 to 11 on simulated blocks, with the services' own code."""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import cast

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Indices, Matrix, Sparse
from qke.common.decoding.decoder import Decoder, Method
from qke.common.errors import QkeError
from qke.common.files.matrices.library import build_code, load_code
from qke.common.protocol import extraction
from qke.common.randomness import Randomness
from qke.lab.sweep.counts import Counts, Setting, SweptCode


@dataclass(frozen=True)
class Subject:
    """A code with its matrices, which travel with each batch: a worker may lack their files."""

    code: SweptCode
    H1: Sparse = field(compare=False)
    H2: Sparse = field(compare=False)


@dataclass(frozen=True)
class Batch:
    subject: Subject
    setting: Setting
    seed: int
    first_sample: int
    samples: int


@dataclass(frozen=True)
class Outcome:
    """The arrays have an entry for each block error, in order."""

    samples: int
    positions: Indices
    passed_syndrome: NDArray[np.bool_]
    key_errors: Indices

    def counts(self, max_errors: float) -> Counts:
        """Up to the block that makes `max_errors`, so that the cut into batches has no effect."""
        errors = int(min(len(self.positions), max_errors))
        samples = int(self.positions[errors - 1]) + 1 if errors == max_errors else self.samples
        passed, key_errors = self.passed_syndrome[:errors], self.key_errors[:errors]
        return Counts(
            samples=samples,
            failed_syndrome=int(np.count_nonzero(~passed)),
            undetected=int(np.count_nonzero(passed)),
            failed_key_errors=int(key_errors[~passed].sum()),
            undetected_key_errors=int(key_errors[passed].sum()),
        )


def load_subject(code: str, code2: str | None = None) -> Subject:
    built = load_code(code, code2)
    return Subject(_describe(built), built.H, built.H2)


def simulate(batch: Batch) -> Outcome:
    code, qber = _build(batch.subject), batch.setting.qber
    # The code is linear, so the outcome depends on the channel's errors alone.
    randomness = Randomness(_stream_key(batch, f"blocks from {batch.first_sample}"))
    alice = Matrix.random(code.n, batch.samples, randomness)
    bob, decoded = extraction.correct(
        code,
        Decoder(code.H, cast(Method, batch.setting.decoder)),
        alice ^ channel_errors(batch),
        extraction.syndromes(code, alice),
        qber,
    )
    wrong = np.flatnonzero((alice ^ bob).nonzero_columns())
    key_errors = np.zeros(0, np.int64)
    if len(wrong):
        kappa, compared = Matrix.random(code.c, len(wrong), randomness), np.zeros(0, np.int64)
        alice_key, bob_key = (
            extraction.key(code, blocks.take_columns(wrong), kappa, compared)
            for blocks in (alice, bob)
        )
        key_errors = np.bitwise_count((alice_key ^ bob_key).T.words).sum(axis=1, dtype=np.int64)
    return Outcome(batch.samples, wrong, decoded[wrong], key_errors)


def channel_errors(batch: Batch) -> Matrix:
    """A binary symmetric channel. Each sample has its own place in the setting's stream."""
    n = batch.setting.code.n
    words = (n + 1) // 2
    stream = np.random.PCG64(int.from_bytes(_stream_key(batch, "errors")))
    stream.advance(batch.first_sample * words)
    draws = stream.random_raw((batch.samples, words)).view(np.uint32)[:, :n]
    flipped = draws < np.uint32(round(batch.setting.qber * 2**32))
    return Matrix.from_array(flipped.view(np.uint8)).T


def _stream_key(batch: Batch, purpose: str) -> bytes:
    """The decoder is left out, so that both decoders meet the same errors."""
    facts = f"{purpose} {batch.seed} {batch.setting.code.fingerprint} {batch.setting.qber}"
    return hashlib.sha256(facts.encode()).digest()


def _describe(code: Code) -> SweptCode:
    name = "".join(letter if letter.isprintable() else "?" for letter in code.name).strip()
    # The letter keeps a spreadsheet from reading the digits as a number.
    return SweptCode(code.n, code.m, code.c, code.rank, name, f"h{code.fingerprint[:12]}")


@lru_cache(maxsize=3)
def _build(subject: Subject) -> Code:
    code = build_code(subject.code.name, subject.H1, subject.H2)
    if _describe(code) != subject.code:
        raise QkeError(f"a worker builds {code.name} differently; give all the same version of qke")
    return code
