"""Alice's side of a finite-key round, from step 6 on. docs/finite-key.md explains it. No I/O."""

from copy import deepcopy

from qke.alice.commit import seal_and_commit
from qke.alice.planning.finite_sizing import FiniteSizing, choose_test_rates, expectations
from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.sizing import Draft
from qke.alice.side import AliceSide
from qke.common.bits import Bits
from qke.common.decoding.schedule import ReconciliationFailed
from qke.common.hashing.privacy_amplification import (
    extract_key,
    extractor_seed_bits,
    seed_bits,
    toeplitz_hash,
)
from qke.common.protocol import finite_round
from qke.common.protocol.messages import (
    BasisSample,
    Disclosure,
    LeakCap,
    Reconciled,
    Request,
    SampleReply,
    Verification,
    Verified,
)
from qke.common.protocol.reconciliation import Discloser
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import FiniteTerms, Qubits
from qke.common.protocol.wire import read_bits
from qke.common.security.finite_plan import pooled_estimate
from qke.common.security.key_length import Budget
from qke.common.security.leak_plan import LeakPlan, plan_leak

# Decoding limits a link of qubits, and at 2% this share of the key saves a quarter of its time.
# A busy link's larger rounds spend their gain in key as well, which saves another two fifths.
# Pulses and recordings are scarce, so they give up none.
_HASTE = 0.006


def finite_key(
    round: Round, terms: FiniteTerms, sifted: Sifted, draft: Draft, earlier: ErrorHistory
) -> Steps[None]:
    """`earlier` holds only what other rounds' samples made public, so it leaks nothing here."""
    budget, errors = Budget.of(terms.epsilon), deepcopy(earlier)
    sifted = finite_round.begin(round, terms, sifted)

    # Step 6, parameter estimation: the sample's errors set the length of the key.
    seed, test_rates = round.randomness.token(), choose_test_rates(sifted, errors, terms.epsilon)
    division = finite_round.divide(sifted, seed, test_rates)
    sample = division.sample
    round.send(BasisSample(round=round.number, seed=seed, shares=test_rates, bits=sample.bits.data))
    bits = division.key_bits()
    reply = yield from round.expect(SampleReply)
    counts = division.compare(round, reply.bits)
    entropy = finite_round.estimate_entropy(counts, budget)
    finite_round.report_entropy(round.report, counts, entropy)

    # The cap on the leak is settled before the first syndrome, and charged whole.
    errors.observe(counts, memory=1.0)
    qber, known_bits = pooled_estimate(expectations([each.bits for each in counts.tallies], errors))
    is_plentiful = isinstance(round.raw, Qubits) and not sifted.intensities
    haste = _HASTE + draft.growth_gain if is_plentiful else 0.0
    plan = plan_leak(len(bits), qber, known_bits, entropy.bits, haste)
    key_bits = finite_round.settle_length(round.report, counts, budget, entropy, plan)
    round.send(
        LeakCap(round=round.number, qber=qber, leak_bits=plan.leak_bits, first_rows=plan.first_rows)
    )
    yield from _reconcile(round, plan, bits)

    # In place of step 10: one universal hash of the whole round.
    t = budget.t
    hash_seed = round.randomness.bits(seed_bits(plan.n, t))
    extractor_seed = round.randomness.bits(extractor_seed_bits(plan.n))
    round.send(
        Verification(
            round=round.number,
            seed=hash_seed.data,
            hash=toeplitz_hash(bits, hash_seed, t).data,
            extractor_seed=extractor_seed.data,
        )
    )

    # In place of step 11, privacy amplification: C2 is a random Toeplitz code, and needs no κ.
    key = extract_key(bits, extractor_seed, key_bits)
    yield from round.expect(Verified)
    yield from seal_and_commit(round, 0, lambda _: key)


def _reconcile(round: Round, plan: LeakPlan, bits: Bits) -> Steps[None]:
    # Steps 7 to 9, on a long code: a block that fails gets more syndrome, up to the cap.
    discloser = Discloser(plan, bits)
    round.send(Disclosure(round=round.number, bits=discloser.first().data))
    while isinstance(reply := (yield from round.expect(Request, Reconciled)), Request):
        try:
            more = discloser.answer(read_bits(reply.bits, discloser.request_bits))
        except ReconciliationFailed as failure:
            raise Aborted("reconciliation", str(failure)) from None
        round.send(Disclosure(round=round.number, bits=more.data))


FINITE_KEY = AliceSide(finite_key, FiniteSizing, FiniteSizing)
