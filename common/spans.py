"""Sets of positions in a long string, kept as the spans that they fill."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

# From a start up to, and without, a stop.
Span = tuple[int, int]
Value = TypeVar("Value", bound=np.generic)


class Spans:
    """Immutable. The spans ascend, and no two touch."""

    def __init__(self, spans: Iterable[Sequence[int]] = ()) -> None:
        merged: list[Span] = []
        for start, stop in sorted((int(start), int(stop)) for start, stop in spans):
            if merged and start <= merged[-1][1]:
                merged[-1] = merged[-1][0], max(merged[-1][1], stop)
            elif start < stop:
                merged.append((start, stop))
        self._spans = tuple(merged)
        self.size = sum(stop - start for start, stop in merged)

    @classmethod
    def between(cls, start: int, stop: int) -> "Spans":
        return cls([(start, stop)])

    @classmethod
    def of_edges(cls, edges: Sequence[int]) -> "Spans":
        """From a start, a stop, a start and so on, as messages hold them."""
        return cls(zip(edges[::2], edges[1::2], strict=False))

    @property
    def edges(self) -> list[int]:
        return [edge for span in self for edge in span]

    @property
    def holes(self) -> "Spans":
        return Spans.of_edges(self.edges[1:])

    @property
    def start(self) -> int:
        return self._spans[0][0] if self else 0

    @property
    def stop(self) -> int:
        return self._spans[-1][1] if self else 0

    def head(self, count: int) -> "Spans":
        """The first `count` positions, or all if there are fewer."""
        return self & Spans.between(0, self.position(count))

    def position(self, number: int) -> int:
        """The position that has `number` others before it, or else the stop."""
        for start, stop in self:
            if number < stop - start:
                return start + number
            number -= stop - start
        return self.stop

    def take(self, values: NDArray[Value]) -> NDArray[Value]:
        parts = [values[start:stop] for start, stop in self]
        return parts[0] if len(parts) == 1 else np.concatenate([values[:0], *parts])

    def among(self, positions: NDArray[np.int64]) -> "Spans":
        """Which of these ascending positions lie in the spans, by their numbers."""
        return Spans(np.searchsorted(positions, np.array(self._spans, np.int64)).tolist())

    def around(self, positions: NDArray[np.int64]) -> "Spans":
        """The reverse of `among`: from each span's first position to its last."""
        return Spans((positions[start], positions[stop - 1] + 1) for start, stop in self)

    def __or__(self, other: "Spans") -> "Spans":
        return Spans(chain(self, other))

    def __and__(self, other: "Spans") -> "Spans":
        return self - (self - other)

    def __sub__(self, other: "Spans") -> "Spans":
        # What lies neither in `other` nor outside `self`.
        return (self._gaps(self.stop) | other)._gaps(self.stop)

    def _gaps(self, limit: int) -> "Spans":
        return Spans.of_edges([0, *(min(max(edge, 0), limit) for edge in self.edges), limit])

    def __iter__(self) -> Iterator[Span]:
        return iter(self._spans)

    def __len__(self) -> int:
        """The number of spans. `size` is that of the positions."""
        return len(self._spans)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spans) and self._spans == other._spans

    def __repr__(self) -> str:
        return f"Spans({list(self)})"
