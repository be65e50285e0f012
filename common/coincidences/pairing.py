"""Alice pairs Bob's clicks with her own, one to one and by time alone, and follows his clock."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qke.common.coincidences.clocks import Clock, find_clock
from qke.common.files.tags.tag_file import NO_TAGS, Codes, Tags, Times
from qke.common.kernels.jit import kernel

# The clocks are sought among at most so many clicks of each party.
SEARCHED_CLICKS = 1 << 22
FIRST_BATCH, LARGEST_CHUNK = 1 << 13, 1 << 19
# The line between the clocks is fitted to about so many of the latest pairs.
_MEMORY = 256
_PAIRS_A_BATCH = 2048
_LARGEST_BATCH = 1 << 18
# Her clicks are kept this many windows beyond his, for the histograms of their differences.
REACH = 64
NO_PAIRS = (
    "no pairs show at any offset of the clocks; use the two files of one run, in the same unit of "
    "time and started within a million clicks of each other, and check `channels`"
)


@dataclass(frozen=True, repr=False)
class Batch:
    """Some of Bob's clicks, by Alice's clock, with her own clicks from that time."""

    his_times: Times
    hers: Tags
    partners: NDArray[np.int64]  # for each of his, the place among hers, or −1

    @property
    def is_paired(self) -> NDArray[np.bool_]:
        return self.partners >= 0

    @property
    def her_states(self) -> Codes:
        """Of the pairs, in order."""
        return self.hers.codes[self.partners[self.is_paired]]

    def narrowed(self, reach: int) -> "Batch":
        """Without those of her clicks that are far from all of his, if she has many more."""
        if len(self.hers) <= 2 * len(self.his_times):
            return self
        starts, stops = (
            np.bincount(np.searchsorted(self.hers.times, edges), minlength=len(self.hers) + 1)
            for edges in (self.his_times - reach, self.his_times + reach)
        )
        near = np.flatnonzero(np.cumsum(starts - stops))
        partners = np.where(self.is_paired, np.searchsorted(near, self.partners), -1)
        return Batch(self.his_times, self.hers[near], partners)


class Pairing:
    """Feed it Bob's times in order. Those that come before the clocks are found wait."""

    def __init__(self, her_events: Iterator[Tags], window: int) -> None:
        self.clock: Clock | None = None  # as first found
        self._her_events, self._window = her_events, window
        self._hers, self._waiting = NO_TAGS, NO_TAGS.times
        self._taken = 0  # her clicks before this place are paired or passed
        self._line = Clock(0, 0, 0.0)
        self._fit = np.zeros(4)
        self._share = 0.0  # of his clicks that are paired, while the clocks are in step

    @property
    def has_given_up(self) -> bool:
        return self.clock is None and len(self._waiting) >= SEARCHED_CLICKS

    @property
    def mean_drift(self) -> float:
        first, last = self.clock or self._line, self._line
        return (last.offset - first.offset) / max(1, last.origin - first.origin)

    def add(self, his: Times, is_last: bool) -> Iterator[Batch]:
        his = np.concatenate((self._waiting, his))
        if self.clock is None and not self._search(his, is_last):
            self._waiting = his
            return
        self._waiting, start = NO_TAGS.times, 0
        while start < len(his):
            size = int(min(max(_PAIRS_A_BATCH / self._share, FIRST_BATCH), _LARGEST_BATCH))
            batch = self._pair(his[start : start + size])
            yield batch.narrowed((REACH + 1) * self._window)
            start += len(batch.partners)

    def _search(self, his: Times, is_last: bool) -> bool:
        if not (len(his) and (len(self._hers) or self._read_more())):
            return False
        is_final = is_last or len(his) >= SEARCHED_CLICKS
        # Twice his span allows for an earlier start of hers, and the last try for a much earlier.
        stretches = [2, 16, 256] if is_final else [2]
        searched = 0
        for stretch in stretches:
            end = int(self._hers.times[0]) + min(stretch * int(his[-1] - his[0]), 2**61)
            self._read_until(end)
            count = min(int(np.searchsorted(self._hers.times, end)) + 1, SEARCHED_CLICKS)
            hers = self._hers.times[:count]
            if len(hers) > searched:
                is_thorough = is_final and not searched
                if clock := find_clock(hers, his, self._window, is_thorough):
                    self.clock = clock
                    self._follow(clock, his)
                    return True
            searched = len(hers)
        return False

    def _follow(self, clock: Clock, his: Times) -> None:
        fitted = np.searchsorted(his, [clock.origin, clock.origin + clock.span])
        self._share = max(clock.pairs, 1) / max(1, fitted[1] - fitted[0])
        # As if earlier pairs had shown this line, so that the first few cannot bend it.
        weight, age = _MEMORY / 8, clock.span * min(1, _MEMORY / max(clock.pairs, 1))
        self._line = clock
        self._fit = np.array([weight, -weight * age / 2, weight * age**2 / 3, 0])

    def _pair(self, his: Times) -> Batch:
        """Pairs as many of these as her clicks in memory reach."""
        reach = (REACH + 1) * self._window
        start, stop = self._line.to_alice(his[[0, -1]]).tolist()
        # A lost clock is sought again within this.
        reach += (stop - start) // 8
        self._forget_before(start - reach)
        if not self._read_until(stop + reach) and len(his) > 1:
            return self._pair(his[: len(his) // 2])
        hers = self._hers[: int(np.searchsorted(self._hers.times, stop + reach))]
        taken = self._taken
        batch = self._track(hers, his)
        found = np.count_nonzero(batch.is_paired)
        # After a pause or a jump, the line may have left the window.
        if len(his) >= FIRST_BATCH and found < 0.7 * self._share * len(his):
            if clock := find_clock(hers.times, his, self._window, thorough=False):
                tracked = self._line, self._fit, self._taken
                self._follow(clock, his)
                self._taken = taken
                again = self._track(hers, his)
                if np.count_nonzero(again.is_paired) > found:
                    return again
                self._line, self._fit, self._taken = tracked
        elif len(his) >= FIRST_BATCH:
            self._share = found / len(his)
        return batch

    def _track(self, hers: Tags, his: Times) -> Batch:
        line = self._line
        mapped, partners, self._taken, origin, offset, drift = _pair_and_fit(
            hers.times,
            his,
            self._taken,
            self._window,
            line.origin,
            line.offset,
            line.drift,
            self._fit,
        )
        self._line = replace(line, origin=origin, offset=offset, drift=drift)
        return Batch(mapped, hers, partners)

    def _forget_before(self, time: int) -> None:
        while True:
            count = int(np.searchsorted(self._hers.times, time))
            self._hers, self._taken = self._hers[count:], max(0, self._taken - count)
            if len(self._hers) or not self._read_more():
                return

    def _read_more(self) -> bool:
        more = next(filter(len, self._her_events), NO_TAGS)
        self._hers += more
        return len(more) > 0

    def _read_until(self, time: int) -> bool:
        """False if she would have to hold too many clicks."""
        while not len(self._hers) or self._hers.times[-1] < time:
            if len(self._hers) >= SEARCHED_CLICKS:
                return False
            if not self._read_more():
                break
        return True


def growing_chunks(events: Iterator[Tags]) -> Iterator[tuple[Tags, bool]]:
    """Bob's events as he announces them, and whether each chunk is the last. The first are small,
    so that a wrong setting shows before much is public."""
    size, held = FIRST_BATCH, NO_TAGS
    for more in events:
        held += more
        while len(held) > size:
            yield held[:size], False
            size, held = min(4 * size, LARGEST_CHUNK), held[size:]
    yield held, True


@kernel
def _pair_and_fit(
    hers: Times,
    his: Times,
    taken: int,
    window: int,
    origin: int,
    offset: int,
    drift: float,
    fit: NDArray[np.float64],
) -> tuple[Times, NDArray[np.int64], int, int, int, float]:
    """Each of his clicks takes the nearest of hers that is still free, within the window.

    After each pair the line is refitted by least squares, with weights that fade. `fit` holds the
    sums of the weights times 1, age and age², and the offset's fraction.
    """
    mapped, partners = np.empty(len(his), np.int64), np.full(len(his), -1, np.int64)
    weight, first, second, fraction = fit[0], fit[1], fit[2], fit[3]
    fading = 1 - 1 / _MEMORY
    for at in range(len(his)):
        elapsed = float(his[at] - origin)
        shift = fraction + drift * elapsed
        whole = round(shift)
        mapped[at] = expected = his[at] + offset + whole
        while taken < len(hers) and hers[taken] < expected - window:
            taken += 1
        if taken == len(hers) or hers[taken] > expected + window:
            continue
        while taken + 1 < len(hers) and hers[taken + 1] - expected < expected - hers[taken]:
            taken += 1
        partners[at], error = taken, hers[taken] - expected - (shift - whole)
        taken += 1
        second = fading * (second - 2 * elapsed * first + elapsed**2 * weight)
        first = fading * (first - elapsed * weight)
        weight = fading * weight + 1
        gain = error / (weight * second - first**2)
        origin, offset = his[at], offset + whole
        fraction, drift = shift - whole + gain * second, drift - gain * first
    fit[0], fit[1], fit[2], fit[3] = weight, first, second, fraction
    return mapped, partners, taken, origin, offset, drift
