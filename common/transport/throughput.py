"""The throughput of a line, from how long its frames take. No I/O."""

import math
from typing import Literal

Direction = Literal["in", "out"]
# A busy host can hold a frame up on any line, but not for this long and twice running.
SLOW_SECONDS = 2.0
# From here on, the largest frame of a default round takes under a second.
_FAST_BYTES_A_SECOND = 2_500_000
_LONG_FRAME_BYTES = 1 << 15


class Throughput:
    def __init__(self) -> None:
        self._rates: dict[Direction, float] = {"in": math.inf, "out": math.inf}
        self._was_late = dict.fromkeys(self._rates, False)

    @property
    def bytes_a_second(self) -> float:
        """In the slower direction. Infinite unless the line has shown itself to be slow."""
        return min(self._rates.values())

    def is_worth_timing(self, size: int) -> bool:
        """A short frame's time is mostly jitter."""
        return size >= min(_LONG_FRAME_BYTES, self.bytes_a_second / 4)

    def observe(self, direction: Direction, size: int, seconds: float) -> None:
        if not self.is_worth_timing(size):
            return
        known = self._rates[direction]
        # A burst can flatter the line, so good news is believed by degrees.
        rate = min(size / max(seconds, 1e-6), 2 * known)
        if rate >= _FAST_BYTES_A_SECOND:
            self._rates[direction], self._was_late[direction] = math.inf, False
        elif known < math.inf or (seconds > SLOW_SECONDS and self._was_late[direction]):
            self._rates[direction] = rate
        elif seconds > SLOW_SECONDS:
            self._was_late[direction] = True
