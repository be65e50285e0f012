"""What a key store remembers of recordings, so that no bit feeds its pools twice. No I/O.

A recording is *spent* once a round takes its bits for key, and is then refused in any form. One
that was only *tried*, by a calibration, may be mended and come back. Its start is public, though,
so it may not come back behind other bits.
"""

import numpy as np

from qke.common.bits import Bits
from qke.common.files.recordings import fingerprints
from qke.common.files.recordings.fingerprints import Integers
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.keys.state import Store

# Stored fingerprints depend on these constants. A fingerprint is random, so adding a number to it
# gives another that is as good: plus 1 it says "tried", and plus 2 + s, "tried in step s of the
# recording".
_STEP_BITS = 256
_TRIED_STEPS = 256
# One short window in common could be chance.
_TELLING_WINDOWS = 2


class Usage:
    """The fingerprints of one party's recording, and what its store has seen of them."""

    def __init__(
        self, store: Store, recording: Measurements | SiftedBits, sifted: SiftedBits
    ) -> None:
        self.is_spent = False
        self._store, self._secret = store, bytes.fromhex(store.state.secret)
        self._opening = sifted.read(0, min(sifted.length, fingerprints.OPENING_BITS))
        self._public_bits = 0
        # A table sifts differently against another partner, so its own column is fingerprinted too.
        self._strings = [sifted]
        if isinstance(recording, Measurements):
            self._strings.append(SiftedBits.of(Bits.pack(recording.bits)))
        found = [
            fingerprints.recording_fingerprints(string, self._secret) for string in self._strings
        ]
        self._fingerprints = np.concatenate([each for _, each in found])
        self._steps = np.concatenate([positions // _STEP_BITS for positions, _ in found])
        # In sifted bits, onto which a table's rows map roughly.
        self._places = np.concatenate(
            [
                positions * (sifted.length / string.length)
                for (positions, _), string in zip(found, self._strings, strict=True)
            ]
        )
        self._unstored = np.ones(len(self._fingerprints), np.bool_)
        self._lookalikes = np.concatenate(
            [fingerprints.lookalike_fingerprints(string, self._secret) for string in self._strings]
        )
        self._tried = self._known(self._fingerprints + 1)
        self.was_tried = bool(self._tried.any() or self._known(self._lookalikes + 1).any())

    def objection(self) -> str | None:
        # The other party's copy differs in a few bits of each hundred, which spoils a long
        # fingerprint.
        alike = [
            fingerprints.opening_fingerprints(form, self._secret)
            for form in (self._opening, ~self._opening)
        ]
        if (
            self._known(np.concatenate((self._fingerprints, self._lookalikes))).any()
            or self._known(np.concatenate(alike)).sum() >= _TELLING_WINDOWS
        ):
            return (
                "has fed this pool before, in whole or in part, perhaps under another name, in "
                "another form or as the other party's file; use a new recording"
            )
        for fingerprint, step in zip(
            self._fingerprints[self._tried], self._steps[self._tried], strict=True
        ):
            if not self._known(fingerprint + 2 + np.arange(max(0, step - 1), _TRIED_STEPS)).any():
                return (
                    "holds, behind other bits, a recording whose start an earlier try made "
                    "public; use a new recording, and join none to it that has been tried"
                )
        return None

    def disclose(self, count: int) -> None:
        """Note that a calibration makes the first `count` sifted bits public."""
        self._public_bits = count
        early = self._steps < _TRIED_STEPS
        self._add(self._fingerprints[early] + 1, self._fingerprints[early] + 2 + self._steps[early])

    def spend(self, stop: int) -> None:
        """Note, before any of them is used, that the sifted bits up to `stop` go into key."""
        due = self._unstored & (self._places < stop)
        public = Bits() if self.is_spent else self._opening[: self._public_bits]
        self._add(self._fingerprints[due], fingerprints.opening_fingerprints(public, self._secret))
        self._unstored &= ~due
        self.is_spent = True

    def _add(self, *groups: Integers) -> None:
        with self._store.transaction():
            self._store.add_fingerprints(np.concatenate(groups).tolist())

    def _known(self, wanted: Integers) -> np.typing.NDArray[np.bool_]:
        return np.isin(wanted, list(self._store.known_fingerprints(wanted.tolist())))
