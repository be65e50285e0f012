"""`original` with no end in sight: it replaces nothing, so it has to stop short. No I/O."""

from qke.alice.planning.paper_sizing import PaperSizing
from qke.alice.planning.sizing import Draft, Forecast
from qke.common.keys.allotment import KEPT_KAPPA_BITS, KEPT_TAG_BITS
from qke.common.keys.state import StoreState

NOTICE = (
    "original adds nothing to the pool and never replaces preshared key, so the link rests "
    f"once κ is down to {KEPT_KAPPA_BITS:,} bits or the tags' reserve to {KEPT_TAG_BITS:,}; "
    "improved refills both"
)


class RationedSizing(PaperSizing):
    def rests(self, state: StoreState) -> bool:
        one_block = self.fixed.c if self.fixed else 1
        spare_kappa = state.level("kappa") - KEPT_KAPPA_BITS
        return spare_kappa < one_block or state.level("tags") <= KEPT_TAG_BITS

    def draft(self, size: int, forecast: Forecast, kappa: int, pledged: int) -> Draft | None:
        return super().draft(size, forecast, kappa - KEPT_KAPPA_BITS, pledged)
