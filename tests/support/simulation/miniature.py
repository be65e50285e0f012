"""Rounds of a few thousand bits, so that a whole schedule takes milliseconds."""

import functools
import gc
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np

from qke.alice import commit as alice
from qke.alice import finite_key
from qke.alice.planning import finite_sizing, pulse_source, sizing
from qke.bob import commit as bob
from qke.channel import simulator
from qke.channel.fibre import Fibre
from qke.common import settings
from qke.common.bits import Bits
from qke.common.keys import allotment, commit, refill, withholding
from qke.common.keys.seeding import seed_stores
from qke.common.keys.state import APPLICATION_POOLS, Origin
from qke.common.protocol import authentication, extraction, finite_round, wire
from qke.common.randomness import Randomness
from qke.common.security import (
    finite_plan,
    key_length,
    leak_plan,
    paper_bound,
    parameter_estimation,
)
from qke.common.security.decoy_bound import SinglePhotons
from qke.common.settings import AliceRules

SAMPLE_BITS = 2048
# Rounds refill the reserve to this level, so a run's later tags use key that it made itself.
RESERVE_BITS = 16 * 512
# The oracle and the receiver read the same frame.
decode = functools.lru_cache(maxsize=16)(wire.decode)


@dataclass(frozen=True)
class Scenario:
    protocol: str
    rounds: int = 2
    window: int = 2  # the most rounds in flight
    draws: int = 1  # by each side
    calibrates: bool = False  # or Alice starts as if a round had gone well, which is quicker
    loss: float = 0.0  # 0 or 0.25
    mu: int = 20
    # For `improved`: a code that can pass the rule, and whether its rounds must.
    has_large_c: bool = False
    epsilon: str = "none"
    strict: str = ""  # the party that sets require_epsilon
    # For `finite-key`. Pulses need a calibration.
    z_basis: float = 0.5
    source: str = "qubit"
    # What the stores hold at the start.
    reserve_bits: int = RESERVE_BITS
    kappa_bits: int = 8192
    pool_bits: int = 0

    @functools.cached_property
    def rules(self):
        is_finite = self.protocol == "finite-key"
        code, block_bits = (
            ("EG1(2,4,5,2)", 6 * 1275) if self.has_large_c else ("EG1(2,4)", 16 * 255)
        )
        return AliceRules(
            z_basis=self.z_basis if is_finite else None,
            source=self.source,
            protocol=self.protocol,
            code="auto" if is_finite else code,
            round_bits=(5500 if self.z_basis == 0.5 else 7000) if is_finite else block_bits,
            epsilon=0.01 if is_finite else self.epsilon,
            mu=self.mu,
            round_timeout=5,
            round_interval=1e-6,  # one round for each call of `advance`
        )

    def rules_of(self, role):
        return self.rules.model_copy(update={"require_epsilon": role == self.strict})

    def fibre(self, eve=0.0):
        # Only pulses meet the error rate and the detectors here: see `_transmit`.
        return Fibre(qber=1 / 64, loss=self.loss, eve=eve, efficiency=1.0)


