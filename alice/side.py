"""What Alice needs of a protocol. Its row in common/protocols.py names one of these."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.sizing import Draft, Sizing
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.sifting import Sifted


@dataclass(frozen=True)
class AliceSide:
    # From step 6 to the commit. The second argument is the protocol's own terms.
    steps: Callable[[Round, Any, Sifted, Draft, ErrorHistory], Steps[None]]
    sizing: type[Sizing]
    recorded_sizing: type[Sizing]  # for bits that cannot be made again if a round aborts
