"""What earlier rounds say about the channel. No I/O."""

import math
from dataclasses import dataclass, field

from qke.common.security.sample_counts import SampleCounts

# Each round weighs this much less than the next.
_MEMORY = 15 / 16
# A round this many standard deviations from the past means that the channel has changed.
_SURPRISE = 4.0


@dataclass
class Frequency:
    """A running estimate of a probability that now and then jumps."""

    events: float = 0.0
    trials: float = 0.0

    @property
    def rate(self) -> float:
        return self.events / self.trials if self.trials else 0.0

    @property
    def deviation(self) -> float:
        return math.sqrt(self.rate * (1 - self.rate) / self.trials) if self.trials else 0.0

    def observe(self, events: int, trials: int, memory: float = _MEMORY) -> None:
        if trials:
            weight = memory if self.agrees_with(Frequency(events, trials)) else 0.0
            self.events = weight * self.events + events
            self.trials = weight * self.trials + trials

    def agrees_with(self, other: "Frequency", deviations: float = _SURPRISE) -> bool:
        if not (self.trials and other.trials):
            return True
        pooled = (self.events + other.events) / (self.trials + other.trials)
        spread = math.sqrt(pooled * (1 - pooled) * (1 / self.trials + 1 / other.trials))
        return abs(self.rate - other.rate) <= deviations * spread

    def scaled(self, factor: float, rate_factor: float = 1.0) -> "Frequency":
        return Frequency(factor * rate_factor * self.events, factor * self.trials)


@dataclass
class ErrorHistory:
    """The error rate of all samples, and that in Z and in X where the bases were known."""

    overall: Frequency = field(default_factory=Frequency)
    bases: tuple[Frequency, Frequency] = field(default_factory=lambda: (Frequency(), Frequency()))

    @classmethod
    def at(cls, qber: float, trials: float) -> "ErrorHistory":
        half = Frequency(qber * trials / 2, trials / 2)
        return cls(half.scaled(2), (half, half.scaled(1)))

    def observe(self, counts: SampleCounts, memory: float = _MEMORY) -> None:
        tallies = (counts.overall, *(counts.bases or ()))
        for frequency, tally in zip((self.overall, *self.bases), tallies, strict=False):
            frequency.observe(tally.test_errors, tally.test_bits, memory)

    def scaled(self, factor: float, rate_factor: float = 1.0) -> "ErrorHistory":
        z, x = (frequency.scaled(factor, rate_factor) for frequency in self.bases)
        return ErrorHistory(self.overall.scaled(factor, rate_factor), (z, x))

    def in_each_basis(self) -> tuple[Frequency, Frequency]:
        """A seldom chosen basis is taken to be like the other, unless it shows otherwise."""
        z, x = self.bases
        return (self.overall, self.overall) if z.agrees_with(x) else (z, x)
