"""What a key store remembers of raw clicks whose times were announced. No I/O.

Times that are announced twice, under other delays or other thinning, tell each click's detector
by how they differ. So a recording may come back just as it was, and otherwise only those of its
clicks are used that come after all that were announced.
"""

import numpy as np

from qke.common.coincidences.landmarks import Landmarks
from qke.common.files.tags.tag_file import LARGEST_TIME
from qke.common.keys.reuse.disclosures import known
from qke.common.keys.reuse.fingerprints import encrypt
from qke.common.keys.state import Store

# A copy that is cut just before the last announced click shows one of these all the same.
_LANDMARKS_BEYOND = 3
ANNOUNCED = (
    "was announced before, with other settings or as another file, and the two announcements "
    "together would tell its bits; use a new recording"
)


class Announcements:
    """`identity` stands for all that decides what is announced, and times may be off by `slack`."""

    def __init__(self, store: Store, landmarks: Landmarks, identity: bytes, slack: int = 0) -> None:
        secret, patterns = bytes.fromhex(store.state.secret), landmarks.patterns
        self._store, self._times, self._slack = store, landmarks.times, slack
        self._seen = encrypt(patterns, secret, b"qke landmarks")
        self._seen_alike = encrypt(patterns, secret, b"qke landmarks under " + identity)
        clashes = np.flatnonzero(known(store, self._seen) & ~known(store, self._seen_alike))
        self._noted = int(clashes[-1]) + 1 if len(clashes) else 0
        # Only clicks after this time may be announced.
        self.start = -LARGEST_TIME
        if self._noted:
            self.start = int(np.append(self._times, LARGEST_TIME)[self._noted]) + slack

    def note(self, time: int) -> None:
        """Before anything is sent that tells of the clicks up to this time."""
        stop = int(np.searchsorted(self._times, time + self._slack)) + _LANDMARKS_BEYOND
        if time > self.start and len(seen := self._seen[self._noted : stop]):
            with self._store.transaction():
                self._store.add_fingerprints(
                    [*seen.tolist(), *self._seen_alike[self._noted : stop].tolist()]
                )
            self._noted += len(seen)
