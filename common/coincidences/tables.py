"""An apparatus file's corrections for a table, whose index stands for the time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qke.common.coincidences.cleaning import Cleaning, Tally, events, true_clicks
from qke.common.coincidences.landmarks import Landmarks
from qke.common.errors import InputError
from qke.common.files.apparatus import Detectors
from qke.common.files.recordings.measurements import Measurements
from qke.common.files.tags.tag_file import LARGEST_TIME, Tags, Times

_AT_ONCE = 1 << 20


def has_veto(detectors: Detectors) -> bool:
    """The veto is stated for both parties, but an Alice who only sends has no dead time."""
    return max(detectors.dead_times) > 0 or (detectors.veto > 0 and detectors.party == "bob")


def corrected(table: Measurements, detectors: Detectors, secret: bytes) -> Measurements:
    """Without the rows that are echoes, vetoed or thinned, and with bits that match Alice's."""
    if has_veto(detectors) or detectors.is_thinned:
        table = table.keeping(_surviving_rows(table, detectors, secret))
    if not detectors.flipped_bases:
        return table
    return replace(table, bits=detectors.correlated(2 * table.bases + table.bits) & np.uint8(1))


def clicks_of(table: Measurements, detectors: Detectors) -> tuple[Landmarks, bytes]:
    """By which a store knows the rows again, and all that decides which of them are thinned out."""
    landmarks, identity = Landmarks(), b""
    for _ in landmarks.passing(_as_tags(table, np.arange(len(table)))):
        pass
    if detectors.is_thinned:
        extent = np.append(_times(table)[[0, -1]], len(table))
        identity = _cleaning(detectors).identity() + extent.astype("<i8").tobytes()
    return landmarks, identity


def _surviving_rows(table: Measurements, detectors: Detectors, secret: bytes) -> Times:
    if has_veto(detectors) and table.index is None and table.times is None:
        raise InputError("a dead time or a veto needs each row's time; give the table an index")
    times, cleaning, tally = _times(table), _cleaning(detectors), Tally()
    if times[-1] >= LARGEST_TIME or len(times) != len(table) or (np.diff(times) <= 0).any():
        raise InputError("a veto or thinning needs an index that rises, and stays below 2^61")
    clicks = true_clicks(_as_tags(table, times), cleaning, tally)
    kept = events(clicks, cleaning, tally, secret + detectors.party.encode())
    rows = np.searchsorted(times, np.concatenate([each.times for each in kept]))
    if not len(rows):
        raise InputError(
            "the veto leaves no row; give `veto` and `dead_time` in units of the index"
        )
    return rows


def _cleaning(detectors: Detectors) -> Cleaning:
    veto = detectors.veto * has_veto(detectors)
    return Cleaning.of(replace(detectors, delays=(0,) * 4, window=None, veto=veto))


def _times(table: Measurements) -> Times:
    known = (each for each in (table.times, table.index) if each is not None)
    return next(known, np.arange(len(table)))


def _as_tags(table: Measurements, times: Times) -> Iterator[Tags]:
    for start in range(0, len(table), _AT_ONCE):
        rows = slice(start, start + _AT_ONCE)
        yield Tags(times[rows], 2 * table.bases[rows] + table.bits[rows])
