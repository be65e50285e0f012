"""Bob's side of a finite-key round, from step 6 on. docs/finite-key.md explains it. No I/O."""

from qke.bob.acceptance import BobSide, Policy, require
from qke.bob.commit import verify_and_commit
from qke.common.bits import Bits
from qke.common.codes.long_design import load_design
from qke.common.decoding.schedule import ReconciliationFailed
from qke.common.errors import PeerError
from qke.common.hashing.privacy_amplification import (
    extract_key,
    extractor_seed_bits,
    seed_bits,
    toeplitz_hash,
)
from qke.common.keys.state import StoreState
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
from qke.common.protocol.reconciliation import Corrector
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import FiniteTerms
from qke.common.protocol.wire import read_bits
from qke.common.security.key_length import Budget
from qke.common.security.leak_plan import LeakPlan


def accept(terms: FiniteTerms, policy: Policy, state: StoreState) -> None:
    require(
        terms.code_version == (version := load_design().version),
        f"Alice has version {terms.code_version} of the long codes and Bob version {version}; "
        "run one release on all sides",
    )


def finite_key(round: Round, terms: FiniteTerms, sifted: Sifted, _: None) -> Steps[None]:
    budget = Budget.of(terms.epsilon)
    sifted = finite_round.begin(round, terms, sifted)

    # Step 6, parameter estimation: Bob works out the length of the key himself.
    announced = yield from round.expect(BasisSample)
    division = finite_round.divide(sifted, announced.seed, announced.shares)
    counts = division.compare(round, announced.bits)
    round.send(SampleReply(round=round.number, bits=division.sample.bits.data))
    entropy = finite_round.estimate_entropy(counts, budget)
    finite_round.report_entropy(round.report, counts, entropy)
    bits = division.key_bits()
    cap = yield from round.expect(LeakCap)
    try:
        plan = LeakPlan(len(bits), cap.leak_bits, cap.first_rows)
    except ValueError as error:
        raise PeerError(f"a leak_cap with a bad first_rows: {error}") from None
    key_bits = finite_round.settle_length(round.report, counts, budget, entropy, plan)
    bits = yield from _reconcile(round, Corrector(plan, bits, cap.qber))

    # In place of step 10: one universal hash of the whole round.
    check, t = (yield from round.expect(Verification)), budget.t
    hash_seed = read_bits(check.seed, seed_bits(plan.n, t))
    extractor_seed = read_bits(check.extractor_seed, extractor_seed_bits(plan.n))
    if toeplitz_hash(bits, hash_seed, t) != read_bits(check.hash, t):
        raise Aborted("verification", "the corrected bits differ from Alice's")
    round.send(Verified(round=round.number))

    # In place of step 11, privacy amplification: C2 is a random Toeplitz code, and needs no κ.
    key = extract_key(bits, extractor_seed, key_bits)
    yield from verify_and_commit(round, 0, lambda _: key)


def _reconcile(round: Round, corrector: Corrector) -> Steps[Bits]:
    # Steps 7 to 9, on a long code: ask for more syndrome until every block decodes.
    while True:
        disclosure = yield from round.expect(Disclosure)
        try:
            request = corrector.absorb(read_bits(disclosure.bits, corrector.expected_bits))
        except ReconciliationFailed as failure:
            raise Aborted("reconciliation", str(failure)) from None
        if request is None:
            round.send(Reconciled(round=round.number, nonce=round.fresh()))
            return corrector.corrected()
        round.send(Request(round=round.number, bits=request.data))


FINITE_KEY = BobSide(accept, finite_key)
