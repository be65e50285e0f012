import itertools

import numpy as np
import pytest
import stim

from qke.channel.fibre import Fibre
from qke.channel.qubits import transmit
from qke.channel.simulator import ChannelSimulator
from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.protocol.batch_bits import fair_coins
from qke.common.protocol.messages import Measure, Outcomes, Prepare, Unavailable
from qke.common.randomness import Randomness

SHOTS = 200_000
# Five standard errors of the difference of two frequencies, at their widest.
TOLERANCE = 5 * np.sqrt(2 * 0.25 / SHOTS)
SEED = bytes(32)


def constant(value):
    return Bits.pack(np.full(SHOTS, value, np.uint8))


def ones_in_stim(qber, bit, basis, measured_in, eves_basis=None):
    circuit = stim.Circuit()
    circuit.append("X" if bit else "I", 0)
    circuit.append("H" if basis else "I", 0)
    if eves_basis is not None:
        circuit.append("MX" if eves_basis else "M", 0)
    circuit.append("DEPOLARIZE1", 0, 1.5 * qber)
    circuit.append("MX" if measured_in else "M", 0)
    return circuit.compile_sampler(seed=1).sample(SHOTS)[:, -1].mean()


@pytest.mark.parametrize(
    ("qber", "eve"), [(0, 0), (0.02, 0), (0.3, 0), (0.5, 0), (0, 1), (0.05, 0.4)]
)
def test_outcomes_agree_with_the_same_circuit_in_stim(qber, eve):
    randomness = Randomness(SEED)
    for case in itertools.product((0, 1), repeat=3):
        outcomes, _ = transmit(Fibre(qber, eve=eve), *map(constant, case), randomness)
        intercepted = np.mean([ones_in_stim(qber, *case, eves_basis=basis) for basis in (0, 1)])
        expected = (1 - eve) * ones_in_stim(qber, *case) + eve * intercepted
        spread = 2 * np.sqrt(expected * (1 - expected))

        assert outcomes.count() / SHOTS == pytest.approx(expected, abs=TOLERANCE * spread)


def test_errors_are_independent_of_their_neighbours():
    zeros = constant(0)
    errors = transmit(Fibre(0.1), zeros, zeros, zeros, Randomness(SEED))[0].unpack()

    for distance in (1, 2, 63, 64, 65):
        assert abs(np.corrcoef(errors[distance:], errors[:-distance])[0, 1]) < 5 / np.sqrt(SHOTS)


@pytest.mark.parametrize("loss", [0, 0.3, 0.999, 1])
def test_a_lost_qubit_tells_nothing(loss):
    ones = constant(1)
    outcomes, arrived = transmit(Fibre(loss=loss), ones, ones, ones, Randomness(SEED))

    assert outcomes == arrived
    spread = 2 * np.sqrt(loss * (1 - loss))
    assert arrived.count() / SHOTS == pytest.approx(1 - loss, abs=TOLERANCE * spread)


PREPARE = Prepare(batch=bytes(16), count=16, bits=b"\x5a\xc3", bases=b"\x0f\x0f")
MEASURE = Measure(batch=bytes(16), count=16, bases=b"\x0f\x0f")


@pytest.mark.parametrize("halves", [(PREPARE, MEASURE), (MEASURE, PREPARE)])
def test_a_batch_is_measured_once_and_then_forgotten(halves):
    simulator = ChannelSimulator(Fibre(), Randomness(SEED))

    assert simulator.receive(halves[0]) == []
    assert simulator.receive(halves[1]) == [
        Outcomes(batch=bytes(16), sent=16, bits=PREPARE.bits, detected=None)
    ]
    assert simulator.qubits_held == 0
    assert simulator.receive(PREPARE) == []
    assert [type(answer) for answer in simulator.receive(MEASURE)] == [Unavailable]


def test_a_large_batch_may_come_as_seeds():
    count, seeds = (1 << 22) + 5, [bytes([fill]) * 32 for fill in range(3)]

    def outcomes(count, bits, bases, measured_in):
        channel = ChannelSimulator(Fibre(0.02), Randomness(SEED))
        channel.receive(Prepare(batch=bytes(16), count=count, bits=bits, bases=bases))
        return channel.receive(Measure(batch=bytes(16), count=count, bases=measured_in))

    strings = [Randomness(seed).bits(count).data for seed in seeds]
    assert outcomes(count, *seeds) == outcomes(count, *strings)
    with pytest.raises(PeerError):
        outcomes((1 << 22) - 1, *seeds)


def test_each_large_batch_has_a_seed_of_its_own():
    randomness = Randomness()
    (bits, seed), (other_bits, other_seed) = (fair_coins(randomness, 1 << 22) for _ in range(2))
    assert len(seed) == 32 and seed != other_seed
    assert bits == Randomness(seed).bits(1 << 22) != other_bits


def test_a_long_batch_has_its_errors_everywhere():
    zeros = Bits.pack(np.zeros(5 << 18, np.uint8))
    errors = transmit(Fibre(0.07), zeros, zeros, zeros, Randomness(SEED))[0].unpack()
    counts = errors.reshape(80, -1).sum(axis=1)

    assert abs(counts - 0.07 * 2**14).max() < 4 * np.sqrt(0.07 * 2**14)
