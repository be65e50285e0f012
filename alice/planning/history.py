"""What earlier rounds say about the channel. No I/O."""

import math
from dataclasses import dataclass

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

    def observe(self, events: int, trials: int) -> None:
        if not trials:
            return
        weight = 0.0
        if self.trials:
            pooled = (self.events + events) / (self.trials + trials)
            spread = math.sqrt(pooled * (1 - pooled) * (1 / trials + 1 / self.trials))
            weight = _MEMORY if abs(events / trials - self.rate) <= _SURPRISE * spread else 0.0
        self.events = weight * self.events + events
        self.trials = weight * self.trials + trials
