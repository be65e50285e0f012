"""`--code auto`: the paper's code that is expected to give the most key in the next round.

The failure rates come from code_table.csv, a sweep file (see docs/sweeps.md).
"""

import csv
import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from statistics import NormalDist

from qke.alice.planning.history import Frequency
from qke.common.codes.assisted import Code, Parameters
from qke.common.errors import InputError
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.security.parameter_estimation import abort_threshold, sample_size

CODE_TABLE = Path(__file__).with_name("code_table.csv")

# The fewest bits that an estimate of the error rate rests on.
_ESTIMATE_BITS = 65_000
# The current code stays unless another beats it this many standard errors to either side.
_HYSTERESIS_ERRORS = 1.5
# Rates that differ by less than this factor are a tie, within the table's sampling noise.
_TIE = 1.02
# Three-point Gauss–Hermite rule: offsets in standard errors, and their weights.
_QUADRATURE = ((-math.sqrt(3), 1 / 6), (0.0, 2 / 3), (math.sqrt(3), 1 / 6))
_NORMAL = NormalDist()
# A round is not worth sending if fewer than this share would pass step 6.
_LEAST_CHANCE = 0.1
# Of the blocks of a user's own code.
_UNKNOWN_FAILURE = 0.1


@dataclass(frozen=True)
class Candidate(Parameters):
    """A code and its block error rates as normal quantiles, which makes a waterfall straight."""

    name: str
    qbers: tuple[float, ...]
    quantiles: tuple[float, ...]

    def block_error_rate(self, qber: float) -> float:
        above = bisect_right(self.qbers, qber)
        if above == len(self.qbers):
            return 1.0
        if above == 0:
            return _NORMAL.cdf(self.quantiles[0])
        share = (qber - self.qbers[above - 1]) / (self.qbers[above] - self.qbers[above - 1])
        return _NORMAL.cdf((1 - share) * self.quantiles[above - 1] + share * self.quantiles[above])


@dataclass(frozen=True)
class _Round:
    """The next round, if it used this code."""

    code: Candidate
    blocks: int
    mu: int

    @cached_property
    def sample_bits(self) -> int:
        return sample_size(self.blocks * self.code.n)

    @cached_property
    def threshold(self) -> float:
        return abort_threshold(self.code.privacy_rate, self.sample_bits)

    @property
    def never_loses(self) -> bool:
        """Whether one block that passes pays for the round's tags."""
        return self.code.m - self.code.c - self.mu >= TAG_KEY_BITS

    def net_rate(self, qber: float) -> float:
        """Eq. 9, less the tags, and nothing if the sample aborts the round."""
        code, failure = self.code, self.code.block_error_rate(qber)
        if failure == 1:
            return 0.0
        key_bits = self.blocks * (1 - failure) * (code.m - code.c - self.mu)
        tag_bits = TAG_KEY_BITS * (1 - failure**self.blocks)
        goes_on = _NORMAL.cdf((self.threshold - qber) / _standard_error(qber, self.sample_bits))
        return goes_on * (key_bits - tag_bits) / (self.blocks * code.n)

    def score(self, estimate: float) -> float:
        """The net rate, averaged over the error rates that the estimate leaves open."""
        error = _standard_error(estimate, _ESTIMATE_BITS)
        return sum(weight * self.net_rate(estimate + z * error) for z, weight in _QUADRATURE)

    def reach(self) -> float:
        """The error rate at which half of the blocks, or half of the rounds, are lost."""
        code = self.code
        above = bisect_right(code.quantiles, 0)
        if not 0 < above < len(code.qbers):
            return min(self.threshold, code.qbers[-1] if above else 0)
        share = code.quantiles[above - 1] / (code.quantiles[above - 1] - code.quantiles[above])
        return min(self.threshold, (1 - share) * code.qbers[above - 1] + share * code.qbers[above])


