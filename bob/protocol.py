"""Bob's side of a round, in the paper's steps (sections II B and II E). No I/O."""

import hmac
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from qke.bob.acceptance import Policy, accept
from qke.common.bits import BitArray, Bits
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Matrix
from qke.common.decoding.decoder import Decoder
from qke.common.errors import PeerError
from qke.common.hashing.privacy_amplification import seed_bits, toeplitz_hash
from qke.common.keys import commit
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol import checks, extraction, sampling
from qke.common.protocol.authentication import round_tags
from qke.common.protocol.messages import (
    Acceptance,
    Bases,
    Calibrated,
    Check,
    Commit,
    Decoded,
    Disclosure,
    Kept,
    Measure,
    Measured,
    Outcomes,
    Passed,
    Proposal,
    Reconciled,
    Request,
    Sample,
    SampleReply,
    Syndromes,
    Tag,
    Verification,
    Verified,
)
from qke.common.protocol.reconciliation import Corrector, ReconciliationFailed
from qke.common.protocol.recording_reader import read_stretch
from qke.common.protocol.round import Aborted, NewKey, Round, Steps
from qke.common.protocol.sifting import select
from qke.common.protocol.terms import PaperTerms, Qubits
from qke.common.protocol.wire import read_bits
from qke.common.security.finite_plan import FinitePlan


def run_round(round: Round, proposal: Proposal, policy: Policy) -> Steps[None]:
    terms = proposal.terms
    method = accept(proposal, policy, round.store.state)
    layout = checks.begin(round.report, terms, method)
    round.send(Acceptance(round=round.number))
    if isinstance(proposal.raw, Qubits):
        sifted = yield from measure_and_sift(round, proposal.raw)
    else:
        sifted = read_stretch(round, policy.reader, proposal.raw, for_key=method is not None)
    bits = yield from estimate(round, sifted, layout)
    match terms, method:
        case PaperTerms(protocol="improved") as paper, Code() as code:
            yield from improved(round, paper, code, bits)
        case PaperTerms() as paper, Code() as code:
            yield from original(round, paper, code, bits)
        case _, FinitePlan() as finite:
            yield from finite_key(round, finite, bits)
        case _:
            yield from round.expect(Calibrated)
            round.report.outcome = "calibrated"


def measure_and_sift(round: Round, qubits: Qubits) -> Steps[Bits]:
    # Step 4: measure in random bases.
    bases = round.randomness.bits(qubits.count)
    round.batch, round.report.qubits_sent = qubits.batch, qubits.count
    round.send(Measure(batch=qubits.batch, count=qubits.count, bases=bases.data))
    outcomes = yield from round.expect(Outcomes)
    bits, detected = (read_bits(data, qubits.count) for data in (outcomes.bits, outcomes.detected))
    round.batch, round.report.qubits_detected = None, detected.count()
    round.send(Measured(round=round.number, detected=round.report.qubits_detected))

    # Step 5: keep the bits that arrived and were prepared in the same basis.
    announced = yield from round.expect(Bases)
    kept = detected & ~(bases ^ read_bits(announced.bases, qubits.count))
    round.send(Kept(round=round.number, kept=kept.data))
    return select(bits, kept)


def estimate(round: Round, sifted: Bits, layout: checks.Layout) -> Steps[BitArray]:
    # Step 6: Alice's order makes the blocks, and what is left over is the sample.
    checks.require_enough(round.report, len(sifted), layout)
    announced = yield from round.expect(Sample)
    bits, sample = layout.split(sampling.shuffle(sifted, announced.seed))
    checks.compare_samples(round.report, sample, read_bits(announced.bits, len(sample)))
    round.send(SampleReply(round=round.number, bits=sample.data))
    checks.require_few_errors(round.report, layout)
    return bits


def improved(round: Round, terms: PaperTerms, code: Code, bits: BitArray) -> Steps[None]:
    # Steps 7 and 8: decode the difference of the syndromes.
    announced = yield from round.expect(Syndromes)
    blocks, decoded = _correct(round, code, bits, _syndromes(announced, code, terms))

    # Step 9: drop the blocks whose estimated error has another syndrome.
    round.send(Decoded(round=round.number, blocks=decoded.data))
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

    # Step 11: only now does κ enter.
    yield from verify_and_commit(
        round,
        code.c * blocks.columns,
        lambda kappa: extraction.key_bits(code, blocks, kappa, compared),
    )


