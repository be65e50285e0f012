"""Tests of how often each value comes: in all, and in windows (NIST SP 800-90B, 4.4.2)."""

from collections.abc import Iterator

import numpy as np

from qke.common.bits import Bits, bytes_for
from qke.common.security.health.chance import evidence_needed, surprise
from qke.common.security.health.signals import Column, Signals

STATE_IT = "state it in an apparatus file (--apparatus)"
# Fewer rows give no key, and could lack a state by chance.
_TELLING_ROWS = 1000
# No two real detectors are equal, so the share of ones may be this far from a half.
_TILT = 0.02
_TILT_WITHOUT_EPSILON = 1 / 6
# Nor is a splitter steady: the rarer basis may gain or lose this part of its share.
_DRIFT = 0.05
_UNEQUAL_DETECTION = 0.1
_LEVELS = ("signal", "decoy", "vacuum")
_MOST_GROUPS = 3 * (1 + len(_LEVELS))
_STATES = ("H (bit 0 in Z)", "V (bit 1 in Z)", "D (bit 0 in X)", "A (bit 1 in X)")


def missing_states(signals: Signals) -> str | None:
    if signals.party == "bob" or signals.bases is None or len(signals) < _TELLING_ROWS:
        return None
    bits, in_x = (signals.columns[name].packed for name in ("bits", "bases"))
    missing = []
    for basis, names in ((~in_x, _STATES[:2]), (in_x, _STATES[2:])):
        count, ones = basis.count(), (basis & bits).count()
        # A basis that is seldom chosen may lack a state by chance.
        if not count or surprise(ones, count, 0.5) > evidence_needed(2):
            missing += [name for name, n in zip(names, (count - ones, ones), strict=True) if not n]
    if not missing:
        return None
    return (
        f"never sends {' or '.join(missing)}, and BB84 needs all four states: fewer need "
        "another proof, and a single basis cannot show an eavesdropper"
    )


def tilted_bits(signals: Signals) -> str | None:
    """A table of clicks cannot tell a biased source from unequal detectors, so both are named."""
    bits = signals.columns["bits"].packed
    tolerance = _TILT if signals.has_epsilon else _TILT_WITHOUT_EPSILON
    counted = [
        (name, rows.count(), (bits & rows).count(), cause) for name, rows, cause in _groups(signals)
    ]
    # A group whose bits are all alike tilts the larger ones that hold it, so it is named first.
    for name, count, ones, cause in sorted(counted, key=lambda each: 0 < each[2] < each[1]):
        is_chance = surprise(ones, count, 0.5) < evidence_needed(_MOST_GROUPS)
        if is_chance or abs(ones / count - 0.5) <= tolerance:
            continue
        if not cause and 0 < ones < count:
            ratio = max(ones, count - ones) / min(ones, count - ones)
            cause = (
                f"the source is biased, or the detectors are unequal, by {ratio:.2f} to 1; if it "
                f"is their efficiency, {STATE_IT}"
            )
        return (
            f"has {ones / count:.1%} ones among its {name}, and key needs them to be uniform: "
            f"{cause or 'check the format and the column'}"
        )
    return None


def _groups(signals: Signals) -> Iterator[tuple[str, Bits, str]]:
    """Sets of rows whose bits must be uniform, each with the likely cause if that is special."""
    everything = ~Bits(bytes(bytes_for(len(signals))), len(signals))
    bases = {"": everything}
    if column := signals.columns.get("bases"):
        bases = {" in Z": ~column.packed, " in X": column.packed} | bases
    for name, rows in bases.items():
        yield f"bits{name}", rows, ""
    if signals.intensities is None:
        return
    for level, kind in enumerate(_LEVELS):
        pulses = Bits.pack(signals.intensities == level)
        for name, rows in bases.items():
            cause = "Alice must pick and record a random bit for every pulse, even an empty one"
            yield f"{kind} pulses' bits{name}", pulses & rows, cause


def uneven_bits(signals: Signals) -> str | None:
    tolerance = _TILT if signals.has_epsilon else _TILT_WITHOUT_EPSILON
    if odd := _odd_window(signals, signals.columns["bits"], 0.5 - tolerance, 0.5 + tolerance):
        return (
            f"has {odd[0]:.0%} ones among its bits in {odd[1]}, and key needs them to be uniform "
            "throughout; check the source and the detectors, and cut that part off"
        )
    return None


def drifting_bases(signals: Signals) -> str | None:
    """Errors in one basis bound what Eve knows of the other only if both are spread alike."""
    if not (bases := signals.columns.get("bases")):
        return None
    slack = _DRIFT * min(bases.share, 1 - bases.share)
    if odd := _odd_window(signals, bases, bases.share - slack, bases.share + slack):
        return (
            f"has bases that drift: {odd[0]:.1%} are X in {odd[1]}, and {bases.share:.1%} in all, "
            "as when one arm fades, and Eve could then hide where few bits test her; use a part "
            "in which the share is steady"
        )
    return None


def drifting_intensities(signals: Signals) -> str | None:
    """Only gross changes count, because their shares among the detections follow the loss."""
    if not (weak := signals.columns.get("intensities")):
        return None
    if odd := _odd_window(signals, weak, weak.share / 2, (1 + weak.share) / 2):
        return (
            f"has intensities that drift: {odd[0]:.1%} are decoys in {odd[1]}, and "
            f"{weak.share:.1%} in all; Alice must pick them with the same chances throughout"
        )
    return None


def _odd_window(
    signals: Signals, column: Column, least: float, most: float
) -> tuple[float, str] | None:
    """The share and the place of the window that is least likely, if chance cannot give it.

    Windows have 128 rows, 256, and so on, and each overlaps the next by half.
    """
    ones = np.bitwise_count(column.packed.words()).astype(np.int64)
    worst, step, odd = evidence_needed(2 * len(ones) + 64), 64, None
    while len(ones) > 1:
        sums = ones[:-1] + ones[1:]
        # The last window may be short, so it cannot compete by its count.
        whole = sums[:-1] if len(sums) > 1 else sums
        for at in (int(whole.argmin()), int(whole.argmax()), len(sums) - 1):
            start, stop = at * step, min((at + 2) * step, len(signals))
            if (found := surprise(int(sums[at]), stop - start, least, most)) > worst:
                worst, odd = found, (sums[at] / (stop - start), signals.place(start, stop))
        ones, step = np.append(sums[::2], ones[len(ones) & ~1 :]), 2 * step
    return odd


def unequal_detection(sent: tuple[int, int], detected: tuple[int, int]) -> str | None:
    """Counts of Alice's rows in Z and in X. Nothing on the line can tell her bases apart."""
    if not min(sent) or not sum(detected):
        return None
    z, x = (found / count for found, count in zip(detected, sent, strict=True))
    is_chance = surprise(detected[1], sum(detected), sent[1] / sum(sent)) < evidence_needed(1)
    if is_chance or abs(z - x) <= _UNEQUAL_DETECTION * sum(detected) / sum(sent):
        return None
    return (
        f"was detected at a rate of {z:.3g} in Z and {x:.3g} in X, and an ε needs loss that "
        "does not depend on the basis"
    )
