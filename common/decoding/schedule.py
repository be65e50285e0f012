"""How much syndrome each trip of reconciliation carries, and the count of what has leaked.

Each party keeps its own schedule. It moves on the plan and the requests alone, so both agree.
"""

import itertools

from qke.common.bits import Bits
from qke.common.codes.long import Shape
from qke.common.errors import QkeError

MAX_TRIPS = 8
# A trip spends this much of what is left under the cap. About half of the open blocks then
# finish, so each trip gives a block about as much as the one before.
_PERCENT_A_TRIP = 45


class ReconciliationFailed(QkeError):
    """Some block needs more syndrome than the plan allows. The round aborts."""


class Schedule:
    """The current trip discloses rows [first_row, last_row) of each of `open_blocks`."""

    def __init__(self, shape: Shape, blocks: int, cap_bits: int) -> None:
        self._shape = shape
        self._cap_bits = cap_bits
        self.trips = 1
        self.open_blocks = list(range(blocks))
        self.first_row, self.last_row = 0, shape.first_rows
        self.leak_bits = self._trip_bits
        if self.leak_bits > cap_bits:
            raise ReconciliationFailed("the first syndrome alone exceeds the cap on leaked bits")

    @property
    def disclosure_bits(self) -> int:
        return len(self.open_blocks) * (self.last_row - self.first_row) * self._shape.lifting

    @property
    def _trip_bits(self) -> int:
        # Bob's reply is charged too, even if it only says that every block is done.
        return self.disclosure_bits + len(self.open_blocks)

    def next_rows(self, failed: int) -> int:
        """The rows that each block would get if `failed` blocks asked for more. 0: none left."""
        if self.trips == MAX_TRIPS:
            return 0
        spare_rows = (self._cap_bits - self.leak_bits - failed) // self._shape.lifting
        rows = spare_rows // failed
        if rows > 1 and failed > 1 and self.trips + 1 < MAX_TRIPS:
            rows = max(1, (spare_rows * _PERCENT_A_TRIP + 50 * failed) // (100 * failed))
        return max(0, min(rows, self._shape.rows - self.last_row))

    def advance(self, request: Bits) -> None:
        """Start the next trip. The request has a bit for each open block: 1 if it needs more."""
        failed = list(itertools.compress(self.open_blocks, request.unpack()))
        rows = self.next_rows(len(failed))
        if not rows:
            raise ReconciliationFailed(
                f"{len(failed)} blocks still differ after {self.trips} of {MAX_TRIPS} trips and "
                f"{self.leak_bits:,} of {self._cap_bits:,} leaked bits"
            )
        self.trips += 1
        self.open_blocks = failed
        self.first_row, self.last_row = self.last_row, self.last_row + rows
        self.leak_bits += self._trip_bits
