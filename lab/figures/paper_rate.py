"""The key to expect from a round of `improved` with its ε, as Alice would plan it."""

from dataclasses import dataclass

from qke.alice.planning.code_choice import failure_rate
from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.recorded_sizing import RecordedSizing
from qke.alice.planning.sizing import AMPLE_KAPPA, Forecast
from qke.common.codes.assisted import Code, Parameters
from qke.common.defaults import EPSILON, ROUND_BITS
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol.terms import PaperTerms
from qke.common.security.finite_plan import TYPICAL_SAMPLE_BITS
from qke.common.security.paper_plan import Shape, highest_error_rate
from qke.common.security.parameter_estimation import rate_limit, sample_size
from qke.common.settings import AliceRules

# About the sifted bits of a link's round: its blocks, and one and a half times its least sample.
USUAL_SIFTED_BITS = ROUND_BITS + 3 * sample_size(ROUND_BITS) // 2


@dataclass(frozen=True)
class PaperForecast:
    """One round at one error rate. Rates are per sifted bit, and counts are means."""

    qber: float
    limit: float
    net_rate: float = 0.0  # less κ and the tags
    key_bits: int = 0  # less κ
    code: str | None = None
    blocks: int = 0
    kept: int = 0
    k: int = 0
    needed_bits: int = 0  # the rule's left side
    kappa_bits: int = 0  # its right side


def forecast(rules: AliceRules, fixed: Code | None, sifted_bits: int, qber: float) -> PaperForecast:
    """`rules.round_bits` must leave room for all of the bits."""
    errors = ErrorHistory.at(qber, TYPICAL_SAMPLE_BITS)
    draft = RecordedSizing(rules, fixed, AMPLE_KAPPA).draft(
        sifted_bits, Forecast(errors), AMPLE_KAPPA, 0
    )
    if not (draft and (code := draft.code) and isinstance(terms := draft.terms, PaperTerms)):
        return PaperForecast(qber, rate_limit(qber))
    kept = round(terms.blocks * (1 - failure_rate(code, qber)))
    key_bits, tested = kept * (code.m - code.c - terms.mu), sifted_bits - terms.blocks * code.n
    if key_bits <= TAG_KEY_BITS:
        return PaperForecast(qber, rate_limit(qber))
    shape = Shape(code, terms.blocks, tested, rules.round_epsilon)
    return PaperForecast(
        qber,
        rate_limit(qber),
        (key_bits - TAG_KEY_BITS) / sifted_bits,
        key_bits,
        code.name,
        terms.blocks,
        kept,
        tested,
        round(shape.expected_need([1.0], [qber], kept)),
        kept * code.c,
    )


def epsilon_reach(code: Parameters) -> float | None:
    """The highest error rate at which a usual round passes the rule, if every block is kept."""
    blocks = max(1, ROUND_BITS // code.n)
    shape = Shape(code, blocks, USUAL_SIFTED_BITS - ROUND_BITS, EPSILON)
    return (highest_error_rate(shape) or None) if code.m > code.c else None
