"""The net key rate to expect from finite-key, and from the paper's codes beside it."""

import csv
from collections import Counter
from dataclasses import dataclass
from importlib import resources

from qke.common.keys.books import TAG_KEY_BITS
from qke.common.protocol.estimation import DEFAULT_MU, entropy
from qke.common.protocol.finite_plan import (
    TYPICAL_SAMPLE_BITS,
    expected_rate,
    plan_round,
    smallest_round,
)


@dataclass(frozen=True)
class Forecast:
    """One round at one error rate. Rates are per sifted bit."""

    qber: float
    net_rate: float  # less the tags, and with aborted rounds counted
    limit: float
    k: int
    threshold: float
    leak_bits: int
    key_bits: int


def rate_limit(qber: float) -> float:
    """What perfect codes reach in endless rounds."""
    return max(0.0, 1 - 2 * entropy(qber))


def forecast(round_bits: int, qber: float, epsilon: float) -> Forecast:
    bound = plan_round(round_bits, qber, TYPICAL_SAMPLE_BITS, epsilon).bound
    # A round that would not pay for its tags is never run.
    key_bits = bound.key_bits if bound.key_bits > TAG_KEY_BITS else 0
    kept = 1 - TAG_KEY_BITS / key_bits if key_bits else 0.0
    net_rate = kept * expected_rate(round_bits, qber, epsilon)
    return Forecast(
        qber, net_rate, rate_limit(qber), bound.k, bound.threshold, bound.leak_bits, key_bits
    )


def smallest_gainful_round(qber: float, epsilon: float) -> int | None:
    return smallest_round(qber, epsilon, TAG_KEY_BITS + 1)


def paper_rates() -> dict[float, float]:
    """By rising error rate, the best secret net rate (eq. 9) among the codes of `--code auto`.

    It is per block bit: unlike a forecast, it pays for neither the sample nor the tags.
    """
    table = resources.files("qke.alice").joinpath("code_table.csv").read_text("utf-8")
    gained: Counter[tuple[float, str]] = Counter()
    sent: Counter[tuple[float, str]] = Counter()
    for row in csv.DictReader(table.splitlines()):
        n, m, c, rank, samples, failed, undetected = (
            int(row[column])
            for column in ("n", "m", "c", "rank", "samples", "failed_syndrome", "undetected")
        )
        point = float(row["qber"]), row["code"]
        sent[point] += samples * n
        if entropy(point[0]) < rank / n:
            gained[point] += (samples - failed - undetected) * (m - c - DEFAULT_MU)
    best: dict[float, float] = {}
    for qber, code in sorted(sent):
        best[qber] = max(best.get(qber, 0.0), gained[qber, code] / sent[qber, code])
    return best
