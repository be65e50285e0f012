"""When a count is too far from its mean to be chance."""

import math

# The most that sound data fails one test with. A test shares it among its comparisons.
FALSE_ALARM = 1e-12


def evidence_needed(comparisons: float) -> float:
    """The −ln of a chance that is too small, by the union bound over both tails of each."""
    return math.log(2 * max(comparisons, 1) / FALSE_ALARM)


def surprise(count: float, trials: float, least: float, most: float | None = None) -> float:
    """Chernoff's −ln of the chance of such a count, if its true share lies from `least` to `most`.

    It holds for draws without replacement too (Hoeffding, 1963), so the share may be that of the
    very rows which the trials are taken from.
    """
    if not trials:
        return 0.0
    share = count / trials
    nearest = min(max(share, least), least if most is None else most)
    return trials * (_divergence(share, nearest) + _divergence(1 - share, 1 - nearest))


def _divergence(share: float, expected: float) -> float:
    return share * math.log(share / max(expected, 1e-300)) if share > 0 else 0.0
