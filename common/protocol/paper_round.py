"""The ε of a round of `improved`, which each party works out from public data. No I/O."""

from dataclasses import replace

from qke.common.codes.assisted import Code
from qke.common.protocol import checks
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import PaperTerms
from qke.common.security import assumptions, paper_bound


def begin(round: Round, terms: PaperTerms, code: Code, sifted: Sifted) -> checks.Layout:
    layout = checks.Layout.of(terms, code)
    checks.require_enough(round, len(sifted), layout)
    if terms.bound:
        guarantee = sifted.guarantee(terms.bound.epsilon)
        assumed = (*guarantee.assumptions, assumptions.SECRET_KAPPA)
        round.spend_epsilon(replace(guarantee, assumptions=assumed))
    return layout


def require_rule(round: Round, terms: PaperTerms, code: Code, kept: int) -> None:
    """After step 10, and before any preshared key is spent."""
    bound, counts = terms.bound, round.counts
    assert bound and counts
    verdict = paper_bound.judge(code.n, code.c, kept, counts.tallies, bound.epsilon, bound.shuffled)
    if not verdict.passes:
        raise Aborted(
            "too_many_errors",
            f"at an error rate of {counts.qber:.2%}, with {kept:,} of {terms.blocks:,} blocks "
            f"kept, Eve may know {verdict.needed_bits:,} bits, and κ hides {verdict.kappa_bits:,}",
        )
    bases = checks.bases_as_json(counts)
    round.report.bound = {
        "epsilon": bound.epsilon,
        "n": code.n,
        "c": code.c,
        "blocks": terms.blocks,
        "kept": kept,
        "k": counts.overall.test_bits,
        "x": counts.overall.test_errors,
        "shuffled": bound.shuffled,
        "phase_errors": verdict.phase_errors,
        "kept_phase_errors": verdict.kept_phase_errors,
        "needed_bits": verdict.needed_bits,
        "key_bits": kept * (code.m - terms.mu),
    } | ({"bases": bases} if bases else {})
