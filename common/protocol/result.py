"""How a round ended, and what it showed of the channel. Planning learns from this."""

from dataclasses import dataclass

from qke.common.bits import Bits
from qke.common.report import Outcome, Reason
from qke.common.security.sample_counts import SampleCounts

# Reasons that say nothing of the raw bits.
INTERRUPTIONS = ("channel_lost", "disconnected", "timeout", "bad_message")


@dataclass(frozen=True)
class Signals:
    """What crossed the quantum channel in steps 1 to 4."""

    sent: int
    prepared: int  # those that the channel did not skip as lost
    detected: int
    z_basis: float = 0.5


@dataclass(frozen=True)
class RoundResult:
    number: int
    outcome: Outcome = "aborted"
    reason: Reason | None = None
    detail: str = ""
    is_calibration: bool = False
    signals: Signals | None = None
    sifted_bits: int = 0
    counts: SampleCounts | None = None
    longest_frame: int = 0  # bytes, between Alice and Bob
    started: float = 0.0
    finished: float = 0.0
    sample_errors: Bits | None = None  # 1 where the parties' samples differ
    is_alignment: bool = False
