"""Bob's side of a round from step 6 on, in the paper's steps (sections II B and II E). No I/O."""

from functools import lru_cache, partial

import numpy as np

from qke.bob.acceptance import BobSide, accept_paper
from qke.bob.commit import verify_and_commit
from qke.common.bits import Bits
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Matrix
from qke.common.decoding.decoder import RoundDecoder
from qke.common.errors import PeerError
from qke.common.keys import commit
from qke.common.keys.allotment import KappaGoal
from qke.common.protocol import checks, extraction, paper_round
from qke.common.protocol.authentication import SAFE_MU, round_check
from qke.common.protocol.messages import (
    Check,
    Decoded,
    Passed,
    RoundCheck,
    Sample,
    SampleReply,
    Spread,
    Syndromes,
)
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import PaperTerms
from qke.common.protocol.wire import read_bits


def estimate(round: Round, sifted: Sifted, layout: checks.Layout) -> Steps[Bits]:
    # Step 6, parameter estimation: Alice's seed chooses the sample, and the rest are blocks.
    checks.require_enough(round, len(sifted), layout)
    announced = yield from round.expect(Sample)
    bits, sample = layout.split(sifted, announced.seed)
    counts = checks.compare_samples(round, sifted, sample, read_bits(announced.bits, len(sample)))
    round.send(SampleReply(round=round.number, bits=sample.bits.data))
    checks.require_few_errors(round, counts, layout)
    return bits


def improved(round: Round, terms: PaperTerms, sifted: Sifted, code: Code) -> Steps[None]:
    bits = yield from estimate(round, sifted, paper_round.begin(round, terms, code, sifted))

    # Steps 7 and 8: decode the difference of the syndromes.
    announced = yield from round.expect(Syndromes)
    blocks, decoded = _correct(round, code, bits, _syndromes(announced, code, terms))

    # Step 9: drop the blocks whose estimated error has another syndrome.
    round.send(Decoded(round=round.number, nonce=round.fresh(), blocks=decoded.data))
    blocks = checks.keep_decoded(round.report, blocks, decoded)

    # Step 10: drop the blocks whose key differs from Alice's in any of μ bits.
    check = yield from round.expect(Check)
    compared = np.array(check.positions, np.int64)
    if len(compared) != terms.mu or (np.diff([*compared, code.m]) <= 0).any():
        raise PeerError(f"check positions that are not {terms.mu} ascending places in a key")
    hers = read_bits(check.bits, terms.mu * blocks.columns)
    ours = extraction.check_bits(code, blocks, compared)
    passed = Bits.pack(~(ours ^ Matrix.from_bits(hers, terms.mu, blocks.columns)).nonzero_columns())
    round.send(Passed(round=round.number, blocks=passed.data))
    blocks = checks.keep_passed(round.report, blocks, passed)
    if terms.mu < SAFE_MU:
        digest, secret = (yield from round.expect(RoundCheck)).digest, round.store.state.secret
        if digest != round_check(secret, round.connection, round.number, blocks.to_bits()):
            raise Aborted("authentication", f"the keys differ: μ = {terms.mu} let an error through")

    # Step 11: only now does κ enter.
    make_key = partial(extraction.key_bits, code, blocks, compared=compared)
    if terms.bound:
        paper_round.require_rule(round, terms, code, blocks.columns)
        unmixed = extraction.unmixed_key(code, blocks, compared)
        spread = yield from round.expect(Spread)
        seed = read_bits(spread.seed, extraction.spread_seed_bits(code, blocks.columns, terms.mu))
        make_key = partial(extraction.round_key, unmixed, seed=seed)
    goal = KappaGoal(check.kappa_needed, check.kappa_wanted)
    yield from verify_and_commit(round, code.c * blocks.columns, make_key, goal)


def original(round: Round, terms: PaperTerms, sifted: Sifted, code: Code) -> Steps[None]:
    bits = yield from estimate(round, sifted, checks.Layout.of(terms, code))

    # Step 8 of section II B: κ unmasks the syndromes, and the decoder's guess is trusted.
    announced = yield from round.expect(Syndromes)
    masked = _syndromes(announced, code, terms)
    with round.store.transaction() as state:
        kappa_bits = code.c * terms.blocks
        if announced.kappa_offset != state.heads["kappa"] or kappa_bits > state.level("kappa"):
            raise PeerError("syndromes masked with the wrong part of the preshared key")
        kappa = commit.take(round.store, state, "kappa", kappa_bits)
    round.report.preshared_bits_spent = kappa_bits
    blocks, _decoded = _correct(round, code, bits, extraction.mask(masked, kappa))

    # Nothing is checked, so the key stays out of the tags and out of the pools.
    key = extraction.key_bits(code, blocks, kappa, np.empty(0, np.int64))
    yield from verify_and_commit(round, 0, lambda _: Bits(), unverified=key)


def _syndromes(announced: Syndromes, code: Code, terms: PaperTerms) -> Matrix:
    bits = read_bits(announced.bits, code.rank * terms.blocks)
    return Matrix.from_bits(bits, code.rank, terms.blocks)


def _correct(round: Round, code: Code, bits: Bits, syndromes: Matrix) -> tuple[Matrix, Bits]:
    blocks = Matrix.from_bits(bits, code.n, syndromes.columns)
    qber = round.counts.qber if round.counts else 0.0
    corrected, decoded = extraction.correct(code, _decoder(code), blocks, syndromes, qber)
    return corrected, Bits.pack(decoded)


@lru_cache(maxsize=2)
def _decoder(code: Code) -> RoundDecoder:
    return RoundDecoder(code.H)


IMPROVED = BobSide(accept_paper, improved)
ORIGINAL = BobSide(accept_paper, original)