def original(round: Round, terms: PaperTerms, code: Code, bits: BitArray) -> Steps[None]:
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


def finite_key(round: Round, plan: FinitePlan, bits: BitArray) -> Steps[None]:
    # Steps 7 to 9, on a long code: ask for more syndrome until every block decodes.
    corrector, bound = Corrector(plan, bits, round.report.qber or 0.0), plan.bound
    while True:
        disclosure = yield from round.expect(Disclosure)
        try:
            request = corrector.absorb(read_bits(disclosure.bits, corrector.expected_bits))
        except ReconciliationFailed as failure:
            raise Aborted("reconciliation", str(failure)) from None
        if request is None:
            break
        round.send(Request(round=round.number, bits=request.data))
    round.send(Reconciled(round=round.number))

    # In place of step 10: one universal hash of the whole round.
    packed = Bits.pack(corrector.corrected())
    check = yield from round.expect(Verification)
    seed = read_bits(check.seed, seed_bits(bound.n, bound.t))
    extractor_seed = read_bits(check.extractor_seed, seed_bits(bound.n, bound.key_bits))
    if toeplitz_hash(packed, seed, bound.t) != read_bits(check.hash, bound.t):
        raise Aborted("verification", "the corrected bits differ from Alice's")
    round.send(Verified(round=round.number))

    # In place of step 11: C2 is a random Toeplitz code, which needs no κ.
    key = toeplitz_hash(packed, extractor_seed, bound.key_bits)
    yield from verify_and_commit(round, 0, lambda _: key)


def verify_and_commit(
    round: Round, kappa_bits: int, make_key: Callable[[Bits], Bits], unverified: Bits | None = None
) -> Steps[None]:
    header = yield from round.expect(Tag)
    store, report, state = round.store, round.report, round.store.state
    if (header.tag_offset, header.kappa_offset) != (state.heads["tags"], state.heads["kappa"]):
        raise PeerError("a tag made with the wrong part of the preshared key")
    if state.level("tags") < TAG_KEY_BITS or state.level("kappa") < kappa_bits:
        raise PeerError("a tag made with preshared key that does not exist")
    key = make_key(store.read("kappa", header.kappa_offset, kappa_bits))
    made = key if unverified is None else unverified
    with store.transaction() as state:
        # Spent even if the tag is wrong: a forger gets one try at each key.
        tag_keys = commit.take(store, state, "tags", TAG_KEY_BITS)
        alices, ours = round_tags(tag_keys, round.transcript[:-1], header, key)
        genuine = hmac.compare_digest(header.tag, alices) and header.shares.total() == len(key)
        if genuine:
            commit.stage(store, state, report, key, len(made), header.shares, kappa_bits, ours)
            commit.commit_oldest(store, state)
    report.auth_bits_spent = TAG_KEY_BITS
    if not genuine:
        raise Aborted(
            "authentication",
            "Alice's tag does not match: a message was altered, or the keys differ",
        )
    report.committed(len(made), kappa_bits)
    round.world.emit(NewKey(made))
    round.send(Commit(round=round.number, tag=ours))


def _syndromes(announced: Syndromes, code: Code, terms: PaperTerms) -> Matrix:
    bits = read_bits(announced.bits, code.rank * terms.blocks)
    return Matrix.from_bits(bits, code.rank, terms.blocks)


def _correct(round: Round, code: Code, bits: BitArray, syndromes: Matrix) -> tuple[Matrix, Bits]:
    blocks = Matrix.from_array(bits.reshape(code.n, syndromes.columns))
    qber = round.report.qber or 0.0
    corrected, decoded = extraction.correct(code, _decoder(code), blocks, syndromes, qber)
    return corrected, Bits.pack(decoded)


@lru_cache(maxsize=2)
def _decoder(code: Code) -> Decoder:
    return Decoder(code.H)
