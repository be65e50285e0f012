"""The key to expect from laser pulses over a length of fibre."""

import math
from dataclasses import dataclass

from qke.channel.fibre import Fibre
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.security.decoy_plan import FibreModel, PulsePlan, plan_pulses
from qke.common.settings import AliceRules


@dataclass(frozen=True)
class DistanceForecast:
    """One round at one distance. Rates are per pulse sent."""

    distance: float
    net_rate: float  # less the tags
    limit: float | None  # None without loss, where it is infinite
    qber: float
    key_bits: int
    pulses: float
    z_basis: float
    intensities: list[float]
    intensity_shares: list[float]


def plan_for(fibre: Fibre, rules: AliceRules) -> PulsePlan:
    """What Alice chooses once she knows this fibre."""
    model = FibreModel(fibre.transmittance * fibre.efficiency, fibre.dark, fibre.qber)
    given = rules.z_basis, rules.intensities, rules.intensity_shares
    return plan_pulses(model, rules.full_round_bits, rules.round_epsilon, *given)


def forecast_at(fibre: Fibre, rules: AliceRules) -> DistanceForecast:
    plan = plan_for(fibre, rules)
    key_bits = plan.key_bits if plan.key_bits > TAG_KEY_BITS else 0
    # Pirandola, Laurenza, Ottaviani and Banchi's bound, for the η of the fibre and the detectors.
    eta = fibre.transmittance * fibre.efficiency
    return DistanceForecast(
        fibre.distance,
        max(0, key_bits - TAG_KEY_BITS) / plan.pulses,
        -math.log1p(-eta) / math.log(2) if eta < 1 else None,
        plan.qber,
        key_bits,
        plan.pulses,
        plan.z_basis,
        plan.decoys.intensities,
        plan.decoys.shares,
    )
