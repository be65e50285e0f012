"""Compile or load every kernel before the first round, so that no peer waits for the compiler."""

import numpy as np

from qke.common.bits import Bits
from qke.common.codes.gf2 import Matrix
from qke.common.decoding.decoder import RoundDecoder
from qke.common.files.matrices.library import load_checks, load_code
from qke.common.protocol import extraction, reconciliation, sampling
from qke.common.protocol.sifting import select
from qke.common.protocols import PROTOCOLS
from qke.common.randomness import Randomness
from qke.common.security.health import suite


def warm_up(protocol: str, decodes: bool, has_recording: bool = False) -> None:
    if has_recording:
        suite.warm_up()
    uses_paper_codes = PROTOCOLS[protocol].uses_paper_codes
    if decodes and uses_paper_codes:
        # Bob's own kernels first: if Alice shares the cache, she compiles the rest meanwhile.
        H = load_checks("PG1(2,2)")
        RoundDecoder(H).decode(Matrix.zeros(H.shape[0], 1), qber=0.01)
    ones = Bits.pack(np.ones(2048, np.uint8))
    sampling.shuffle(select(ones, ones), bytes(32))
    sampling.exact_sample(bytes(32), 64, 1)
    if not uses_paper_codes:
        sampling.scatter(sampling.biased_bits(Randomness(), 0.25, 64), bytes(32))
        return reconciliation.warm_up(decodes)
    code = load_code("PG1(2,2)")
    blocks = Matrix.identity(code.n).T
    syndromes = extraction.syndromes(code, blocks)
    extraction.key_bits(code, blocks, ones[: code.c * blocks.columns], np.empty(0, np.int64))
    # Long enough for the transforms, and short enough for the direct product.
    for length in (len(ones) + 4096, len(ones) + 64):
        zeros = Bits.pack(np.zeros(length, np.uint8))
        extraction.round_key(zeros, ones, zeros[1:])
    if decodes:
        extraction.correct(code, RoundDecoder(code.H), blocks, syndromes, qber=0.01)
