"""How much syndrome a finite-key round may disclose, settled before the first of it is sent.

The cap is charged whole, so a poor one wastes key or aborts the round, and never weakens ε.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

from qke.common.codes.long import MIN_ROWS, Shape, block_layout
from qke.common.codes.long_design import load_design
from qke.common.decoding.schedule import MAX_TRIPS
from qke.common.security.parameter_estimation import entropy

# Standard deviations of headroom to try. The least aborts about one round in 700.
HEADROOMS = (3.0, 3.3, 3.6)
# In a very short round headroom takes much of the key. This one aborts about one round in 50, and
# is used where it promises so many times as much.
_BOLD_HEADROOM, _WORTH_BOLDNESS = 1.9, 1.2
# In standard deviations of one block's need: how far below the feared need it starts, and what it
# receives beyond its need if it fails, because syndrome comes in steps.
_HELD_BACK = 0.2
_OVERSHOOT = 0.7
_NORMAL = NormalDist()


@dataclass(frozen=True)
class LeakPlan:
    n: int  # bits to reconcile
    leak_bits: int  # the cap
    first_rows: int  # circulant rows in every block's first syndrome

    def __post_init__(self) -> None:
        # Shape checks its own ranges.
        if self.blocks * (self.shape.first_rows * self.shape.lifting + 1) > self.leak_bits:
            raise ValueError("the first syndrome alone exceeds leak_bits")

    @property
    def blocks(self) -> int:
        return block_layout(self.n)[0]

    @property
    def shape(self) -> Shape:
        _, lifting, columns = block_layout(self.n)
        return Shape(lifting, columns, self.first_rows)


def plan_leak(
    n: int, qber: float, known_bits: float, entropy_bits: float, haste: float = 0.0
) -> LeakPlan:
    """The plan with the most expected key, if `known_bits` showed the error rate `qber`.

    `haste` is the share of that key to give up for more syndrome, which decodes faster.
    """

    def expected_bits(headroom: float) -> float:
        return (entropy_bits - leak_cap(n, qber, known_bits, headroom)[0]) * _NORMAL.cdf(headroom)

    headroom = max(HEADROOMS, key=expected_bits)
    if expected_bits(_BOLD_HEADROOM) > _WORTH_BOLDNESS * expected_bits(headroom):
        headroom = _BOLD_HEADROOM
    spare = haste * max(0.0, expected_bits(headroom)) / n if block_layout(n)[0] > 1 else 0.0
    return LeakPlan(n, *leak_cap(n, qber, known_bits, headroom, spare))


def upper_rate(qber: float, known_bits: float, headroom: float) -> float:
    """Wilson's upper limit, which unlike the plain normal one stays sound near a rate of zero."""
    width = headroom**2 / known_bits
    upper = (qber + width / 2 + math.sqrt(width * qber * (1 - qber) + width**2 / 4)) / (1 + width)
    return min(upper, 0.49)


def _slack(qber: float) -> float:
    """Syndrome a bit above the median need, near which decoding is slow: 0.8% of the best key."""
    return min(max(0.008 * (1 - 2 * entropy(qber)), 0.002), 0.006)


def leak_cap(
    n: int, qber: float, known_bits: float, headroom: float, spare: float = 0.0
) -> tuple[int, int]:
    """(cap in bits, first rows) that suffice unless the round is `headroom` σ worse."""
    blocks, lifting, columns = block_layout(n)
    calibration = load_design().calibration

    def rows_needed(rate: float) -> tuple[float, float]:
        # Below the calibrated range, a block needs no more than at its edge.
        rate = max(rate, calibration.qbers[0])
        median, deviation = calibration.need(lifting * columns, rate)
        entropy_rows = columns * entropy(rate)
        return median * entropy_rows, deviation * entropy_rows

    median, _ = rows_needed(qber)
    worse_median, deviation = rows_needed(upper_rate(qber, known_bits, headroom))
    feared = median + math.hypot(worse_median - median, headroom * deviation / math.sqrt(blocks))
    # The cap is charged anyway, so a lone block takes all of it at once.
    start = math.ceil(feared) if blocks == 1 else feared - _HELD_BACK * deviation
    first_rows = min(
        round(max(start, median + (_slack(qber) + spare) * columns, MIN_ROWS)), columns
    )
    if blocks == 1:
        return first_rows * lifting + 1, first_rows
    # The mean of a normal need's excess over the first rows.
    shortfall = (feared - first_rows) / deviation
    failing = _NORMAL.cdf(shortfall)
    excess = deviation * (shortfall * failing + _NORMAL.pdf(shortfall))
    share = min(first_rows + excess + failing * _OVERSHOOT * max(deviation, 1), columns)
    # Two spare rows serve the odd block that is stuck on a few errors.
    return math.ceil((blocks * share + 2) * lifting) + blocks * MAX_TRIPS, first_rows
