"""What a recording's own data can refute of the assumptions behind its key.

Each function gives its objection, or None. Passing proves nothing: these find a source that is
plainly not what BB84 needs. Honest data fails one with a chance below 10^−8.
"""

import math

import numpy as np

from qke.common.bits import BitArray

# Fewer rows give no key, and could lack a state by chance.
_TELLING_ROWS = 1000
_DEVIATIONS = 6.5
_SEARCHED_ROWS = 1 << 18
# Detectors' dead time and afterpulses leave correlations of a few percent.
_PATTERN_CORRELATION = 0.25
# Detectors of unequal efficiency tilt the bits that arrive by about this much.
_TILT = 0.02
_UNEQUAL_DETECTION = 0.1
_STATES = ("H (bit 0 in Z)", "V (bit 1 in Z)", "D (bit 0 in X)", "A (bit 1 in X)")


def missing_states(bits: BitArray, bases: BitArray) -> str | None:
    in_x, ones, both = map(np.count_nonzero, (bases, bits, bits & bases))
    counts = (len(bits) - in_x - ones + both, ones - both, in_x - both, both)
    missing = [state for state, count in zip(_STATES, counts, strict=True) if not count]
    if len(bits) < _TELLING_ROWS or not missing:
        return None
    return (
        f"never sends {' or '.join(missing)}, and BB84 needs all four states: fewer need "
        "another proof, and a single basis cannot show an eavesdropper"
    )


def lopsided(bits: BitArray, what: str) -> str | None:
    """Two files of zeros agree perfectly, and would pass every other check."""
    if len(bits) < _TELLING_ROWS or 1 / 3 <= (share := np.count_nonzero(bits) / len(bits)) <= 2 / 3:
        return None
    return (
        f"has {share:.0%} ones among its {what}, and key from such bits is not secret; "
        "check the format and the column"
    )


def tilted(bits: BitArray, what: str) -> str | None:
    if not len(bits):
        return None
    share = np.count_nonzero(bits) / len(bits)
    if abs(share - 0.5) <= max(_TILT, _DEVIATIONS / 2 / math.sqrt(len(bits))):
        return None
    return f"has {share:.1%} ones among its {what}, and an ε needs them to be uniform"


def patterned(values: BitArray, what: str) -> str | None:
    """Finds long runs, and a sequence that repeats, as from a pattern generator."""
    # The start in full, and then all of it thinned out.
    for stride in sorted({1, max(1, math.ceil(len(values) / _SEARCHED_ROWS))}):
        if lag := stride * _telling_lag(values[::stride][:_SEARCHED_ROWS]):
            return (
                f"has {what} that follow from those {lag:,} row{'s' * (lag > 1)} before, so an "
                "eavesdropper can predict them; they must be chosen at random for every signal"
            )
    return None


def _telling_lag(values: BitArray) -> int:
    """A distance at which the values are strongly correlated, or 0."""
    count, ones = len(values), np.count_nonzero(values)
    if min(ones, count - ones) < _TELLING_ROWS // 2:
        return 0
    centred = values - ones / count
    size = 1 << (2 * count - 1).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, size)) ** 2)[: count // 2 + 1]
    overlaps = count - np.arange(len(products))
    correlations = np.abs(products / overlaps * (count / products[0]))[1:]
    limit = max(_PATTERN_CORRELATION, 8 / math.sqrt(count / 2))
    if correlations.max() <= limit:
        return 0
    return int(np.argmax(correlations > max(limit, 0.95 * correlations.max()))) + 1


def unequal_detection(sent: tuple[int, int], detected: tuple[int, int]) -> str | None:
    """Counts of Alice's rows in Z and in X. Nothing on the line can tell her bases apart."""
    if not min(sent) or not sum(detected):
        return None
    z, x = (found / count for found, count in zip(detected, sent, strict=True))
    rate = sum(detected) / sum(sent)
    spread = math.sqrt(rate * (1 - rate) * (1 / sent[0] + 1 / sent[1]))
    if abs(z - x) <= max(_UNEQUAL_DETECTION * rate, _DEVIATIONS * spread):
        return None
    return (
        f"was detected at a rate of {z:.3g} in Z and {x:.3g} in X, and an ε needs loss that "
        "does not depend on the basis"
    )
