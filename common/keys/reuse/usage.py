"""What a key store remembers of recordings, so that no used or public bit becomes key. No I/O.

A recording is *spent* once a round takes its bits for key, and is then refused in any form. One
that was only *tried*, by a calibration, may be mended and come back, and its public bits are then
found again. The store holds excerpts of public bits, and only keyed fingerprints of any others.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.keys.reuse import fingerprints
from qke.common.keys.reuse.disclosures import known, load_excerpts, save_comb, spent_fingerprints
from qke.common.keys.reuse.excerpts import Comb, Match, find_stretches
from qke.common.keys.reuse.fingerprints import WINDOW_BITS, Integers, OtherBitOrder
from qke.common.keys.state import Store
from qke.common.spans import Span, Spans

# The store holds one set of 64-bit fingerprints. To note a fact about a place in a recording, it
# stores that place's fingerprint plus a small offset that stands for the fact. Stores already hold
# these offsets, so they must not change.
# Added to an anchor's fingerprint: a used stretch ends shortly before this anchor.
_AFTER_AN_END = -1
# Added to a window's fingerprint: the window is the last of a used stretch. With no offset, it is
# the first window after one.
_LAST_WINDOW = 1
# Stored by itself once any end is noted, so that a store without it can skip the search for ends.
_HAS_ENDS = 0
# Version 0.1 noted a calibration on each anchor in the first 256 steps of 256 bits: offset 1 means
# "tried", and 2 + s means "lies in step s". It kept no length, so its largest is assumed.
_TRIED = 1
_STEP_BITS = 256
_TRIED_STEPS = 256
MOST_TRIED_BITS = 220_000

# One short window in common could be chance.
_TELLING_WINDOWS = 2
# Fewer than one in a million stretches of this length have no anchor.
_ANCHORLESS_BITS = 1 << 16
# A cut may spoil the first anchor after an end.
_ANCHORS_AFTER_AN_END = 3
# The ends of a stretch are known only roughly, and so few bits are not worth a refusal.
_NEGLIGIBLE_BITS = 2048


class _String:
    """The sifted bits or a table's column, with its fingerprints. `rows` links the two."""

    def __init__(self, bits: SiftedBits, rows: Integers | None, secret: bytes) -> None:
        self.bits, self._rows = bits, rows
        self.positions, self.fingerprints = fingerprints.recording_fingerprints(bits, secret)
        positions, lookalikes = fingerprints.lookalike_fingerprints(bits, secret)
        self.all_positions = np.concatenate((self.positions, positions))
        self.all_fingerprints = np.concatenate((self.fingerprints, lookalikes))

    def anchors_after(self, position: int) -> list[int]:
        """The indexes of the next few fingerprints that do not depend on where the file starts."""
        indexes = range(int(np.searchsorted(self.positions, position)), len(self.positions))
        lasting = (
            i for i in indexes if fingerprints.is_full_anchor(self.bits, int(self.positions[i]))
        )
        return list(itertools.islice(lasting, _ANCHORS_AFTER_AN_END))

    def own_count(self, sifted_count: int) -> int:
        if self._rows is None or not sifted_count:
            return sifted_count
        return int(self._rows[sifted_count - 1]) + 1

    def own_spans(self, sifted: Spans) -> Spans:
        """A table's rows between public ones were sifted out, and never become key either."""
        return sifted if self._rows is None else sifted.around(self._rows)

    def sifted_spans(self, own: Iterable[Span]) -> list[Span]:
        return [(self.sifted_count(start), self.sifted_count(stop)) for start, stop in own]

    def sifted_count(self, own_count: int) -> int:
        return own_count if self._rows is None else int(np.searchsorted(self._rows, own_count))


