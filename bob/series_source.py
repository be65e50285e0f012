"""Bob's end of a series of recordings: he lists his files, and follows Alice. No I/O."""

import math

from qke.bob import alignment
from qke.bob.recorded_source import RecordedSource
from qke.bob.sources import Offer, Source
from qke.bob.time_tags import BobTags
from qke.common.coincidences.recording import TagRecording
from qke.common.errors import PeerError
from qke.common.files.folder import File
from qke.common.limits import MAX_FILES
from qke.common.protocol import series
from qke.common.protocol.messages import FileDone, Files, Join, NextFile, Recording
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sealed_talk import SealedTalk, check_told, tell
from qke.common.protocol.series import Series
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Raw, Terms
from qke.common.protocol.world import World
from qke.common.settings import Rules


class SeriesSource(Source):
    uses_channel = False

    def __init__(self, rules: Rules, data: Series) -> None:
        self.has_end = data.folder is None
        self._rules, self._series = rules, data
        self._files = {"": data.file} if data.file else {}  # by their versions
        self._set_aside: set[str] = set()
        self.connected()

    def connected(self) -> None:
        # No tags will cover an earlier connection's alignments.
        self._pieces: dict[int, RecordingReader] = {}  # by the round that aligned each
        self._tags: BobTags | None = None
        self._current: RecordedSource | None = None
        self._listed: Files | None = None
        self._polled = -math.inf

    @property
    def knows_bases(self) -> bool:
        return self._joined.knows_bases

    def advance(self, world: World, connection: bytes, is_idle: bool) -> None:
        if not self._series.folder or world.clock() - self._polled < series.POLL_SECONDS:
            return
        self._polled = world.clock()
        self._files = {file.version: file for file in self._series.folder.finished(self._polled)}
        files = sorted(self._files.values(), key=lambda file: file.version in self._set_aside)
        del files[MAX_FILES:]
        listed = Files(runs=[f.run for f in files], versions=[f.version for f in files])
        if listed != self._listed:
            tell(world, connection, listed)
            self._listed = listed

    def hear(self, world: World, connection: bytes, message: Files | FileDone) -> None:
        check_told(world, connection, message)
        if isinstance(message, FileDone) and (file := self._files.get(message.file)):
            self._series.note(world, file, message.partner, message.reason)
            self._set_aside.add(file.version)
            self._polled = -math.inf

    def align(self, round: Round, offer: Offer) -> Steps[None]:
        self._current = None
        if isinstance(offer, Recording):
            ours = "time tags" if self.has_end else "a folder"
            raise Aborted("refused", f"only Bob has {ours}; give both the same kind of --raw")
        talk = SealedTalk(round)
        talk.check(offer)
        round.report.in_series = "join" if isinstance(offer, Join) else "piece"
        steps = self._join(talk, offer) if isinstance(offer, Join) else self._next(talk, offer)
        yield from series.refusing_bad_files(steps)

    def calibrated(self, result: RoundResult) -> None:
        self._joined.calibrated(result)

    def take(self, round: Round, raw: Raw, terms: Terms) -> Steps[Sifted]:
        return series.refusing_bad_files(self._joined.take(round, raw, terms))

    _sift = take

    @property
    def _joined(self) -> RecordedSource:
        if not self._current:
            raise PeerError("a proposal before the recordings were aligned")
        return self._current

    def _next(self, talk: SealedTalk, offer: NextFile) -> Steps[None]:
        round = talk.round
        self._pieces = {key: each for key, each in self._pieces.items() if key in offer.waiting}
        if not offer.waiting:
            round.forget_earlier_alignments()
        if not (file := self._files.get(offer.file)):
            cause = "Bob's file has changed, or is gone"
            if self.has_end or not offer.file:
                cause = "only one party has a folder; give both the same kind of --raw"
            raise Aborted("refused", cause)
        reader = yield from self._read(talk, file, offer.is_new)
        yield from alignment.align(round, (yield from round.expect(Recording)), reader, self._rules)
        series.require_new(reader, self._pieces.values())
        yield from talk.settle()
        self._pieces[round.number] = reader

    def _read(self, talk: SealedTalk, file: File, is_new: bool) -> Steps[RecordingReader]:
        if is_new:
            self._tags, opened = None, self._series.open(file.path)
            alices = yield from series.compare_kinds(talk, opened)
            if not isinstance(opened, TagRecording):
                return opened
            self._tags = BobTags(opened, talk.round.store, alices)
        if not (self._tags and self._tags.has_more):
            raise PeerError("a next part of a file that has none")
        return (yield from self._tags.next_part(talk))

    def _join(self, talk: SealedTalk, offer: Join) -> Steps[None]:
        if len(self._pieces.keys() & offer.pieces) != len(offer.pieces):
            raise PeerError("a join of recordings that were not aligned")
        probed = [key for key in offer.pieces if key in offer.probed]
        objections = yield from series.probe(talk, [self._pieces[key] for key in probed])
        yield from talk.settle()
        bad = {key for key, objection in zip(probed, objections, strict=True) if objection}
        if good := [self._pieces[key] for key in offer.pieces if key not in bad]:
            self._current = RecordedSource(self._rules, series.as_one(talk.round, good))
