"""Compile or load every kernel before the first round, so that no peer waits for the compiler."""

import numpy as np

from qke.common.bits import Bits
from qke.common.codes.gf2 import Matrix
from qke.common.decoding.decoder import RoundDecoder
from qke.common.files.matrices.library import load_checks, load_code
from qke.common.protocol import extraction, sampling
from qke.common.protocol.sifting import select
from qke.common.protocols import PROTOCOLS
from qke.common.randomness import Randomness

_ONES = Bits.pack(np.ones(2048, np.uint8))


def warm_up_sampling() -> None:
    """The kernels that every protocol uses."""
    sampling.shuffle(select(_ONES, _ONES), bytes(32))
    sampling.exact_sample(bytes(32), 64, 1)


def warm_up(protocol: str, decodes: bool, has_recording: bool = False) -> None:
    """Modules that only some links use are imported here, since the others start sooner without."""
    if has_recording:
        from qke.common.security.health import suite

        suite.warm_up()
    uses_paper_codes = PROTOCOLS[protocol].uses_paper_codes
    if decodes and uses_paper_codes:
        # Bob's own kernels first: if Alice shares the cache, she compiles the rest meanwhile.
        H = load_checks("PG1(2,2)")
        RoundDecoder(H).decode(Matrix.zeros(H.shape[0], 1), qber=0.01)
    warm_up_sampling()
    if not uses_paper_codes:
        from qke.common.protocol import reconciliation

        sampling.scatter(sampling.biased_bits(Randomness(), 0.25, 64), bytes(32))
        return reconciliation.warm_up(decodes)
    code = load_code("PG1(2,2)")
    blocks = Matrix.identity(code.n).T
    syndromes = extraction.syndromes(code, blocks)
    extraction.key_bits(code, blocks, _ONES[: code.c * blocks.columns], np.empty(0, np.int64))
    # Long enough for the transforms, and short enough for the direct product.
    for length in (len(_ONES) + 4096, len(_ONES) + 64):
        zeros = Bits.pack(np.zeros(length, np.uint8))
        extraction.round_key(zeros, _ONES, zeros[1:])
    if decodes:
        extraction.correct(code, RoundDecoder(code.H), blocks, syndromes, qber=0.01)
