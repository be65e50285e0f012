"""Which pair of files comes next from the two parties' folders, and what became of each. No I/O."""

import math
from collections import Counter
from dataclasses import dataclass

from qke.common.files.folder import File
from qke.common.protocol.messages import FileDone, Files
from qke.common.protocol.sealed_talk import tell
from qke.common.protocol.series import POLL_SECONDS, Series
from qke.common.protocol.world import Done, Notice, World

# A file is set aside after so long without a partner, though it is taken if one still comes.
LONELY_SECONDS = 10.0
# A file that keeps breaking the connection must not hold up the others.
_MOST_TRIES = 3


@dataclass(eq=False)
class Taken:
    """One of Alice's files, with the version of its partner."""

    file: File
    partner: str
    has_made_key: bool = False
    failure: Done | None = None

    def ending(self) -> Done:
        failure = self.failure or Done()
        return Done(None, failure.detail) if self.has_made_key else failure


class FileQueue:
    def __init__(self, series: Series) -> None:
        self._series = series
        self._ours = [series.file] if series.file else []
        self._bobs: dict[str, str] | None = {"": ""} if series.file else None  # runs by version
        self.taken: dict[File, Taken] = {}
        self._has_made_key: set[File] = set()
        self._settled: set[tuple[str, str]] = set()
        self._broken = Counter[File]()
        self._lonely_since: dict[str, float] = {}
        self._told: set[str] = set()
        self._polled, self._unheard_since = -math.inf, math.inf

    def connected(self, was_reading: Taken | None) -> None:
        """The files that were under way start again, and the store keeps their used bits out."""
        self._has_made_key |= {file for file, taken in self.taken.items() if taken.has_made_key}
        self._broken.update([was_reading.file] if was_reading else [])
        self.taken, self._told = {}, set()
        self._bobs = None if self._series.folder else self._bobs

    def hear(self, files: Files) -> None:
        if self._series.folder:
            self._bobs = dict(zip(files.versions, files.runs, strict=False))
            self._polled = -math.inf

    def next_pair(self) -> tuple[File, str] | None:
        busy, partners = {taken.partner for taken in self.taken.values()}, self._partners()
        return next(
            (
                (file, partner)
                for file in self._ours
                for partner in partners.get(file.run, ())
                if (file.version, partner) not in self._settled
                and not (file in self.taken or partner in busy)
            ),
            None,
        )

    def is_there(self, taken: Taken) -> bool:
        return taken.file in self._ours and taken.partner in (self._bobs or ())

    def take(self) -> Taken:
        pair = self.next_pair()
        assert pair
        file, partner = pair
        taken = self.taken[file] = Taken(file, partner, file in self._has_made_key)
        if self._series.folder and self._broken[file] >= _MOST_TRIES:
            taken.failure = Done("refused", "the connection broke each time that it was read")
        return taken

    def settle(self, world: World, connection: bytes, taken: Taken) -> None:
        file = taken.file
        del self.taken[file]
        self._has_made_key.discard(file)
        if self.is_there(taken):
            self._settled.add((file.version, taken.partner))
        if self._series.folder:
            reason = None if taken.has_made_key else taken.ending().detail or "no key was left"
            self._series.note(world, file, taken.partner, reason)
            tell(
                world, connection, FileDone(file=taken.partner, partner=file.version, reason=reason)
            )
            self._told.add(taken.partner)
            self._polled = -math.inf

    def poll(self, world: World, connection: bytes) -> None:
        folder, now = self._series.folder, world.clock()
        if not folder or now - self._polled < POLL_SECONDS:
            return
        self._polled, self._ours = now, folder.finished(now)
        if self._bobs is None:
            self._unheard_since = min(self._unheard_since, now)
            if now - self._unheard_since >= LONELY_SECONDS:
                world.emit(
                    Notice("Bob lists no folder; give both parties one with --raw", "folder")
                )
            return
        self._unheard_since = math.inf
        # A crash may have kept Bob from hearing that his file was used.
        for version in (self._bobs.keys() & folder.used_partners) - self._told:
            tell(world, connection, FileDone(file=version, partner=None, reason=None))
            self._told.add(version)
        runs, partners = {file.run for file in self._ours}, self._partners()
        hers = {file.version: file for file in self._ours if file.run not in partners}
        his = {each for run in partners.keys() - runs for each in partners[run]}
        self._lonely_since = {key: self._lonely_since.get(key, now) for key in hers.keys() | his}
        for version, since in self._lonely_since.items():
            if now - since >= LONELY_SECONDS:
                self._lonely_since[version] = math.inf
                other = "Bob" if version in hers else "Alice"
                reason = f"unmatched, as {other} has no file of that name; it is taken if one comes"
                if version in hers:
                    self._series.note(world, hers[version], None, reason)
                else:
                    tell(world, connection, FileDone(file=version, partner=None, reason=reason))

    def _partners(self) -> dict[str, list[str]]:
        """Bob's versions for each run."""
        used = self._series.folder.used_partners if self._series.folder else ()
        partners: dict[str, list[str]] = {}
        for version, run in (self._bobs or {}).items():
            if version not in used:
                partners.setdefault(run, []).append(version)
        return partners