@functools.cache
def seeded_stores(reserve_bits, kappa_bits, pool_bits):
    randomness = Randomness(bytes(32))
    stores = seed_stores((None, None), randomness, kappa_bits, reserve_bits)
    for pool in APPLICATION_POOLS:
        bits = randomness.bits(pool_bits // 2)
        for store in stores:
            with store.transaction() as state:
                commit.append(store, state, pool, bits, Origin(round=0, protocol="improved"))
    return stores


def _transmit(fibre, bits, _bases, _measured_in, randomness, _passed):
    """Quicker than the physics: 1 error in 64, or 1 in 4 with Eve."""
    coins = randomness.bits(8 * 8 * len(bits.data)).data
    coins = np.frombuffer(coins, np.uint8).reshape(8, -1)
    errors = np.bitwise_and.reduce(coins[: 2 if fibre.eve else 6])
    arrived = coins[6] | (coins[7] if fibre.loss else 255)
    return bits ^ Bits.first(errors, len(bits)), Bits.first(arrived, len(bits))


def _lean_plan(n, *_others):
    """With too short a first syndrome, so that Bob asks for more as he does in a long round."""
    return replace(_plan(n // 256), n=n)


@functools.cache
def _plan(columns):
    plan = leak_plan.plan_leak(256 * columns + 256, 1 / 64, SAMPLE_BITS, 10**6)
    return replace(plan, first_rows=max(12, plan.first_rows // 2))


_SAMPLE = finite_plan.SamplePlan((0.25, 0.25), 0, 0.0, 0, 2000)


def _fixed_sample(parts, _epsilon, secret_rate=None):
    sample = replace(_SAMPLE, test_rates=(0.25, 1.0)) if secret_rate else _SAMPLE
    return replace(sample, key_bits=0) if parts[0].qber > 0.1 else sample


def _fixed_pulse_sample(parts, _decoys, _gains, epsilon):
    return _fixed_sample(parts, epsilon, secret_rate=True)


def _all_single(counts, _tail):
    """So few pulses would certify no single photon, so take each for one."""
    tested, errors = sum(counts.test_detections), sum(counts.test_errors)
    return SinglePhotons(
        sum(counts.key_detections), tested, errors, min(0.5, 0.01 + errors / tested)
    )


@contextmanager
def small_rounds():
    correct = extraction.correct

    def correct_most(*arguments):
        blocks, decoded = correct(*arguments)
        decoded[3::7] = False
        return blocks, decoded

    with ExitStack() as stack:
        for owner, name, value in (
            (parameter_estimation, "_SMALLEST_SAMPLE", SAMPLE_BITS),
            (sizing.Sizing, "calibration_bits", SAMPLE_BITS),
            (finite_sizing, "plan_sample", _fixed_sample),
            (finite_sizing, "plan_pulse_sample", _fixed_pulse_sample),
            (pulse_source.PulseSource, "_choose_settings", lambda *_: None),
            (finite_round, "single_photons", _all_single),
            (finite_key, "plan_leak", _lean_plan),
            (simulator, "transmit", _transmit),
            (extraction, "correct", correct_most),
            (allotment, "RESERVE_GOAL", RESERVE_BITS),
            (settings, "EPSILON", 0.01),
        ):
            stack.enter_context(patch.object(owner, name, value))
        # Both parties ask these the same questions, and numbers are all that they see.
        for owner, name in (
            (key_length, "phase_error_bound"),
            (paper_bound, "most_phase_errors"),
            (finite_round, "break_even"),
            (finite_round, "inverse_entropy"),
        ):
            remembering = functools.lru_cache(maxsize=64)(getattr(owner, name))
            stack.enter_context(patch.object(owner, name, remembering))
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(20_000)
        yield


@contextmanager
def watching(oracle):
    """Show the oracle what each party makes its tags from, and the refills that Bob plans."""

    def tags(role, tag_keys, transcript, key):
        pair = authentication.round_tags(tag_keys, transcript, key)
        oracle.seals(role, tag_keys, decode(transcript[-1]).message, key, pair)
        return pair

    def plan(*arguments):
        oracle.planned_refill = real_plan(*arguments)
        return oracle.planned_refill

    def plan_switch(store, state, is_required):
        switch = real_plan_switch(store, state, is_required)
        if state.role == "bob":
            oracle.planned_switch = switch
        return switch

    # By hand, since `patch` would take a tenth of a schedule's time.
    real_plan, refill.plan = refill.plan, plan
    real_plan_switch, withholding.plan = withholding.plan, plan_switch
    alice.round_tags, bob.round_tags = (functools.partial(tags, role) for role in ("alice", "bob"))
    try:
        yield
    finally:
        refill.plan, withholding.plan = real_plan, real_plan_switch
        alice.round_tags = bob.round_tags = authentication.round_tags
