"""What the health tests look at: one party's rows, in the order of time."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits
from qke.common.spans import Span, Spans

Index = NDArray[np.int64]
PREDICTABLE = "so an eavesdropper can predict them; they must be chosen at random for every signal"


@dataclass(frozen=True, repr=False, eq=False)
class Column:
    """A yes or no for each row. `name` is what a message calls it."""

    name: Literal["bits", "bases", "intensities"]
    values: BitArray

    @cached_property
    def packed(self) -> Bits:
        return Bits.pack(self.values)

    @cached_property
    def share(self) -> float:
        return self.packed.count() / max(len(self.values), 1)


@dataclass(frozen=True, repr=False, eq=False)
class Signals:
    """Basis 1 is X, and intensity 0 the highest. Without an `index` the rows are consecutive.

    For messages, `origin` says which of the recording's rows these are, and `unit` names them.
    """

    party: Literal["alice", "bob"]
    bits: BitArray
    bases: BitArray | None = None
    intensities: NDArray[np.uint8] | None = None
    index: Index | None = None
    has_epsilon: bool = True  # without one, only gross faults count
    is_part: bool = False  # of a recording that has been searched as a whole
    origin: Spans = field(default_factory=Spans)
    unit: str = "rows"

    def __len__(self) -> int:
        return len(self.bits)

    @cached_property
    def columns(self) -> dict[str, Column]:
        columns = [Column("bits", self.bits)]
        if self.bases is not None:
            columns.append(Column("bases", self.bases))
        if self.intensities is not None:
            columns.append(Column("intensities", (self.intensities > 0).view(np.uint8)))
        return {column.name: column for column in columns}

    @property
    def choices(self) -> list[Column]:
        """The columns that this party had to pick at random. Bob's bits are only outcomes."""
        return list(self.columns.values())[self.party == "bob" :]

    def without(self, spans: Spans) -> "Signals":
        return self.only(Spans.between(0, len(self)) - spans) if spans else self

    def only(self, rows: Spans) -> "Signals":
        """Of signals that are all of a recording's first rows."""
        numbers = (np.arange(*span) for span in rows or [(0, 0)])
        return replace(
            self,
            bits=rows.take(self.bits),
            bases=None if self.bases is None else rows.take(self.bases),
            intensities=None if self.intensities is None else rows.take(self.intensities),
            index=np.concatenate(list(numbers)) if self.index is None else rows.take(self.index),
            origin=rows,
        )

    def original(self, start: int, stop: int) -> Span:
        """These rows by the recording's own count."""
        origin = self.origin or Spans.between(0, len(self))
        return origin.position(max(start, 0)), origin.position(min(stop, len(self)) - 1) + 1

    def place(self, start: int, stop: int | None = None) -> str:
        first, last = self.original(start, stop or len(self))
        return (
            f"{self.unit} {first + 1:,} to {last:,}" if stop else f"{self.unit[:-1]} {first + 1:,}"
        )
