"""An apparatus file's settings, guessed from the start of a calibration run."""

import itertools
import math
from dataclasses import replace
from statistics import median

import numpy as np
from numpy.typing import NDArray

from qke.common.coincidences.cleaning import Cleaning, Counts, Tally, true_clicks
from qke.common.coincidences.clocks import Clock, count_differences, find_clock, sharpen
from qke.common.coincidences.pairing import NO_PAIRS, SEARCHED_CLICKS
from qke.common.coincidences.timing import Peak, find_peak
from qke.common.files.apparatus import Detectors
from qke.common.files.tags.tag_file import NO_TAGS, WINDOW_STEPS, TagFile, Tags, Times
from qke.common.files.text import file_error

_FIRST_CLICKS = 1 << 18
_BINS = 1 << 14
_WINDOW_DEVIATIONS = 3.5
# Gaps that chance would have put below the least one, for that to be a dead time.
_TELLING_GAPS = 8
_LEAST_ECHO_SHARE = 0.03
_VETO_MARGIN = 1.1


class Head:
    """A file's first tags."""

    def __init__(self, file: TagFile) -> None:
        self.file, self.tags = file, NO_TAGS
        for tags in file.tags():
            self.tags += tags
            if len(self.tags) >= SEARCHED_CLICKS:
                break

    def detector_channels(self, most: int) -> list[str]:
        """The busiest that do not tick regularly, as a laser's trigger does, by their names."""
        busiest = np.argsort(-np.bincount(self.tags.codes), kind="stable")
        gaps = {self.file.channels[code]: np.diff(self.times_of(code)) for code in busiest}
        names = [name for name, own in gaps.items() if len(own) > 1 and own.std() > own.mean() / 4]
        return sorted(names[:most], key=lambda name: (len(name), name))

    def times_of(self, code: int) -> Times:
        times: Times = self.tags.times[self.tags.codes == code]
        return times

    def of(self, channels: list[str]) -> Tags:
        """Those channels' clicks, coded by their place in the list."""
        places = [channels.index(name) if name in channels else 255 for name in self.file.channels]
        tags = Tags(self.tags.times, np.array(places, np.uint8)[self.tags.codes])
        return tags[tags.codes != 255]

    def split(self, channels: list[str]) -> tuple[list[str], list[str]]:
        """Eight channels into two parties, such that close clicks fall on different sides."""
        tags = self.of(channels)[:_FIRST_CLICKS]
        gaps, cells = np.diff(tags.times), 8 * tags.codes[:-1] + tags.codes[1:]
        close = np.bincount(cells[gaps < gaps.mean() / 8], minlength=64).reshape(8, 8)
        shares = np.bincount(tags.codes, minlength=8) / len(tags)
        excess = close + close.T - 2 * np.outer(shares, shares) * len(tags) / 8
        sides = [[0, *rest] for rest in itertools.combinations(range(1, 8), 3)]
        hers = max(sides, key=lambda side: np.delete(excess[side], side, axis=1).sum())
        alice = [channels[place] for place in hers]
        return alice, [name for name in channels if name not in alice]


def draft_alone(head: Head, stated: Detectors, channels: list[str]) -> Detectors:
    """What one party's clicks show. Its states are in the order of `channels`."""
    tags, scale = head.of(channels), head.file.scale
    if len(channels) != 4 or np.bincount(tags.codes, minlength=4).min() < 2:
        raise file_error(
            head.file.path,
            f"{stated.party.title()} needs clicks on four channels, and the file has the channels "
            f"{', '.join(sorted(head.file.channels))}",
        )
    own = [tags.times[tags.codes == place] for place in range(4)]
    dead_times = [_dead_time(times) for times in own]
    return Detectors(
        stated.party,
        {name: state for state, name in enumerate(channels)},
        dead_times=tuple(dead / scale for dead in dead_times),
        veto=math.ceil(_VETO_MARGIN * max(dead_times)) / scale,
        window=WINDOW_STEPS / scale,
        columns=stated.columns,
    )


def draft_pair(
    heads: tuple[Head, Head], stated: tuple[Detectors, Detectors]
) -> tuple[Detectors, Detectors]:
    """Channels that are stated keep their states, and all else is fitted."""
    channels = _channels(heads, stated)
    scale = max(head.file.scale for head in heads)
    hers, his = (
        _without_echoes(*each, scale) for each in zip(heads, stated, channels, strict=True)
    )
    peaks = _peaks(hers, his)
    if not _connects_all(peaks):
        raise file_error(heads[0].file.path, NO_PAIRS)
    pairs = np.zeros((4, 4))
    for cell, peak in peaks.items():
        pairs[cell] = peak.pairs
    orders = _orders(pairs, *(len(side.channels) == 4 for side in stated))
    window = _WINDOW_DEVIATIONS * median(peak.deviation for peak in peaks.values())
    shares = _kept_shares(pairs[np.ix_(*orders)])
    sides: list[Detectors] = []
    for head, side, own, order, late in zip(
        heads, stated, channels, orders, _delays(peaks), strict=True
    ):
        delays = tuple(round(late[place] - late[order[0]]) / scale for place in order)
        alone = draft_alone(head, side, [own[place] for place in order])
        sides.append(
            replace(
                alone,
                delays=delays,
                window=math.ceil(window) / scale,
                kept_shares=shares[len(sides)],
            )
        )
    veto = max(side.veto for side in sides)
    flipped = stated[1].flipped_bases if stated[1].channels else ()
    return replace(sides[0], veto=veto), replace(sides[1], veto=veto, flipped_bases=flipped)


