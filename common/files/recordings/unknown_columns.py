"""Columns whose names tell nothing, and whose values may yet matter to the key's secrecy.

Ignoring intensities, double clicks or marks on public rows would give key that is not secret. All
three are a few values that change from row to row, so the user is asked about any such column.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qke.common.files.recordings.rows import trimmed
from qke.common.files.recordings.spellings import HARMLESS_NAMES, INTENSITY_HINTS, LOST
from qke.common.files.recordings.value_parsing import parse_number, spelling
from qke.common.files.recordings.word_columns import MOST_INTENSITIES
from qke.common.files.text import quoted

# A column that numbers runs or settings changes its value only now and then.
_MOST_CHANGES_A_VALUE = 2
_MOST_SPELLINGS = 8 * MOST_INTENSITIES
# Times that are not whole numbers are scaled so that their usual gap is this.
_TICKS_A_GAP = 1e6


class UnknownColumn:
    """Follows a column through the whole file, for as long as its values leave it in doubt."""

    def __init__(self, name: str, may_be_intensity: bool) -> None:
        words = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)).lower()
        self._name, self._may_be_intensity = name, may_be_intensity
        self._is_hinted = may_be_intensity and bool(re.search(INTENSITY_HINTS, words))
        self._is_in_doubt = self._is_hinted or not re.search(HARMLESS_NAMES, words)
        self._of_kept: set[str] = set()
        self._of_dropped: set[str] = set()
        self._changes = 0
        # One that only repeats the bit and the basis, such as a detector's number, adds nothing.
        self._by_state: dict[int, str] = {}
        self._follows_state = True
        self._times: list[NDArray[np.int64 | np.float64]] | None = []

    def add(
        self, cells: pa.Array, kept: NDArray[np.bool_], states: NDArray[np.integer], is_timed: bool
    ) -> None:
        """`states` has a number for each kept row's bit and basis. `is_timed`: by an index."""
        self._times = None if is_timed else self._with_times(cells, kept)
        if not self._is_in_doubt or len(self._of_kept) > MOST_INTENSITIES:
            return
        encoded = cells.dictionary_encode()
        codes = np.asarray(encoded.indices)
        # A few values may each be written in several ways, but not in this many.
        words = [spelling(cell) for cell in encoded.dictionary[:_MOST_SPELLINGS].to_pylist()]
        codes = np.minimum(codes, _MOST_SPELLINGS - 1)
        pairs = np.flatnonzero(np.bincount(_MOST_SPELLINGS * states + codes[kept])).tolist()
        for state, code in (divmod(pair, _MOST_SPELLINGS) for pair in pairs):
            self._of_kept.add(words[code])
            self._follows_state &= self._by_state.setdefault(state, words[code]) == words[code]
        self._of_dropped.update(words[code] for code in np.flatnonzero(np.bincount(codes[~kept])))
        self._changes += int(np.count_nonzero(np.diff(codes[kept])))

    def question(self) -> str | None:
        kept, reasons = self._of_kept, self._of_dropped - self._of_kept - LOST - {""}
        varies = self._changes > _MOST_CHANGES_A_VALUE * (len(kept) - 1) > 0
        is_few = len(kept) <= MOST_INTENSITIES and not self._follows_state
        is_faint = all(0 < (parse_number(word) or 0) < 1 for word in kept)
        if (self._is_hinted and (len(kept) > 1 or is_faint)) or (varies and is_few):
            shown = kept
        elif len(kept) == 1 and reasons:
            # It may say why rows were dropped, and a double click must not be.
            shown = kept | reasons
        else:
            return None
        values = ", ".join(quoted(word, 12) for word in sorted(shown)[:4])
        kinds = {"double": "double clicks", "disclosed": "rows that were made public"}
        if self._may_be_intensity:
            kinds = {"intensity": "the pulses' intensities"} | kinds
        return (
            f"does {quoted(self._name, 60)}, with the values {values}{', …' * (len(shown) > 4)}, "
            f"mark {', or '.join(kinds.values())}? Key would not be secret if those were "
            f"ignored; say so with --columns {'=NAME, '.join(kinds)}=NAME, or else ignore=NAME"
        )

    def times(self) -> NDArray[np.int64] | None:
        """Of the kept rows, if the column climbs as a clock does and is no mere count of rows."""
        if not self._times:
            return None
        values = np.concatenate(self._times)
        gaps = np.diff(values)
        if not len(gaps) or not (gaps > 0).all() or gaps.min() == gaps.max():
            return None
        if values.dtype == np.int64:
            return values.astype(np.int64, copy=False)
        ticks = np.clip(np.rint(gaps * (_TICKS_A_GAP / np.median(gaps))), 1, 2**62 // len(values))
        return np.append(0, ticks.astype(np.int64).cumsum())

    def _with_times(
        self, cells: pa.Array, kept: NDArray[np.bool_]
    ) -> list[NDArray[np.int64 | np.float64]] | None:
        if self._times is None:
            return None
        cells = trimmed(cells.filter(kept))
        try:
            kind = pa.int64() if pc.all(pc.ascii_is_decimal(cells), min_count=0).as_py() else None
            values = np.asarray(cells.cast(kind or pa.float64()))
        except pa.ArrowInvalid:
            return None
        is_clock = (values[1:] > values[:-1]).all() and np.isfinite(values).all()
        return [*self._times, values] if is_clock else None
