"""Landmarks, by which raw time tags are known again once cut, converted, shifted or rescaled.

Each click of a channel gives one bit: whether its gap is longer than the gap before. A landmark is
a click that ends five such rises in a row, about one in 840, and its pattern is the last 128 bits.
Stored fingerprints and drafted apparatus files depend on all of this.
"""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np

from qke.common.bits import Words
from qke.common.files.tags.tag_file import Codes, Tags, Times
from qke.common.kernels.jit import kernel

_PATTERN_BITS = 128
_LAST_SIX, _FIVE_RISES = 0b111111, 0b011111
_MARKS_IN_A_DRAFT = 24


class Landmarks:
    def __init__(self) -> None:
        # For each detector: its clicks so far, its last time and gap, and its pattern.
        self._history = np.zeros((4, 3), np.int64)
        self._latest = np.zeros((4, 2), np.uint64)
        self._times = [np.empty(0, np.int64)]
        self._patterns = [np.empty((0, 2), np.uint64)]

    def passing(self, raw: Iterable[Tags]) -> Iterator[Tags]:
        """The same tags, whose landmarks are noted on the way."""
        for tags in raw:
            times, patterns = _find(tags.times, tags.codes, self._history, self._latest)
            self._times.append(times)
            self._patterns.append(patterns)
            yield tags

    @property
    def times(self) -> Times:
        return np.concatenate(self._times)

    @property
    def patterns(self) -> Words:
        return np.concatenate(self._patterns)

    def marks_for_a_draft(self) -> frozenset[str]:
        """Spread along the recording, so that a part of it shows one too."""
        patterns = self.patterns
        places = np.linspace(0, len(patterns) - 1, min(len(patterns), _MARKS_IN_A_DRAFT))
        return frozenset(map(_mark, patterns[places.astype(np.intp)]))

    def shows_any(self, marks: frozenset[str]) -> bool:
        return bool(marks) and not marks.isdisjoint(map(_mark, self.patterns))


def _mark(pattern: Words) -> str:
    return hashlib.sha256(pattern.astype("<u8").tobytes()).hexdigest()[:12]


@kernel
def _find(times: Times, detectors: Codes, history: Times, latest: Words) -> tuple[Times, Words]:
    room = len(times) // 6 + 4
    found_times, found, count = np.empty(room, np.int64), np.empty((room, 2), np.uint64), 0
    one = np.uint64(1)
    for at in range(len(times)):
        own = detectors[at]
        gap = times[at] - history[own, 1]
        latest[own, 1] = latest[own, 1] << one | latest[own, 0] >> np.uint64(63)
        latest[own, 0] = latest[own, 0] << one | np.uint64(gap > history[own, 2])
        history[own, 0], history[own, 1], history[own, 2] = history[own, 0] + 1, times[at], gap
        is_landmark = latest[own, 0] & np.uint64(_LAST_SIX) == _FIVE_RISES
        if is_landmark and history[own, 0] > _PATTERN_BITS + 2:
            found_times[count], found[count, 0], found[count, 1] = (
                times[at],
                latest[own, 0],
                latest[own, 1],
            )
            count += 1
    return found_times[:count].copy(), found[:count].copy()