class Usage:
    """The fingerprints of one party's recording, and what its store has seen of them.

    For a table, `rows` gives the row of each sifted bit. The `public` sifted bits must never become
    key: calibrations disclosed them, or they are among the first `used_bits`, which reach to the
    end of a stretch that was used. Those may have made key, so no calibration may disclose them.
    """

    def __init__(
        self,
        store: Store,
        recording: Measurements | SiftedBits,
        sifted: SiftedBits,
        rows: Integers | None,
    ) -> None:
        self._store, self._secret = store, bytes.fromhex(store.state.secret)
        self._length = sifted.length
        self._opening = sifted.read(0, min(sifted.length, fingerprints.OPENING_BITS))
        self._spent = 0
        self.is_spent = False
        self._strings = [_String(sifted, None, self._secret)]
        variants = []
        if isinstance(recording, Measurements):
            if rows is None or len(rows) != sifted.length:
                raise ValueError("a table needs the row of each sifted bit")
            # A table sifts differently against another partner, so its own column is fingerprinted
            # too.
            self._strings.append(self._string(recording.bits, rows))
            # For look-up only: with the bits of one basis inverted.
            flipped = recording.bits ^ recording.bases
            variants = [self._string(flipped, rows), self._string(flipped[rows], None)]
        self._excerpts = load_excerpts(store)
        # Each fingerprint that says "spent" of an excerpt or a tooth in these bits, and the sifted
        # bits that must be taken before it is true.
        self._spent_marks: dict[int, int] = {}
        self._in_any_form = np.concatenate([s.all_fingerprints for s in self._strings + variants])
        self._has_fed = self._shows_spent_bits(self._strings + variants)
        teeth: list[Span] = []
        stretches: list[Span] = []
        for string in [] if self._has_fed else self._strings + variants:
            for match in find_stretches(string.bits, self._excerpts):
                self._follow(string, match)
                found = teeth if isinstance(match.excerpt, Comb) else stretches
                found += string.sifted_spans(match.spans)
            stretches += string.sifted_spans(self._ends(string))
            stretches += self._tried_by_old_version(string)
        self._has_fed |= bool(store.known_fingerprints(list(self._spent_marks)))
        whole = Spans.between(0, sifted.length)
        used = Spans(stretches) & whole
        self.used_bits, self._skipped_bits = used.stop, used.stop - used.size
        self.public = Spans([*teeth, (0, used.stop)]) & whole

    def objection(self) -> str | None:
        if self._has_fed:
            return (
                "has fed this pool before, in whole or in part, perhaps under another name, in "
                "another form or as the other party's file; use a new recording"
            )
        if any(
            len(np.unique(each.fingerprints)) < len(each.fingerprints) for each in self._strings
        ):
            return (
                "holds the same stretch of bits twice, so what is public of one copy would be "
                "key in the other; use each run once, from a source that never repeats"
            )
        if self._skipped_bits > max(self._length - self.used_bits, _NEGLIGIBLE_BITS):
            return (
                "holds, behind other bits, a recording whose start an earlier try made "
                "public; use a new recording, and join none to it that has been tried"
            )
        return None

    def overlaps(self, other: "Usage") -> bool:
        """Whether two recordings share a stretch, in any form that would be known once spent."""
        theirs = np.concatenate([string.fingerprints for string in other._strings])
        return bool(np.isin(theirs, self._in_any_form).any())

    def disclose(self, spans: Spans) -> None:
        """Note, before they are sent, that these sifted bits become public."""
        combs = [Comb.of(string.bits, string.own_spans(spans)) for string in self._strings]
        with self._store.transaction():
            for comb in combs:
                if comb.data and comb not in self._excerpts:
                    save_comb(self._store, comb)
                    self._excerpts.append(comb)
        for string, comb in zip(self._strings, combs, strict=True):
            if comb.data:
                self._follow(string, Match(comb, [], dict(enumerate(comb.teeth[:, 1].tolist()))))
        self.public |= spans

    def spend(self, stop: int) -> None:
        """Note, before any of them is used, that the sifted bits up to `stop` go into key."""
        marks = [mark for mark, after in self._spent_marks.items() if self._spent <= after <= stop]
        groups = [np.array([*marks, _HAS_ENDS], np.int64)]
        for string in self._strings:
            done, count = string.own_count(self._spent), string.own_count(stop)
            public = string.own_spans(self.public)
            is_safe = _is_safe(string.positions, fingerprints.FINGERPRINT_SPAN_BITS, public)
            due = (done <= string.positions) & (string.positions < count)
            groups.append(string.fingerprints[due & is_safe])
            # What follows a used stretch, and its last bits, place its end if little is left.
            after = [index for index in string.anchors_after(count) if is_safe[index]]
            groups.append(string.fingerprints[after] + _AFTER_AN_END)
            for start, kind in ((count, 0), (count - WINDOW_BITS, _LAST_WINDOW)):
                at, found = fingerprints.window_fingerprints(
                    string.bits, start, start + 1, self._secret
                )
                groups.append(found[_is_safe(at, WINDOW_BITS, public)] + kind)
        with self._store.transaction():
            self._store.add_fingerprints(np.concatenate(groups).tolist())
        self._spent, self.is_spent = max(self._spent, stop), True

    def _follow(self, string: _String, match: Match) -> None:
        mark = spent_fingerprints(self._store, [match.excerpt])
        ends = match.teeth or {0: 0}
        for each, end in zip((mark + list(ends)).tolist(), ends.values(), strict=True):
            self._spent_marks[each] = string.sifted_count(end)

    def _string(self, bits: BitArray, rows: Integers | None) -> _String:
        return _String(SiftedBits.of(Bits.pack(bits)), rows, self._secret)

    def _shows_spent_bits(self, strings: list[_String]) -> bool:
        # Earlier versions marked the public opening in short windows, which the other party's
        # noisy copy shares too.
        alike = [
            fingerprints.opening_fingerprints(form, self._secret)
            for form in (self._opening, ~self._opening)
        ]
        return (
            any(known(self._store, string.all_fingerprints).any() for string in strings)
            or int(known(self._store, np.concatenate(alike)).sum()) >= _TELLING_WINDOWS
        )

    def _ends(self, string: _String) -> Iterator[Span]:
        """The last bits of used stretches, where they are too few to hold an anchor or a word."""
        if not self._store.known_fingerprints([_HAS_ENDS]):
            return
        after = string.all_positions[known(self._store, string.all_fingerprints + _AFTER_AN_END)]
        searched = 0
        # An end lies before an anchor that says so, or else near the start of the file.
        for limit in sorted({_ANCHORLESS_BITS, *(after[after >= _ANCHORLESS_BITS] + 1).tolist()}):
            first, searched = max(searched, limit - _ANCHORLESS_BITS), limit
            for form, unit in ((string.bits, 1), (OtherBitOrder(string.bits), 8)):
                positions, found = fingerprints.window_fingerprints(
                    form, first, limit, self._secret
                )
                following = positions[known(self._store, found)]
                last = positions[known(self._store, found + _LAST_WINDOW)]
                for end in np.append(following, last + WINDOW_BITS).tolist():
                    yield max(0, end - _NEGLIGIBLE_BITS), end + -end % unit

    def _tried_by_old_version(self, string: _String) -> Iterator[Span]:
        """In sifted bits."""
        tried = np.flatnonzero(known(self._store, string.all_fingerprints + _TRIED))
        for index in tried:
            steps = known(self._store, string.all_fingerprints[index] + 2 + np.arange(_TRIED_STEPS))
            origin = int(string.all_positions[index]) - _STEP_BITS * int(steps.argmax())
            # What a cut took from a table's start is not counted, as its sifting is unknown.
            start = string.sifted_count(origin)
            yield max(0, start - _STEP_BITS), start + MOST_TRIED_BITS


def _is_safe(starts: Integers, width: int, public: Spans) -> NDArray[np.bool_]:
    """The fingerprint of a window that is partly public would give the rest of it away."""
    first, last = (
        np.searchsorted(public.edges, at, "right") for at in (starts, starts + width - 1)
    )
    return np.equal(first, last)
