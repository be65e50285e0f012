"""One batch of a sweep: steps 7 to 11 on simulated blocks, with the services' own code."""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import cast

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Indices, Matrix, Sparse, sparse_product
from qke.common.codes.keyless import KeylessCode, why_no_key
from qke.common.codes.limits import DECODER_LIMITS
from qke.common.decoding.decoder import Decoder, Method
from qke.common.errors import QkeError
from qke.common.files.matrices.library import Checks, read_pair
from qke.common.protocol import extraction
from qke.common.randomness import Randomness
from qke.lab.sweep.counts import Counts, Setting, SweptCode, SweptMatrix


@dataclass(frozen=True)
class Subject:
    """A code with its matrices, which travel with each batch: a worker may lack their files."""

    code: SweptCode | SweptMatrix
    H1: Sparse = field(compare=False)
    H2: Sparse = field(compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)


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
    checks = read_pair(code, code2, DECODER_LIMITS)
    notes = [f"{path}: {note}" for path, file in checks.files for note in file.notes]
    if reason := why_no_key(checks.H1):
        notes.append(f"{checks.name}: the key's columns stay empty: {reason}")
    return Subject(_describe(checks.build()), checks.H1, checks.H2, tuple(notes))


def simulate(batch: Batch) -> Outcome:
    code, qber = _build(batch.subject), batch.setting.qber
    decoder = _decoder(code, batch.setting.decoder, batch.setting.iterations)
    if isinstance(code, KeylessCode):
        errors = channel_errors(batch)
        estimates, decoded = decoder.decode(sparse_product(code.H, errors), qber)
        wrong = np.flatnonzero((errors ^ estimates).nonzero_columns())
        return Outcome(batch.samples, wrong, decoded[wrong], np.zeros_like(wrong))
    # The code is linear, so the outcome depends on the channel's errors alone.
    randomness = Randomness(_stream_key(batch, f"blocks from {batch.first_sample}"))
    alice = Matrix.random(code.n, batch.samples, randomness)
    bob, decoded = extraction.correct(
        code, decoder, alice ^ channel_errors(batch), extraction.syndromes(code, alice), qber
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
    """The decoder is left out, so that all decoders and iteration limits meet the same errors."""
    facts = f"{purpose} {batch.seed} {batch.setting.code.fingerprint} {batch.setting.qber}"
    return hashlib.sha256(facts.encode()).digest()


def _describe(code: Code) -> SweptCode | SweptMatrix:
    name = "".join(letter if letter.isprintable() else "?" for letter in code.name).strip()
    # The letter keeps a spreadsheet from reading the digits as a number.
    fingerprint = f"h{code.fingerprint[:12]}"
    if isinstance(code, KeylessCode):
        return SweptMatrix(code.n, name, fingerprint)
    return SweptCode(code.n, code.m, code.c, code.rank, name, fingerprint)


@lru_cache(maxsize=3)
def _decoder(code: Code, method: str, iterations: int) -> Decoder:
    """Setting one up for a long matrix takes as long as decoding a block."""
    return Decoder(code.H, cast(Method, method), iterations)


@lru_cache(maxsize=3)
def _build(subject: Subject) -> Code:
    code = Checks(subject.code.name, subject.H1, subject.H2).build()
    if _describe(code) != subject.code:
        raise QkeError(f"a worker builds {code.name} differently; give all the same version of qke")
    return code
