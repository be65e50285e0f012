"""The intensity of each laser pulse. Alice announces them only after Bob has measured. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.protocol.messages import PreparedPulses, PulseLevels
from qke.common.protocol.wire import read_bits
from qke.common.randomness import Randomness
from qke.common.security.decoy import Decoys


@dataclass(frozen=True, repr=False)
class Intensities:
    """A pulse is a signal unless one of the two strings has a 1 for it."""

    settings: Decoys
    decoy: Bits
    vacuum: Bits

    @classmethod
    def draw(cls, settings: Decoys, count: int, randomness: Randomness) -> "Intensities":
        _, decoy, vacuum, *_ = *settings.shares, 0.0
        weak = randomness.coins(decoy + vacuum, count)
        empty = weak & randomness.coins(vacuum / (decoy + vacuum), count)
        return cls(settings, weak ^ empty, empty)

    @classmethod
    def of_levels(cls, settings: Decoys, levels: NDArray[np.uint8]) -> "Intensities":
        return cls(settings, Bits.pack(levels == 1), Bits.pack(levels == 2))

    @classmethod
    def read(cls, settings: Decoys, sent: PulseLevels, count: int) -> "Intensities":
        decoy, vacuum = read_bits(sent.decoy, count), read_bits(sent.vacuum, count)
        if (decoy & vacuum).count():
            raise PeerError("a pulse with two intensities")
        if len(settings.intensities) == 2 and vacuum.count():
            raise PeerError("a pulse of a third intensity, where the terms have two")
        return cls(settings, decoy, vacuum)

    def to_send(self) -> PulseLevels:
        return PulseLevels(decoy=self.decoy.data, vacuum=self.vacuum.data)

    def prepared(self) -> PreparedPulses:
        return PreparedPulses(settings=self.settings, levels=self.to_send())

    def levels(self) -> NDArray[np.uint8]:
        """0 for a signal, 1 for a decoy and 2 for vacuum."""
        return self.decoy.unpack() + np.uint8(2) * self.vacuum.unpack()

    def map(self, change: Callable[[Bits], Bits]) -> "Intensities":
        return Intensities(self.settings, change(self.decoy), change(self.vacuum))

    def counts(self, among: Bits | None = None) -> list[int]:
        """The signals, the decoys and, with three intensities, the vacuum pulses."""
        if among is None:
            total, weak = len(self.decoy), [self.decoy.count(), self.vacuum.count()]
        else:
            total, weak = (
                among.count(),
                [(self.decoy & among).count(), (self.vacuum & among).count()],
            )
        return [total - sum(weak), *weak][: len(self.settings.intensities)]