def choose_code(
    qber: float,
    kappa_bits: int,
    mu: int,
    round_bits: int,
    current: str | None,
    fits: Callable[[Candidate], bool] = lambda _: True,
) -> Candidate:
    """The code with the best expected net rate at this estimated error rate.

    Only codes that `kappa_bits` can pay for are considered, and `fits` may rule out more. If none
    is expected to give key, the answer is the one that stands the most noise without draining the
    reserve of tag keys.
    """
    # Rounded far below the estimate's doubt, and to the κ that any code's round can use, so that
    # the ranking is seldom made again.
    ranked = _ranked(
        float(f"{qber:.3g}"), min(kappa_bits, max(round_bits // 2, _LARGEST_C)), mu, round_bits
    )
    # Less than a bit a round is no key.
    gainful = [r for score, r in ranked if score * r.blocks * r.code.n >= 1]
    if not (best := next((r for r in gainful if fits(r.code)), None)):
        rounds = _affordable_rounds(kappa_bits, mu, round_bits)
        return max(rounds, key=lambda r: (r.never_loses, r.reach())).code
    held = next((r for r in gainful if r.code.name == current), best)
    if held is best or not fits(held.code):
        return best.code
    doubt = _HYSTERESIS_ERRORS * _standard_error(qber, _ESTIMATE_BITS)
    to_beat = {edge: _TIE * held.score(edge) for edge in (qber - doubt, qber + doubt)}
    for rival in gainful[gainful.index(best) : gainful.index(held)]:
        if all(rival.score(edge) >= score for edge, score in to_beat.items()) and fits(rival.code):
            return rival.code
    return held.code


@lru_cache(maxsize=64)
def _ranked(qber: float, kappa_bits: int, mu: int, round_bits: int) -> list[tuple[float, _Round]]:
    rounds = _affordable_rounds(kappa_bits, mu, round_bits)
    return sorted(((r.score(qber), r) for r in rounds), key=lambda pair: -pair[0])


def is_worth_trying(code: Code | Candidate, blocks: int, mu: int, qber: float) -> bool:
    """Whether some rounds would pass step 6, and gain key if the table knows the code."""
    sample_bits, known = sample_size(blocks * code.n), BY_NAME.get(code.name)
    margin = abort_threshold(code.privacy_rate, sample_bits) - qber
    if _NORMAL.cdf(margin / _standard_error(qber, sample_bits)) < _LEAST_CHANCE:
        return False
    return not known or _Round(known, blocks, mu).score(qber) * blocks * code.n >= 1


def failure_rate(code: Code | Candidate, qber: float) -> float:
    """The share of blocks that fail."""
    known = BY_NAME.get(code.name)
    return known.block_error_rate(qber) if known else _UNKNOWN_FAILURE


def feared_failure_rate(code: Code | Candidate, errors: Frequency) -> float:
    return failure_rate(code, errors.rate + 2 * errors.deviation)


def _affordable_rounds(kappa_bits: int, mu: int, round_bits: int) -> list[_Round]:
    codes = [code for code in CANDIDATES if code.c <= kappa_bits and code.m - code.c > mu]
    if not codes:
        raise InputError(
            f"no code gives key from {kappa_bits:,} preshared bits with μ = {mu:,}; lower μ"
        )
    # A round holds at least one block of the shortest code.
    round_bits = max(round_bits, min(code.n for code in codes))
    return [
        _Round(code, min(round_bits // code.n, kappa_bits // code.c), mu)
        for code in codes
        if code.n <= round_bits
    ]


def _standard_error(qber: float, bits: int) -> float:
    return math.sqrt(max(qber * (1 - qber), 1 / bits) / bits)


def _rising_quantiles(counts: list[tuple[int, int]]) -> tuple[float, ...]:
    """From (errors, samples) at rising error rates. Neighbours that do not rise are pooled."""
    pools: list[tuple[int, int, int]] = []
    for errors, samples in counts:
        points = 1
        while pools and _rate(*pools[-1][:2]) >= _rate(errors, samples):
            more_errors, more_samples, more_points = pools.pop()
            errors, samples = errors + more_errors, samples + more_samples
            points += more_points
        pools.append((errors, samples, points))
    return tuple(
        _NORMAL.inv_cdf(_rate(errors, samples))
        for errors, samples, points in pools
        for _ in range(points)
    )


def _rate(errors: int, samples: int) -> float:
    """Jeffreys' estimate, which is never 0 or 1."""
    return (errors + 0.5) / (samples + 1)


def _read_table() -> tuple[Candidate, ...]:
    table = CODE_TABLE.read_text("utf-8")
    sizes: dict[str, tuple[int, int, int, int]] = {}
    errors: defaultdict[str, Counter[float]] = defaultdict(Counter)
    samples: defaultdict[str, Counter[float]] = defaultdict(Counter)
    for row in csv.DictReader(table.splitlines()):
        name, qber = row["code"], float(row["qber"])
        sizes[name] = int(row["n"]), int(row["m"]), int(row["c"]), int(row["rank"])
        errors[name][qber] += int(row["failed_syndrome"]) + int(row["undetected"])
        samples[name][qber] += int(row["samples"])
    candidates = []
    for name in sorted(sizes):
        qbers = tuple(sorted(samples[name]))
        quantiles = _rising_quantiles([(errors[name][q], samples[name][q]) for q in qbers])
        candidates.append(Candidate(*sizes[name], name, qbers, quantiles))
    return tuple(candidates)


CANDIDATES = _read_table()
_LARGEST_C = max(code.c for code in CANDIDATES)
BY_NAME = {code.name: code for code in CANDIDATES}
