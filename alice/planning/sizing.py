"""A protocol's part of planning: the terms of a round, for the sifted bits it can have. No I/O."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from qke.alice.planning.history import ErrorHistory
from qke.common.codes.assisted import Code
from qke.common.errors import InputError
from qke.common.keys.allotment import NO_KAPPA, KappaGoal
from qke.common.keys.state import StoreState
from qke.common.protocol.terms import Terms
from qke.common.security.decoy import Decoys
from qke.common.settings import AliceRules

# More than any round spends.
AMPLE_KAPPA = 1 << 30


@dataclass(frozen=True)
class Pulses:
    decoys: Decoys
    gains: list[float]  # in proportion to the chance of a click at each intensity


@dataclass(frozen=True)
class Forecast:
    """What a source expects of its next sifted bits."""

    errors: ErrorHistory
    z_share: float | None = None  # None where the bases are not known
    pulses: Pulses | None = None
    is_last_chance: bool = False  # no more bits will come, so waiting gains nothing


@dataclass(frozen=True)
class Prospect:
    """A round to come as its source sees it, however slow the line is."""

    sizes: list[int]
    forecast: Forecast


@dataclass(frozen=True)
class Draft:
    terms: Terms
    code: Code | None = None
    sifted_bits: int = 0
    spare_bits: int = 0  # against the luck of sifting
    kappa_bits: int = 0
    net_key_bits: int = 0  # if every block passes
    kappa_goal: KappaGoal = NO_KAPPA
    is_full: bool = True  # or cut down to the κ at hand
    growth_gain: float = 0.0  # the share of its key that usual rounds of these bits would not give


class Sizing(ABC):
    calibration_bits = 1 << 20
    window: int  # rounds in flight
    wanted_bits: int  # the sifted bits of a full round
    growth = 1  # how many of those a busy link makes one round of

    def __init__(self, rules: AliceRules, fixed: Code | None, kappa: int) -> None:
        self.rules = rules
        self.fixed = fixed

    @abstractmethod
    def draft(self, size: int, forecast: Forecast, kappa: int, pledged: int) -> Draft | None:
        """None if so few bits gain less than the tags cost."""

    @abstractmethod
    def smallest_round(self, forecast: Forecast, kappa: int) -> int | None:
        """The sifted bits that would give key, or None if there are too many errors."""

    def gives_key(self, size: int, forecast: Forecast, kappa: int) -> bool:
        return self.draft(size, forecast, kappa, 0) is not None

    def rests(self, state: StoreState) -> bool:
        """Whether to start no round, whatever the source has."""
        return False


def too_small(round_bits: int, needed: int) -> InputError:
    return InputError(
        f"a round of {round_bits:,} bits is too small to give any key; "
        f"use --round-bits {needed} or more"
    )
