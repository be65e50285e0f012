"""One party's time tags: surveyed once, before anything is announced, and then read as events."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qke.common.coincidences.cleaning import Cleaning, Tally, events, true_clicks
from qke.common.coincidences.gaps import Gaps
from qke.common.coincidences.landmarks import Landmarks
from qke.common.files.apparatus import Detectors
from qke.common.files.tags.columns import MOST_CHANNELS
from qke.common.files.tags.tag_file import NO_TAGS, TagFile, Tags, Times
from qke.common.files.text import file_error

_NOT_OURS = 4
_GRID_TAGS = 1 << 15


class TagRecording:
    def __init__(self, file: TagFile, detectors: Detectors) -> None:
        _require_settings(file, detectors)
        self.file, self.detectors = file, detectors
        self.landmarks = Landmarks()
        self._channel_counts = np.zeros(MOST_CHANNELS, np.int64)
        self._head, self.last_time = NO_TAGS, 0
        cleaning = Cleaning.of(detectors, file.scale)
        self.gaps, self.tally = Gaps(cleaning), Tally()
        for clicks in true_clicks(self.landmarks.passing(self._surveyed()), cleaning, self.tally):
            self.gaps.add(clicks)
        if silent := [name for name in detectors.channels if not self.channel_counts.get(name)]:
            raise file_error(
                file.path,
                f"no click on channel {', '.join(silent)}, which the apparatus file gives to "
                f"{detectors.party.title()}; the file has the channels "
                f"{', '.join(self.channel_counts)}, so check `channels`, and whose file this is",
            )
        thinned = self.gaps.clicks * cleaning.kept_shares
        x_share = round(float(thinned[2:].sum() / thinned.sum()), 2)
        self.cleaning = replace(cleaning, x_share=x_share, dither=_dither(self._head, cleaning))

    @property
    def channel_counts(self) -> dict[str, int]:
        """Of all the file's channels, also those that are not this party's."""
        counts = zip(self.file.channels, self._channel_counts.tolist(), strict=False)
        return dict(sorted(counts, key=lambda each: (len(each[0]), each[0])))

    @property
    def clicks(self) -> int:
        return int(self.gaps.clicks.sum())

    @property
    def first_time(self) -> int:
        return int(self._head.times[0])

    @property
    def is_its_own_calibration(self) -> bool:
        return self.landmarks.shows_any(self.detectors.fitted_to)

    def objection(self) -> str | None:
        return self.gaps.objection(self.detectors, self.file.scale)

    def identity(self) -> bytes:
        """Differs if the settings do, or if the file is cut or its times are shifted."""
        extent = np.array([self.clicks, self.first_time, self.last_time], "<i8")
        return self.cleaning.identity() + extent.tobytes()

    def events(self, secret: bytes, thinned: bool = True) -> Iterator[Tags]:
        """The coins come from `secret`. `tally` counts what becomes of the clicks."""
        cleaning = self.cleaning if thinned else replace(self.cleaning, kept_shares=(1,) * 4)
        secret += self.detectors.party.encode()
        self.tally = Tally()
        clicks = true_clicks(map(self._ours, self.file.tags()), cleaning, self.tally, secret)
        return events(clicks, cleaning, self.tally, secret)

    def _ours(self, tags: Tags) -> Tags:
        states = [self.detectors.channels.get(name, _NOT_OURS) for name in self.file.channels]
        ours = Tags(tags.times, np.array(states, np.uint8)[tags.codes])
        return ours[ours.codes != _NOT_OURS] if _NOT_OURS in states else ours

    def _surveyed(self) -> Iterator[Tags]:
        for tags in self.file.tags():
            self._channel_counts += np.bincount(tags.codes, minlength=MOST_CHANNELS)
            if len(ours := self._ours(tags)):
                self._head += ours[np.arange(min(len(ours), _GRID_TAGS - len(self._head)))]
                self.last_time = int(ours.times[-1])
                yield ours


def _require_settings(file: TagFile, detectors: Detectors) -> None:
    party = detectors.party
    lacking = ["`window`"] * (detectors.window is None)
    lacking += [f"four `channels` under [{party}]"] * (len(detectors.channels) != 4)
    if lacking:
        raise file_error(
            file.path,
            f"these are time tags, which need an apparatus file with {' and '.join(lacking)}; give "
            "it with --apparatus, or draft one from a calibration run with `qke inspect --draft`",
        )


def _dither(head: Tags, cleaning: Cleaning) -> int:
    """The tagger's resolution, unless all detectors stay on one grid after their delays."""
    own = max(_resolution(head.times[head.codes == state]) for state in range(4))
    corrected = np.sort(head.times - np.array(cleaning.delays)[head.codes])
    return min(own, cleaning.window) if own > 1.5 * _resolution(corrected) else 1


def _resolution(times: Times) -> int:
    """The spacing of the grid that the times lie on, which need not be a whole number."""
    gaps = np.unique(np.diff(times))
    if (exact := int(np.gcd.reduce(gaps))) > 1:
        return exact
    # Rounded to whole ticks, the multiples of a spacing differ by 0 to 2, or by about the spacing.
    steps = np.diff(gaps)
    least = int(steps[steps > 2].min(initial=2**62))
    is_grid = np.count_nonzero(steps == least) + np.count_nonzero(steps == least + 1) > 8
    return least + 1 if least > 3 and is_grid else 1
