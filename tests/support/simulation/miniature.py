"""Rounds of a few thousand bits, so that a whole schedule takes milliseconds."""

import functools
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

from qke.alice import protocol as alice
from qke.alice.planning import shares, sizing
from qke.bob import protocol as bob
from qke.channel import simulator
from qke.common.bits import Bits
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import authentication, extraction
from qke.common.randomness import Randomness
from qke.common.security import finite_plan, parameter_estimation
from qke.common.settings import AliceRules

SAMPLE_BITS = 2048
# Rounds refill the reserve to this level, so a run's later tags use key that it made itself.
RESERVE_BITS = 16 * 512


@dataclass(frozen=True)
class Scenario:
    protocol: str
    rounds: int = 2
    window: int = 2  # the most rounds in flight
    draws: int = 1  # by each side
    calibrates: bool = False  # or Alice starts as if a round had gone well, which is quicker
    loss: float = 0.0  # 0 or 0.25

    @functools.cached_property
    def rules(self):
        is_finite = self.protocol == "finite-key"
        return AliceRules(
            protocol=self.protocol,
            code="auto" if is_finite else "EG1(2,4)",
            round_bits=5500 if is_finite else 16 * 255,
            epsilon=0.01,
            round_timeout=5,
            round_interval=1e-6,  # one round for each call of `advance`
        )


@functools.cache
def seeded_stores():
    return seed_stores((None, None), Randomness(bytes(32)), 8192, RESERVE_BITS)


def _transmit(fibre, bits, _bases, _measured_in, randomness):
    """Quicker than the physics: 1 error in 64, or 1 in 4 with Eve."""
    coins = randomness.bits(8 * 8 * len(bits.data)).data
    coins = np.frombuffer(coins, np.uint8).reshape(8, -1)
    errors = np.bitwise_and.reduce(coins[: 2 if fibre.eve else 6])
    arrived = coins[6] | (coins[7] if fibre.loss else 255)
    return bits ^ Bits.first(errors, len(bits)), Bits.first(arrived, len(bits))


@functools.cache
def _plan(bits, qber, epsilon):
    """With too short a first syndrome, so that Bob asks for more as he does in a long round."""
    plan = finite_plan.plan_round(bits, qber, SAMPLE_BITS, epsilon)
    return plan.model_copy(update={"first_rows": plan.first_rows * 3 // 5})


@contextmanager
def small_rounds():
    correct = extraction.correct

    def coarse_plan(bits, qber, _known_from, epsilon):
        return _plan(bits, 0.25 if qber > 0.1 else 1 / 64, epsilon)

    def correct_most(*arguments):
        blocks, decoded = correct(*arguments)
        decoded[3::7] = False
        return blocks, decoded

    with ExitStack() as stack:
        for owner, name, value in (
            (parameter_estimation, "_SMALLEST_SAMPLE", SAMPLE_BITS),
            (sizing.PaperSizing, "calibration_bits", SAMPLE_BITS),
            (sizing.FiniteSizing, "calibration_bits", SAMPLE_BITS),
            (sizing, "plan_round", coarse_plan),
            (simulator, "transmit", _transmit),
            (extraction, "correct", correct_most),
            (shares, "RESERVE_GOAL", RESERVE_BITS),
        ):
            stack.enter_context(patch.object(owner, name, value))
        yield


@contextmanager
def watching_tags(watcher):
    """Show the watcher the keys that each party makes its tags from."""

    def watched(role, tag_keys, transcript, header, key):
        pair = authentication.round_tags(tag_keys, transcript, header, key)
        watcher(role, tag_keys, header, key, pair)
        return pair

    with (
        patch.object(alice, "round_tags", functools.partial(watched, "alice")),
        patch.object(bob, "round_tags", functools.partial(watched, "bob")),
    ):
        yield
