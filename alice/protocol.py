"""Alice's side of a round, in the paper's steps (sections II B and II E). No I/O."""

import hmac
from collections.abc import Callable

import numpy as np

from qke.alice.planning.planner import Plan, Planner
from qke.alice.planning.shares import NO_KAPPA, KappaGoal, share_out
from qke.common.bits import BitArray, Bits
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Matrix
from qke.common.errors import PeerError
from qke.common.hashing.privacy_amplification import seed_bits, toeplitz_hash
from qke.common.keys import commit
from qke.common.keys.state import TAG_KEY_BITS, Shares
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
    Measured,
    Passed,
    Prepare,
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
from qke.common.protocol.reconciliation import Discloser, ReconciliationFailed
from qke.common.protocol.recording_reader import read_stretch
from qke.common.protocol.round import Aborted, NewKey, Round, Steps
from qke.common.protocol.sifting import select
from qke.common.protocol.terms import PaperTerms, Qubits
from qke.common.protocol.wire import read_bits
from qke.common.security.finite_plan import FinitePlan


def run_round(round: Round, plan: Plan, planner: Planner) -> Steps[None]:
    draft = plan.draft
    terms, method = draft.terms, draft.method
    layout = checks.begin(round.report, terms, method)
    round.send(Proposal(round=round.number, raw=plan.raw, terms=terms))
    yield from round.expect(Acceptance)
    if isinstance(plan.raw, Qubits):
        sifted = yield from send_and_sift(round, plan.raw)
    else:
        sifted = read_stretch(round, planner.reader, plan.raw, for_key=method is not None)
    bits = yield from estimate(round, sifted, layout)
    match terms, method:
        case PaperTerms(protocol="improved") as paper, Code() as code:
            yield from improved(round, paper, code, bits, draft.kappa_goal)
        case PaperTerms() as paper, Code() as code:
            yield from original(round, paper, code, bits)
        case _, FinitePlan() as finite:
            yield from finite_key(round, finite, bits)
        case _:
            planner.judge(round.report, round.store.state)
            round.report.outcome = "calibrated"
            round.send(Calibrated(round=round.number))


def send_and_sift(round: Round, qubits: Qubits) -> Steps[Bits]:
    # Steps 1 to 3: random bits, prepared in random bases.
    bits, bases = round.randomness.bits(qubits.count), round.randomness.bits(qubits.count)
    round.batch, round.report.qubits_sent = qubits.batch, qubits.count
    round.send(Prepare(batch=qubits.batch, count=qubits.count, bits=bits.data, bases=bases.data))

    # Step 4: no basis is announced until Bob has measured.
    measured = yield from round.expect(Measured)
    round.batch, round.report.qubits_detected = None, min(measured.detected, qubits.count)

    # Step 5: keep the bits that Bob measured in the same basis.
    round.send(Bases(round=round.number, bases=bases.data))
    kept = yield from round.expect(Kept)
    return select(bits, read_bits(kept.kept, qubits.count))


def estimate(round: Round, sifted: Bits, layout: checks.Layout) -> Steps[BitArray]:
    # Step 6: a random order makes the blocks, and what is left over is the sample.
    checks.require_enough(round.report, len(sifted), layout)
    seed = round.randomness.token()
    bits, sample = layout.split(sampling.shuffle(sifted, seed))
    round.send(Sample(round=round.number, seed=seed, bits=sample.data))
    reply = yield from round.expect(SampleReply)
    checks.compare_samples(round.report, sample, read_bits(reply.bits, len(sample)))
    checks.require_few_errors(round.report, layout)
    return bits


def improved(
    round: Round, terms: PaperTerms, code: Code, bits: BitArray, goal: KappaGoal
) -> Steps[None]:
    # Step 7: announce the syndromes, without κ.
    blocks = Matrix.from_array(bits.reshape(code.n, terms.blocks))
    syndromes = extraction.syndromes(code, blocks)
    round.send(Syndromes(round=round.number, bits=syndromes.to_bits().data))

    # Steps 8 and 9 are Bob's: drop the blocks that he could not decode.
    decoded = yield from round.expect(Decoded)
    blocks = checks.keep_decoded(round.report, blocks, read_bits(decoded.blocks, blocks.columns))

    # Step 10: compare μ random bits of each block's key.
    positions = sampling.distinct_positions(round.randomness, terms.mu, code.m)
    compared = np.array(positions, np.int64)
    check = extraction.check_bits(code, blocks, compared).to_bits()
    round.send(Check(round=round.number, positions=positions, bits=check.data))
    passed = yield from round.expect(Passed)
    blocks = checks.keep_passed(round.report, blocks, read_bits(passed.blocks, blocks.columns))

    # Step 11: only now does κ enter.
    yield from seal_and_commit(
        round,
        code.c * blocks.columns,
        lambda kappa: extraction.key_bits(code, blocks, kappa, compared),
        goal,
    )


