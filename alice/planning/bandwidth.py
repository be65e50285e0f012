"""Rounds that fit a slow classical line. No I/O."""

import math
from collections.abc import Callable

from qke.common.protocol.result import RoundResult
from qke.common.transport.throughput import Throughput

# Key draws queue behind the rounds' frames, so these must be short, and few.
_FRAME_SECONDS = 1.0
_FRAMES_QUEUED = 2
_FEWEST_BITS = 1 << 12


class BandwidthCap:
    """Caps a round's sifted bits. On a line that has not shown itself slow, it does nothing."""

    def __init__(self, round_timeout: float) -> None:
        self.throughput = Throughput()
        self._timeout = round_timeout
        self._frame_bytes_a_bit = 0.0
        self._timely_bits = math.inf
        self._latest_bits = 0

    def fit(self, wanted: int, net_key: Callable[[int], float] | None = None) -> int:
        """`net_key` of a size keeps a round from shrinking to where it gives little or no key."""
        self._latest_bits = self._fit(wanted, net_key)
        return self._latest_bits

    def rough_fit(self, wanted: int) -> int:
        """To within a factor of two, so that what is tuned to it seldom changes."""
        return wanted >> (wanted // self._fit(wanted, None)).bit_length() - 1

    def _fit(self, wanted: int, net_key: Callable[[int], float] | None) -> int:
        bits = int(min(wanted, max(min(self._frame_bits(), self._timely_bits), _FEWEST_BITS)))
        if net_key and bits < wanted:
            least_rate = net_key(wanted) / wanted / 2
            while bits < wanted and net_key(bits) <= least_rate * bits:
                bits += bits // 2
        return min(bits, wanted)

    def is_full(self, bits_in_flight: int) -> bool:
        """Whether one more round would only wait behind the others."""
        return bits_in_flight > (_FRAMES_QUEUED - 0.5) * self._frame_bits()

    def learn(self, result: RoundResult) -> None:
        if result.sifted_bits and result.longest_frame:
            self._frame_bytes_a_bit = result.longest_frame / result.sifted_bits
        # The hops to the channel are not measured. If one is slow, it shows in the round's time.
        seconds = result.finished - result.started
        if result.reason == "timeout" and self._latest_bits:
            self._timely_bits = self._latest_bits / 4
        elif result.reason is None and seconds < self._timeout / 4:
            self._timely_bits *= 2

    def _frame_bits(self) -> float:
        if not self._frame_bytes_a_bit:
            return math.inf
        return self.throughput.bytes_a_second * _FRAME_SECONDS / self._frame_bytes_a_bit