def _without_echoes(head: Head, stated: Detectors, channels: list[str], scale: int) -> Tags:
    cleaning = Cleaning.of(draft_alone(head, stated, channels), head.file.scale)
    clicks = sum(true_clicks([head.of(channels)], cleaning, Tally()), NO_TAGS)
    return Tags(clicks.times * (scale // head.file.scale), clicks.codes)


def _channels(heads: tuple[Head, Head], stated: tuple[Detectors, Detectors]) -> list[list[str]]:
    if all(len(side.channels) == 4 for side in stated):
        return [sorted(side.channels, key=side.channels.__getitem__) for side in stated]
    if heads[0] is heads[1]:
        return list(heads[0].split(heads[0].detector_channels(8)))
    return [head.detector_channels(4) for head in heads]


def _peaks(hers: Tags, his: Tags) -> dict[tuple[int, int], Peak]:
    """For each pair of channels that shows one."""
    for count in (_FIRST_CLICKS, SEARCHED_CLICKS):
        if clock := find_clock(hers.times[:count], his.times[:count]):
            break
    else:
        return {}
    his = his[: int(np.searchsorted(his.times, clock.origin + clock.span))]
    # Unknown delays spread the pairs over several peaks, so the highest alone sets the clock.
    counts = _histograms(hers, his, clock, clock.width / 2)
    one, other, place = np.unravel_index(counts.argmax(), counts.shape)
    offset = clock.offset + round((place - _BINS // 2) * clock.width / 2)
    times = hers.times[hers.codes == one], his.times[his.codes == other]
    clock = sharpen(*times, replace(clock, offset=offset))
    step = max(1, round(clock.width / WINDOW_STEPS))
    counts = _histograms(hers, his, clock, step)
    found = {(a, b): _highest(counts[a, b], step, clock.width) for a, b in np.ndindex(4, 4)}
    most = max((peak.pairs for peak in found.values() if peak), default=0)
    return {cell: peak for cell, peak in found.items() if peak and peak.pairs > most / 100}


def _highest(counts: Counts, step: int, width: float) -> Peak | None:
    """Without the peaks that chance makes far from it."""
    box = np.ones(2 * WINDOW_STEPS + 1)
    top, reach = int(np.convolve(counts, box, "same").argmax()), 8 * WINDOW_STEPS
    peak = find_peak(np.roll(counts, reach - top)[: 2 * reach], step, 1.5 * width)
    return peak and replace(peak, centre=peak.centre + (top - _BINS // 2) * step)


def _histograms(hers: Tags, his: Tags, clock: Clock, width: float) -> Counts:
    counts = np.zeros((4, 4, _BINS), np.int64)
    mapped = clock.to_alice(his.times)
    count_differences(hers.times, hers.codes, mapped, his.codes, float(width), counts)
    return counts


def _connects_all(peaks: dict[tuple[int, int], Peak]) -> bool:
    return bool(peaks) and int(np.linalg.matrix_rank(_equations(peaks))) == 7


def _equations(peaks: dict[tuple[int, int], Peak]) -> NDArray[np.float64]:
    return np.array([np.eye(8)[hers] - np.eye(8)[4 + his] for hers, his in peaks])


def _delays(peaks: dict[tuple[int, int], Peak]) -> NDArray[np.float64]:
    """By party and channel. The fuller peaks count more."""
    weights = np.sqrt([peak.pairs for peak in peaks.values()])
    centres = weights * [peak.centre for peak in peaks.values()]
    solution = np.linalg.lstsq(weights[:, None] * _equations(peaks), centres, rcond=None)[0]
    return np.asarray(solution, np.float64).reshape(2, 4)


def _orders(
    pairs: NDArray[np.float64], hers_are_stated: bool, his_are_stated: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Each party's channels as H, V, D, A: the naming with the fewest errors."""

    def errors(orders: tuple[tuple[int, ...], tuple[int, ...]]) -> float:
        table = pairs[np.ix_(*orders)] + 1
        return float(sum(1 - np.trace(own) / own.sum() for own in (table[:2, :2], table[2:, 2:])))

    as_listed = [(0, 1, 2, 3)]
    if hers_are_stated and his_are_stated:
        return as_listed[0], as_listed[0]
    hers = [*as_listed, (0, 2, 1, 3), (0, 3, 1, 2)]
    return min(itertools.product(hers, itertools.permutations(range(4))), key=errors)


def _dead_time(times: Times) -> int:
    """Past any echo, or else the least gap, if that is too long to be chance."""
    gaps = np.sort(np.diff(times))
    rate = len(gaps) / max(1, int(gaps.sum()))
    # An echo crowds many gaps into a quarter of an octave, where chance would put few.
    short = gaps[: np.searchsorted(gaps, 0.1 / rate)]
    crowd = np.arange(len(short)) - np.searchsorted(short, short * 0.84)
    is_echo = crowd > len(gaps) * np.maximum(_LEAST_ECHO_SHARE, 10 * 0.16 * short * rate) + 20
    if is_echo.any():
        return math.ceil(1.2 * int(short[is_echo][-1])) + 1
    return int(gaps[0]) if gaps[0] * rate * len(gaps) > _TELLING_GAPS else 0


def _kept_shares(pairs: NDArray[np.float64]) -> list[tuple[float, ...]]:
    """For each party, the thinning that evens its detectors in the pairs, where stray clicks do
    not count. One side's weak detector shows in the other's pairs too, so they take turns."""
    shares = [np.ones(4), np.ones(4)]
    for _ in range(20):
        for side, table in enumerate((pairs, pairs.T)):
            own = table @ shares[1 - side]
            partners = own[[1, 0, 3, 2]]
            is_stronger = own - partners > np.maximum(0.01 * own, 4 * np.sqrt(own + partners))
            shares[side] = np.where(is_stronger, np.maximum(partners / own, 0.1), 1)
    return [tuple(side.round(3).tolist()) for side in shares]
