"""Reconcile simulated finite-key rounds in one thread, and print a table of efficiency and cost.

Each round is planned from its own noisy estimate of the error rate, as on a link, so the aborts
are those that a link would see. Times are CPU seconds.
"""

import argparse
import math
import time
from collections import Counter

import numpy as np

from qke.common.bits import Bits
from qke.common.codes.long import long_code
from qke.common.hashing.privacy_amplification import extract_key, extractor_seed_bits
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol.reconciliation import Corrector, Discloser, ReconciliationFailed, warm_up
from qke.common.randomness import Randomness
from qke.common.security.finite_plan import Expectation, plan_sample
from qke.common.security.key_length import Budget, secret_share
from qke.common.security.leak_plan import plan_leak
from qke.common.security.parameter_estimation import entropy
from qke.common.security.sampling_bound import phase_error_bound


def run_round(
    m: int, earlier: Expectation, qber: float, epsilon: float, rng: np.random.Generator
) -> dict[str, float]:
    budget, k = Budget.of(epsilon), plan_sample([earlier], epsilon).test_bits
    n, errors, known_bits = m - k, rng.binomial(k, qber), earlier.known_bits + k
    entropy_bits = n * secret_share(phase_error_bound(n, k, errors, budget.tail))
    estimate = (earlier.qber * earlier.known_bits + errors) / known_bits
    plan = plan_leak(n, estimate, known_bits, entropy_bits)
    key_bits = max(budget.key_bits(entropy_bits, plan.leak_bits), 0)
    long_code(plan.shape)
    alice = Bits.pack(rng.integers(0, 2, n, np.uint8))
    bob = alice ^ Bits.pack(rng.random(n) < qber)
    discloser = Discloser(plan, alice)
    disclosure = discloser.first()
    started = time.process_time()
    corrector = Corrector(plan, bob, estimate, threads=1)
    try:
        while (request := corrector.absorb(disclosure)) is not None:
            disclosure = discloser.answer(request)
    except ReconciliationFailed:
        return {"cap": 1}
    decoding = time.process_time() - started
    if corrector.corrected() != alice:
        return {"wrong": 1}
    seed = Randomness().bits(extractor_seed_bits(n))
    started = time.process_time()
    extract_key(alice, seed, key_bits)
    limit = n * entropy(qber) or math.nan
    return {
        "done": 1,
        "hashing": time.process_time() - started,
        "decoding": decoding,
        "key": max(key_bits - TAG_KEY_BITS, 0) / m,
        "charged": plan.leak_bits / limit,
        "sent": corrector.leak_bits / limit,
        "trips": corrector.trips,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sifted-bits", type=float, default=1e7)
    parser.add_argument("--estimate-bits", type=float, default=1e6)
    parser.add_argument("--epsilon", type=float, default=1e-10)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--qber", type=float, nargs="+", default=[0.01, 0.02, 0.05, 0.08, 0.09])
    options = parser.parse_args()
    m, estimate_bits = int(options.sifted_bits), int(options.estimate_bits)
    warm_up()
    print("| QBER | Net rate | f charged | f sent | Trips | Decoding | Hashing | Aborts |")
    print("|---" * 8 + "|")
    for qber in options.qber:
        rng = np.random.default_rng(options.seed)
        totals: Counter[str] = Counter()
        for _ in range(options.rounds):
            estimate = rng.binomial(estimate_bits, qber) / estimate_bits
            earlier = Expectation(m, estimate, estimate_bits)
            totals.update(run_round(m, earlier, qber, options.epsilon, rng))
        mean = Counter({name: total / max(totals["done"], 1) for name, total in totals.items()})
        net_rate = totals["key"] / options.rounds
        aborts = [f"{totals[cause]} {cause}" for cause in ("cap", "wrong") if totals[cause]]
        print(
            f"| {100 * qber:g}% | {net_rate:.4f} | {mean['charged']:.3f} | {mean['sent']:.3f} "
            f"| {mean['trips']:.1f} | {mean['decoding']:.2f} s | {mean['hashing']:.2f} s "
            f"| {', '.join(aborts) or 0} of {options.rounds} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
