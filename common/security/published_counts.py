"""The key that one finite-key round would make of an experiment, given only its counts."""

import math
from dataclasses import dataclass

from qke.common.errors import InputError
from qke.common.limits import MAX_ROUND_BITS
from qke.common.security.decoy import Counts, DecoyCounts, Decoys
from qke.common.security.decoy_bound import single_photons
from qke.common.security.finite_plan import TYPICAL_SAMPLE_BITS
from qke.common.security.health.pulses import too_many_clicks
from qke.common.security.key_length import Budget, secret_share
from qke.common.security.leak_plan import HEADROOMS, leak_cap
from qke.common.security.parameter_estimation import entropy
from qke.common.security.sampling_bound import phase_error_bound, serfling_margin

_TEST_RATES = [2 ** (-steps / 2) for steps in range(2, 25)]


@dataclass(frozen=True)
class BasisCounts:
    """For each intensity. Single qubits have one."""

    detections: Counts
    errors: Counts


@dataclass(frozen=True)
class PublishedCounts:
    z: BasisCounts
    x: BasisCounts
    decoys: Decoys | None


@dataclass(frozen=True)
class CountedKey:
    key_bits: int  # 0 if there is none
    key_basis: str  # the other basis is all test
    sifted_bits: int  # in that basis, less any sample
    qber: float  # of those
    test_rate: float  # the share of that basis that two intensities need as a sample
    single_photon_bits: float
    vacuum_bits: float
    phase_error_rate: float
    entropy_bits: float
    leak_bits: int


def key_from_counts(
    counts: PublishedCounts, epsilon: float, leak_factor: float | None = None
) -> CountedKey:
    """The leak is `leak_factor` times Shannon's limit, or else that of qke's own codes."""
    name, own, other = "Z", counts.z, counts.x
    # Papers differ in which letter names the basis for key. It is the more frequent one.
    if sum(other.detections) > sum(own.detections):
        name, own, other = "X", other, own
    if not (total := sum(own.detections)):
        raise InputError("the table has no detections")
    decoys, budget, qber = counts.decoys, Budget.of(epsilon), sum(own.errors) / total
    detections = [z + x for z, x in zip(own.detections, other.detections, strict=True)]
    if decoys and (objection := too_many_clicks(decoys, detections)):
        raise InputError(objection)

    def with_sample(test_rate: float) -> CountedKey:
        bits = math.ceil(total * (1 - test_rate))
        if decoys:
            kept = [count * (1 - test_rate) for count in own.detections]
            sample_errors = [count * test_rate for count in own.errors]
            seen = DecoyCounts(
                decoys, detections, kept, other.detections, other.errors, sample_errors, test_rate
            )
            bound = single_photons(seen, budget.tail)
            single, vacuum, phase = bound.key_bits, bound.vacuum_bits, bound.phase_error_rate
        else:
            single, vacuum, phase = bits, 0.0, _qubit_phase_errors(bits, other, budget.tail)
        entropy_bits = vacuum + single * secret_share(phase)
        leak_bits = _leak_bits(bits, qber, leak_factor)
        key_bits = max(0, budget.key_bits(entropy_bits, leak_bits))
        return CountedKey(
            key_bits, name, bits, qber, test_rate, single, vacuum, phase, entropy_bits, leak_bits
        )

    # A table has no sample, so one is imagined that holds its share of the errors.
    test_rates = _TEST_RATES if decoys and len(decoys.shares) == 2 else [0.0]
    return max(map(with_sample, test_rates), key=lambda key: key.entropy_bits - key.leak_bits)


def _qubit_phase_errors(bits: int, test: BasisCounts, tail: float) -> float:
    tested, errors = int(test.detections[0]), int(test.errors[0])
    if not tested:
        return 0.5
    if bits + tested <= 2 * MAX_ROUND_BITS:
        return min(phase_error_bound(bits, tested, errors, tail), 0.5)
    # Past that size, the exact bound's factorials lose too many digits.
    return min(errors / tested + serfling_margin(bits, tested, -math.log(tail)), 0.5)


def _leak_bits(bits: int, qber: float, factor: float | None) -> int:
    if factor:
        return math.ceil(factor * bits * entropy(min(qber, 0.5)))
    # More bits than a round holds are reconciled in parts.
    part = min(bits, MAX_ROUND_BITS)
    return math.ceil(
        leak_cap(part, min(qber, 0.49), TYPICAL_SAMPLE_BITS, HEADROOMS[0])[0] * bits / part
    )
