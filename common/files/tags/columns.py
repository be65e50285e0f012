"""Which of a file's columns hold the time and the channel."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qke.common.files.recordings.column_names import QUBIT_ROLES, usual_role

MOST_CHANNELS = 64
_UNIT = "(?:in)?(?:[pnµuμm]?s|sec|seconds|ticks?|bins?)?"
_TIME = re.compile(
    f"(?:arrival|abs|absolute)?(?:t|ts|(?:time|timestamp|timetag|tag|tick)s?){_UNIT}"
)
_CHANNEL = re.compile("(?:ch|chan|channel|input)s?(?:id|no|nr|num|number|index)?")
_DETECTOR = re.compile("det(?:ector)?(?:id|no|nr|num|number)?|state")

# The positions of the time and of the channel.
Columns = tuple[int, int]


def named_columns(names: Sequence[str], expects_tags: bool) -> Columns | None:
    """A table of qubits may have a time and a detector too, so those need the user's word."""
    words = [re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.lower()) for name in names]
    times = [at for at, word in enumerate(words) if _TIME.fullmatch(word)]
    channels = [at for at, word in enumerate(words) if _CHANNEL.fullmatch(word)]
    if expects_tags and not channels:
        channels = [at for at, word in enumerate(words) if _DETECTOR.fullmatch(word)]
    others = (name for at, name in enumerate(names) if at not in channels)
    if len(times) != 1 or len(channels) != 1 or set(map(usual_role, others)) & set(QUBIT_ROLES):
        return None
    return times[0], channels[0]


def evident_columns(rows: NDArray[np.float64]) -> Columns | None:
    """Of two columns without names, one keeps rising and the other repeats a few values."""
    if rows.shape[1] != 2 or len(rows) < 16:
        return None
    apart = len(rows) // 8
    for time, channel in ((0, 1), (1, 0)):
        is_rising = np.mean(rows[apart:, time] > rows[:-apart, time]) > 0.9
        if is_rising and 2 < len(np.unique(rows[:, channel])) <= min(MOST_CHANNELS, len(rows) / 2):
            return time, channel
    return None
