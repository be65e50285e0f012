import numpy as np
import pytest
from scipy.stats import hypergeom

from qke.common.security.key_length import Tally, phase_error_bounds
from qke.common.security.sampling_bound import expected_bound, phase_error_bound


@pytest.mark.parametrize(
    ("bits", "test_bits", "errors", "tail", "bound"),
    [
        (900_000, 100_000, 2000, 2.5e-21, 0.0247011),
        (10_000, 1000, 0, 1e-20, 0.0472),
        (9_000_000, 300_000, 15_000, 1e-20, 0.0538362),
    ],
)
def test_gives_the_reference_values(bits, test_bits, errors, tail, bound):
    assert phase_error_bound(bits, test_bits, errors, tail) == pytest.approx(bound, abs=5e-8)


@pytest.mark.parametrize("tail", [0.1, 1e-6, 1e-21, 1e-41])
def test_is_the_least_that_scipys_distribution_rules_out(tail):
    random = np.random.default_rng(1)
    for _ in range(25):
        bits, test_bits = (int(10 ** random.uniform(0, 5)) for _ in range(2))
        errors = int(test_bits * random.choice([0, 0.01, 0.1, 0.5, 1]))
        total = round(phase_error_bound(bits, test_bits, errors, tail) * bits) + errors
        allowed, ruled_out = (
            hypergeom.pmf(np.arange(errors + 1), bits + test_bits, each, test_bits).sum()
            for each in (total, total + 1)
        )
        assert allowed > tail * 0.9999
        assert total == bits + errors or ruled_out <= tail


def test_no_test_bits_bound_nothing():
    assert phase_error_bound(1000, 0, 0, 1e-10) == 1


@pytest.mark.parametrize("counts", [(0, 5, 1), (5, 5, 6), (5, 5, -1)])
def test_refuses_impossible_counts(counts):
    with pytest.raises(ValueError, match="out of range"):
        phase_error_bound(*counts, 1e-10)


@pytest.mark.parametrize(
    ("z_share", "z_rate", "x_rate"),
    [(0.5, 0.05, 0.05), (0.5, 0.01, 0.2), (0.9, 0.0, 0.3), (0.8, 0.15, 0.02)],
)
@pytest.mark.slow
def test_simulated_rounds_break_it_no_more_often_than_stated(z_share, z_rate, x_rate):
    """Eve fixes each qubit's X and Z errors, and then the bases and the sample are drawn."""
    random, qubits, rounds, tail = np.random.default_rng(2), 3000, 1500, 0.01
    flips = {"Z": random.random(qubits) < z_rate, "X": random.random(qubits) < x_rate}
    broken = pooled_broken = 0
    for _ in range(rounds):
        in_z, tested = random.random(qubits) < z_share, random.random(qubits) < 0.3
        bases = {"Z": in_z, "X": ~in_z}
        tallies = [
            Tally(
                int((own & ~tested).sum()),
                int((own & tested).sum()),
                int((own & tested & flips[name]).sum()),
            )
            for name, own in bases.items()
        ]
        phase = [(bases[own] & ~tested & flips[other]).sum() for own, other in ("ZX", "XZ")]
        bounds = phase_error_bounds(tallies, tail)
        broken += any(p > round(q * t.bits) for p, q, t in zip(phase, bounds, tallies, strict=True))
        pooled = Tally(*np.sum([list(vars(each).values()) for each in tallies], axis=0).tolist())
        pooled_broken += sum(phase) > round(phase_error_bounds([pooled], tail)[0] * pooled.bits)
    assert 0 < broken <= tail * rounds + 2 * (tail * rounds) ** 0.5
    if z_share == 0.9:
        # A sample that ignores the bases is no bound at all here.
        assert pooled_broken == rounds


@pytest.mark.parametrize(("bits", "test_bits"), [(10**7, 20_000), (10**7, 10**6), (9000, 3000)])
@pytest.mark.parametrize("qber", [0, 0.01, 0.09])
def test_the_planning_formula_is_close(bits, test_bits, qber):
    exact = phase_error_bound(bits, test_bits, round(qber * test_bits), 1e-21)
    assert expected_bound(bits, test_bits, qber, 1e-21) - qber == pytest.approx(
        exact - qber, rel=0.08
    )
