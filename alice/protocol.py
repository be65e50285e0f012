"""Alice's side of a round from step 6 on, in the paper's steps (sections II B and II E). No I/O."""

from functools import partial

import numpy as np

from qke.alice.commit import seal_and_commit
from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.paper_sizing import PaperSizing
from qke.alice.planning.recorded_sizing import RecordedSizing
from qke.alice.planning.sizing import Draft
from qke.alice.side import AliceSide
from qke.common.bits import Bits
from qke.common.codes.gf2 import Matrix
from qke.common.keys import commit
from qke.common.protocol import checks, extraction, paper_round, sampling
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
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import PaperTerms
from qke.common.protocol.wire import read_bits


def estimate(round: Round, sifted: Sifted, layout: checks.Layout) -> Steps[Bits]:
    # Step 6, parameter estimation: a random choice of the bits is the sample, and the rest blocks.
    checks.require_enough(round, len(sifted), layout)
    seed = round.randomness.token()
    bits, sample = layout.split(sifted, seed)
    round.send(Sample(round=round.number, seed=seed, bits=sample.bits.data))
    reply = yield from round.expect(SampleReply)
    counts = checks.compare_samples(round, sifted, sample, read_bits(reply.bits, len(sample)))
    checks.require_few_errors(round, counts, layout)
    return bits


def improved(
    round: Round, terms: PaperTerms, sifted: Sifted, draft: Draft, _: ErrorHistory
) -> Steps[None]:
    code, goal = draft.code, draft.kappa_goal
    assert code
    bits = yield from estimate(round, sifted, paper_round.begin(round, terms, code, sifted))

    # Step 7: announce the syndromes, without κ.
    blocks = Matrix.from_bits(bits, code.n, terms.blocks)
    syndromes = extraction.syndromes(code, blocks)
    round.send(Syndromes(round=round.number, bits=syndromes.to_bits().data))

    # Steps 8 and 9 are Bob's: drop the blocks that he could not decode.
    decoded = yield from round.expect(Decoded)
    blocks = checks.keep_decoded(round.report, blocks, read_bits(decoded.blocks, blocks.columns))

    # Step 10: compare μ random bits of each block's key.
    positions = sampling.distinct_positions(round.randomness, terms.mu, code.m)
    compared = np.array(positions, np.int64)
    check = extraction.check_bits(code, blocks, compared).to_bits()
    goals = {"kappa_needed": goal.needed, "kappa_wanted": goal.wanted}
    round.send(Check(round=round.number, positions=positions, bits=check.data, **goals))
    passed = yield from round.expect(Passed)
    blocks = checks.keep_passed(round.report, blocks, read_bits(passed.blocks, blocks.columns))
    if terms.mu < SAFE_MU:
        secret = round.store.state.secret
        digest = round_check(secret, round.connection, round.number, blocks.to_bits())
        round.send(RoundCheck(round=round.number, digest=digest))

    # Step 11: only now does κ enter.
    make_key = partial(extraction.key_bits, code, blocks, compared=compared)
    if terms.bound:
        paper_round.require_rule(round, terms, code, blocks.columns)
        # T is drawn only now, when it is settled which blocks it will hash.
        seed = round.randomness.bits(extraction.spread_seed_bits(code, blocks.columns, terms.mu))
        round.send(Spread(round=round.number, seed=seed.data))
        unmixed = extraction.unmixed_key(code, blocks, compared)
        make_key = partial(extraction.round_key, unmixed, seed=seed)
    yield from seal_and_commit(round, code.c * blocks.columns, make_key)


def original(
    round: Round, terms: PaperTerms, sifted: Sifted, draft: Draft, _: ErrorHistory
) -> Steps[None]:
    code = draft.code
    assert code
    bits = yield from estimate(round, sifted, checks.Layout.of(terms, code))

    # Step 7 of section II B: κ masks the syndromes, so it is spent whatever follows.
    blocks = Matrix.from_bits(bits, code.n, terms.blocks)
    with round.store.transaction() as state:
        offset = state.heads["kappa"]
        kappa = commit.take(round.store, state, "kappa", code.c * terms.blocks)
    round.report.preshared_bits_spent = len(kappa)
    masked = extraction.mask(extraction.syndromes(code, blocks), kappa)
    round.send(Syndromes(round=round.number, bits=masked.to_bits().data, kappa_offset=offset))

    # Nothing is checked, so the key stays out of the tags and out of the pools.
    key = extraction.key_bits(code, blocks, kappa, np.empty(0, np.int64))
    yield from seal_and_commit(round, 0, lambda _: Bits(), unverified=key)


IMPROVED = AliceSide(improved, PaperSizing, RecordedSizing)
ORIGINAL = AliceSide(original, PaperSizing, RecordedSizing)
