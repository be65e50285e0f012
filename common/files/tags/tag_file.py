"""A file of time tags, whatever its form: blocks of whole times, in order, with their channels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qke.common.errors import InputError
from qke.common.files.recordings.value_parsing import spelling
from qke.common.files.tags.columns import MOST_CHANNELS
from qke.common.files.text import file_error, open_bytes

Times = NDArray[np.int64]
Codes = NDArray[np.uint8]
# A window spans at least so many units of time.
WINDOW_STEPS = 8
LARGEST_TIME = 2**61
# A tagger may write the clicks of its channels slightly out of order, by at most so many rows.
_DISORDER = 256
# By their bytes, how far floating-point numbers hold every whole number.
_EXACT_FLOATS = {4: 2**24, 8: 2**53}


@dataclass(frozen=True, repr=False)
class Tags:
    """`codes` holds a number for each time, such as its channel's or its detector's."""

    times: Times
    codes: Codes

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Tags":
        return Tags(self.times[rows], self.codes[rows])

    def __add__(self, later: "Tags") -> "Tags":
        times, codes = (self.times, later.times), (self.codes, later.codes)
        return Tags(np.concatenate(times), np.concatenate(codes)) if len(self) else later

    def in_order(self) -> "Tags":
        if (self.times[1:] >= self.times[:-1]).all():
            return self
        return self[np.argsort(self.times, kind="stable")]


NO_TAGS = Tags(np.empty(0, np.int64), np.empty(0, np.uint8))


@dataclass(frozen=True, repr=False)
class Block:
    """Rows as they are written. `places` gives each one's line, or its row in an array."""

    times: NDArray[np.int64] | NDArray[np.floating]
    codes: Codes
    places: NDArray[np.int64]


class TagFile(ABC):
    """Read anew for each pass, so that its length costs no memory."""

    def __init__(self, path: Path, description: str, window: float | None) -> None:
        self.path = path
        self.description = description  # of its form and columns
        self.channels: list[str] = []  # by their codes, as far as they have been met
        self._version = self._current_version()
        # Times are counted in whole units, and a tick is `scale` of them.
        self.scale = 10 ** max(0, math.ceil(math.log10(self._finest_scale(window))))

    @abstractmethod
    def _blocks(self) -> Generator[Block, None, None]: ...

    @abstractmethod
    def _error(self, cause: str, place: int) -> InputError: ...

    def tags(self) -> Iterator[Tags]:
        held, latest = NO_TAGS, np.empty(0, np.int64)
        for block in self._blocks():
            if self._current_version() != self._version:
                raise file_error(self.path, "the file changed while it was read; let it finish")
            times = self._whole(block)
            self._check_order(np.concatenate((latest, times)), block.places)
            latest = np.concatenate((latest, times[-_DISORDER:]))[-_DISORDER:]
            held = (held + Tags(times, block.codes)).in_order()
            if len(held) > _DISORDER:
                yield held[:-_DISORDER]
                held = held[-_DISORDER:]
        if not len(held):
            raise file_error(self.path, "the file holds no time tags; check that it was saved")
        yield held

    def _codes(self, channels: NDArray[Any]) -> NDArray[np.uint8]:
        if channels.dtype.kind in "iu" and channels.min() >= 0 and channels.max() < MOST_CHANNELS:
            # The usual small numbers need no sorting.
            which = channels.astype(np.intp)
            codes = np.zeros(MOST_CHANNELS, np.uint8)
            for channel in np.flatnonzero(np.bincount(which)):
                codes[channel] = self._code(str(channel))
        else:
            values, which = np.unique(channels, return_inverse=True)
            codes = np.array([self._code(word) for word in values.astype(str)], np.uint8)
        return codes[which]

    def _code(self, channel: str) -> int:
        if (word := spelling(channel)) not in self.channels:
            if len(self.channels) == MOST_CHANNELS:
                raise file_error(
                    self.path,
                    f"more than {MOST_CHANNELS} different channels, as when time and channel are "
                    "swapped; check the header, or `columns` in the apparatus file",
                )
            self.channels.append(word)
        return self.channels.index(word)

    def _finest_scale(self, window: float | None) -> float:
        if window is not None:
            return WINDOW_STEPS / window
        with closing(self._blocks()) as blocks:
            times = next((block.times for block in blocks if len(block.times) > 1), np.zeros(2))
        # Fractions, as of a second, get a unit far below the usual gap between two tags.
        return 1e7 * len(times) / (float(np.ptp(times)) or 1) if (times % 1).any() else 1

    def _whole(self, block: Block) -> Times:
        times = block.times
        limit = LARGEST_TIME if times.dtype.kind == "i" else _EXACT_FLOATS.get(times.itemsize, 0)
        if len(bad := np.flatnonzero(~(np.abs(times) < limit // self.scale))):
            raise self._error(
                "this time is no number, or has too many digits to be exact; write whole ticks, "
                "counted from the start of the run, and give `window` in the same ticks",
                int(block.places[bad[0]]),
            )
        scaled = times if self.scale == 1 else times * self.scale
        return (scaled if times.dtype.kind == "i" else np.rint(scaled)).astype(np.int64, copy=False)

    def _check_order(self, times: Times, places: NDArray[np.int64]) -> None:
        """`times` starts with some from the block before."""
        if (times[1:] >= times[:-1]).all():
            return
        earlier = np.concatenate((np.full(_DISORDER, -LARGEST_TIME), np.maximum.accumulate(times)))
        if len(back := np.flatnonzero(times < earlier[: len(times)])):
            raise self._error(
                "the time goes back, as when a line is cut, a counter wraps, two runs are joined "
                "or the rows are sorted by channel; give one whole run, in the order of time",
                int(places[back[0] - len(times)]),
            )

    def _current_version(self) -> tuple[int, int]:
        with open_bytes(self.path):
            status = self.path.stat()
        return status.st_size, status.st_mtime_ns
