"""What a round's sample has shown. The key's length follows from these counts alone."""

from dataclasses import dataclass

from qke.common.security.decoy import DecoyCounts
from qke.common.security.key_length import Tally


@dataclass(frozen=True)
class SampleCounts:
    overall: Tally
    bases: tuple[Tally, Tally] | None = None  # Z and X, where the bases are known
    decoy: DecoyCounts | None = None

    @property
    def qber(self) -> float:
        return self.overall.test_errors / self.overall.test_bits

    @property
    def tallies(self) -> tuple[Tally, ...]:
        return self.bases or (self.overall,)

    @property
    def by_basis(self) -> dict[str, Tally]:
        return dict(zip("ZX", self.bases or (), strict=False))
