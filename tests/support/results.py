"""What Alice's planner is told of a round that never ran."""

from qke.common.protocol.result import RoundResult, Signals
from qke.common.security.key_length import Tally
from qke.common.security.sample_counts import SampleCounts


def sampled(number, outcome="committed", reason=None, *, bits=2048, errors=32, **others):
    """Every qubit arrived, and the sample had so many errors."""
    counts, signals = SampleCounts(Tally(0, bits, errors)), Signals(10**6, 10**6, 10**6)
    return RoundResult(number, outcome, reason, signals=signals, counts=counts, **others)