def original(round: Round, terms: PaperTerms, code: Code, bits: BitArray) -> Steps[None]:
    # Step 7 of section II B: κ masks the syndromes, so it is spent whatever follows.
    blocks = Matrix.from_array(bits.reshape(code.n, terms.blocks))
    with round.store.transaction() as state:
        offset = state.heads["kappa"]
        kappa = commit.take(round.store, state, "kappa", code.c * terms.blocks)
    round.report.preshared_bits_spent = len(kappa)
    masked = extraction.mask(extraction.syndromes(code, blocks), kappa)
    round.send(Syndromes(round=round.number, bits=masked.to_bits().data, kappa_offset=offset))

    # Nothing is checked, so the key stays out of the tags and out of the pools.
    key = extraction.key_bits(code, blocks, kappa, np.empty(0, np.int64))
    yield from seal_and_commit(round, 0, lambda _: Bits(), unverified=key)


def finite_key(round: Round, plan: FinitePlan, bits: BitArray) -> Steps[None]:
    # Steps 7 to 9, on a long code: a block that fails gets more syndrome, up to the cap.
    discloser, bound = Discloser(plan, bits), plan.bound
    round.send(Disclosure(round=round.number, bits=discloser.first().data))
    while isinstance(reply := (yield from round.expect(Request, Reconciled)), Request):
        try:
            more = discloser.answer(read_bits(reply.bits, discloser.request_bits))
        except ReconciliationFailed as failure:
            raise Aborted("reconciliation", str(failure)) from None
        round.send(Disclosure(round=round.number, bits=more.data))

    # In place of step 10: one universal hash of the whole round.
    packed = Bits.pack(bits)
    seed = round.randomness.bits(seed_bits(bound.n, bound.t))
    extractor_seed = round.randomness.bits(seed_bits(bound.n, bound.key_bits))
    round.send(
        Verification(
            round=round.number,
            seed=seed.data,
            hash=toeplitz_hash(packed, seed, bound.t).data,
            extractor_seed=extractor_seed.data,
        )
    )

    # In place of step 11: C2 is a random Toeplitz code, which needs no κ.
    key = toeplitz_hash(packed, extractor_seed, bound.key_bits)
    yield from round.expect(Verified)
    yield from seal_and_commit(round, 0, lambda _: key)


def seal_and_commit(
    round: Round,
    kappa_bits: int,
    make_key: Callable[[Bits], Bits],
    goal: KappaGoal = NO_KAPPA,
    unverified: Bits | None = None,
) -> Steps[None]:
    store, report = round.store, round.report
    kappa_offset = store.state.heads["kappa"] + store.state.pledged_kappa()
    key = make_key(store.read("kappa", kappa_offset, kappa_bits))
    made = key if unverified is None else unverified
    with store.transaction() as state:
        tag_offset = state.heads["tags"]
        tag_keys = commit.take(store, state, "tags", TAG_KEY_BITS)
        shares = share_out(len(key), kappa_bits, state, goal) if key else Shares()
        header = Tag(
            round=round.number, tag_offset=tag_offset, kappa_offset=kappa_offset, shares=shares
        )
        ours, bobs = round_tags(tag_keys, round.transcript, header, key)
        commit.stage(store, state, report, key, len(made), shares, kappa_bits, bobs)
        name = state.pending[-1].commit
    report.auth_bits_spent = TAG_KEY_BITS
    round.send(header.model_copy(update={"tag": ours}))

    reply = yield from round.expect(Commit)
    if store.state.pending[0].commit != name:
        raise PeerError("a commit out of order")
    if not hmac.compare_digest(reply.tag, bobs):
        raise Aborted("authentication", "Bob's tag does not match: a message was altered")
    with store.transaction() as state:
        commit.commit_oldest(store, state)
    report.committed(len(made), kappa_bits)
    round.world.emit(NewKey(made))
