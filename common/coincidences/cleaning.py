"""What each party does alone to its clicks, before it announces any time.

In this order: subtract the delays, strike out echoes, group the clicks of one window, veto groups
that come soon after a click, thin the stronger detectors, and give each group one state. The rows
of a table go the same way, with their index as the time.
"""

import hmac
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from qke.common.files.apparatus import Detectors
from qke.common.files.tags.tag_file import LARGEST_TIME, NO_TAGS, WINDOW_STEPS, Codes, Tags, Times
from qke.common.kernels.jit import kernel

Counts = NDArray[np.int64]
# A click's coins: 16 bits each for the dither, the thinning, the basis and the bit.
Coins = NDArray[np.uint16]
_COIN_SIDES = 1 << 16
_DITHER, _THINNING, _BASIS, _BIT = range(4)
_LONG_AGO = -2 * LARGEST_TIME


@dataclass(frozen=True)
class Cleaning:
    """The settings, in the whole units of time that the tags have."""

    delays: tuple[int, ...]
    dead_times: tuple[int, ...]
    kept_shares: tuple[float, ...]
    window: int
    veto: int
    x_share: float = 0.5  # the splitter's chance of X
    # A tagger's times lie on a grid, and delays would leave each detector on a grid of its own.
    # So each time is spread at random over a cell of this width.
    dither: int = 1
    # The channels in the order of their names. The coins follow these, not the states, so that
    # mending a swapped pair of states changes nothing that is announced.
    ranks: tuple[int, ...] = (0, 1, 2, 3)

    @classmethod
    def of(cls, detectors: Detectors, scale: int = 1) -> "Cleaning":
        by_name = [state for _, state in sorted(detectors.channels.items())]
        return cls(
            tuple(round(delay * scale) for delay in detectors.delays),
            tuple(round(time * scale) for time in detectors.dead_times),
            detectors.kept_shares,
            round((detectors.window or 0) * scale),
            round(detectors.veto * scale),
            ranks=tuple(map(by_name.index, range(4))) if len(by_name) == 4 else cls.ranks,
        )

    @property
    def step(self) -> int:
        """Bob rounds his times to this."""
        return max(1, self.window // WINDOW_STEPS)

    def rounded(self, times: Times) -> Times:
        """In steps, as Bob announces them."""
        return (times + self.step // 2) // self.step

    def identity(self) -> bytes:
        """Everything that decides which times are announced, and how they split into bases."""
        detectors = sorted(
            (rank, self.ranks[at ^ 1], self.delays[at], self.dead_times[at], self.kept_shares[at])
            for at, rank in enumerate(self.ranks)
        )
        numbers = [self.window, self.veto, self.dither, *itertools.chain(*detectors)]
        return np.array(numbers, "<f8").tobytes()


@dataclass
class Tally:
    """What became of each detector's clicks."""

    counts: Counts = field(default_factory=lambda: np.zeros((5, 4), np.int64))

    def as_json(self) -> dict[str, list[int]]:
        names = ("echoes", "vetoed", "thinned", "in_double_clicks", "single")
        return dict(zip(names, self.counts.tolist(), strict=True))


_ECHO, _VETOED, _THINNED, _DOUBLE, _SINGLE = range(5)


def _coins(tags: Tags, cleaning: Cleaning, secret: bytes) -> Coins:
    """The same for a click however often it is read: one that showed in only one of two tries
    would be known as the stronger detector's."""
    blocks = np.empty((len(tags), 2), "<i8")
    blocks[:, 0], blocks[:, 1] = tags.times, np.array(cleaning.ranks)[tags.codes]
    key = hmac.digest(secret, b"qke coins of clicks", "sha256")
    # Each click is one block, so ECB is just the block cipher.
    stream = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(blocks.data.cast("B"))
    return np.frombuffer(stream, "<u2").reshape(-1, 8)


def true_clicks(
    raw: Iterable[Tags], cleaning: Cleaning, tally: Tally, secret: bytes | None = None
) -> Iterator[Tags]:
    """Without echoes or delays, in order again. Only with a secret are the times dithered."""
    delays, dead_times = np.array(cleaning.delays), np.array(cleaning.dead_times)
    last_clicks, held = np.full(4, _LONG_AGO), NO_TAGS
    for tags in filter(len, raw):
        is_true = _strike_echoes(tags.times, tags.codes, dead_times, last_clicks)
        tally.counts[_ECHO] += np.bincount(tags.codes[~is_true], minlength=4)
        clicks = tags[is_true]
        times = clicks.times - delays[clicks.codes]
        if secret and cleaning.dither > 1 and len(clicks):
            coins = _coins(clicks, cleaning, secret)[:, _DITHER].astype(np.int64)
            times += coins * cleaning.dither // _COIN_SIDES
        held = (held + Tags(times, clicks.codes)).in_order()
        # No later click can come before these.
        settled = int(np.searchsorted(held.times, tags.times[-1] - delays.max()))
        yield held[:settled]
        held = held[settled:]
    yield held


def events(
    clicks: Iterable[Tags], cleaning: Cleaning, tally: Tally, secret: bytes
) -> Iterator[Tags]:
    """One time and one state for each group of `true_clicks` that survives."""
    limits = np.array([round(share * _COIN_SIDES) for share in cleaning.kept_shares])
    x_limit = round(cleaning.x_share * _COIN_SIDES)
    held, previous = NO_TAGS, None
    for tags, is_last in _with_end(clicks):
        if not len(held := held + tags):
            continue
        if previous is None:
            # The file does not show what came before its first click.
            previous = int(held.times[0]) if cleaning.veto else _LONG_AGO
        times, states, used = _settle_groups(
            held.times,
            held.codes,
            _coins(held, cleaning, secret),
            limits,
            x_limit,
            cleaning.window,
            cleaning.veto,
            previous,
            is_last,
            tally.counts,
        )
        previous, held = int(held.times[used - 1]) if used else previous, held[used:]
        yield Tags(times, states)


def _with_end(blocks: Iterable[Tags]) -> Iterator[tuple[Tags, bool]]:
    for block in blocks:
        yield block, False
    yield NO_TAGS, True


@kernel
def _strike_echoes(
    times: Times, detectors: Codes, dead_times: Times, last_clicks: Times
) -> NDArray[np.bool_]:
    is_true = np.empty(len(times), np.bool_)
    for at in range(len(times)):
        detector = detectors[at]
        is_true[at] = times[at] - last_clicks[detector] >= dead_times[detector]
        if is_true[at]:
            last_clicks[detector] = times[at]
    return is_true


@kernel
def _settle_groups(
    times: Times,
    detectors: Codes,
    coins: Coins,
    limits: Counts,
    x_limit: int,
    window: int,
    veto: int,
    previous: int,
    is_last: bool,
    tally: Counts,
) -> tuple[Times, Codes, int]:
    """Also gives the number of clicks used. The last group waits, as more may join it."""
    event_times, states = np.empty(len(times), np.int64), np.empty(len(times), np.uint8)
    count = start = 0
    while start < len(times):
        stop = start + 1
        while stop < len(times) and times[stop] - times[start] <= window:
            stop += 1
        if stop == len(times) and not is_last:
            break
        is_vetoed, fired, first = times[start] - previous <= veto, 0, -1
        for at in range(start, stop):
            if is_vetoed:
                tally[_VETOED, detectors[at]] += 1
            elif coins[at, _THINNING] >= limits[detectors[at]]:
                tally[_THINNED, detectors[at]] += 1
            else:
                fired |= 1 << detectors[at]
                first = at if first < 0 else first
        if fired:
            state, is_double = np.int64(detectors[first]), (fired & (fired - 1)) != 0
            for detector in range(4):
                tally[_DOUBLE if is_double else _SINGLE, detector] += fired >> detector & 1
            if is_double:
                # Dropping these would let Eve hide her wrong guesses behind bright pulses.
                spans_both = (fired & 0b0011) != 0 and (fired & 0b1100) != 0
                basis = np.int64(coins[first, _BASIS] < x_limit) if spans_both else state >> 1
                state = 2 * basis + np.int64(coins[first, _BIT] & 1)
            event_times[count], states[count] = times[first], state
            count += 1
        previous, start = times[stop - 1], stop
    return event_times[:count], states[:count], start
