"""A series of recordings as the source: Alice picks the files, and when to join them. No I/O."""

from dataclasses import dataclass, replace

from qke.alice import alignment
from qke.alice.planning.file_queue import FileQueue, Taken
from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.recorded_source import RecordedSource
from qke.alice.planning.sizing import Draft, Forecast, Prospect, Sizing
from qke.alice.planning.source import Source
from qke.alice.time_tags import AliceTags
from qke.common.coincidences.recording import TagRecording
from qke.common.limits import MAX_PIECES, MAX_TRANSCRIPT_BYTES
from qke.common.protocol import series
from qke.common.protocol.joined_reader import can_join
from qke.common.protocol.messages import FileDone, Files, Join, NextFile
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.result import INTERRUPTIONS, RoundResult
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sealed_talk import SealedTalk, check_told
from qke.common.protocol.series import Series
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Raw, Stretch, Terms
from qke.common.protocol.world import Done, Notice, World
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules

# Sifted bits. Longer rounds give little more key a bit, so a piece of this length waits for none.
_AMPLE_BITS = 1 << 20
# Pieces that were too short are tried again once they have grown by this share and these bits.
_GROWTH, _LEAST_GROWTH = 0.15, 2000
_MOST_TRANSCRIPT_BYTES = MAX_TRANSCRIPT_BYTES // 4


@dataclass
class _Piece:
    reader: RecordingReader
    taken: Taken
    transcript_bytes: int
    is_probed: bool = False
    has_been_tried: bool = False  # in a join that was too short

    @property
    def bits(self) -> int:
        return (self.reader.aligned.usable - self.reader.aligned.public).size


class SeriesSource(Source):
    longest_pause, uses_channel = 0.0, False

    def __init__(self, rules: AliceRules, data: Series) -> None:
        super().__init__(rules)
        self.has_end = data.folder is None
        self._series, self._queue = data, FileQueue(data)
        self._reading: Taken | None = None  # the file that has more to align
        self.connected()

    def connected(self) -> None:
        # No tags will cover an earlier connection's alignments.
        self._queue.connected(self._reading)
        self._pieces: dict[int, _Piece] = {}  # by the round that aligned each
        self._joined: list[int] = []  # the pieces behind `_current`, or on their way there
        self._current: RecordedSource | None = None
        self._reading = None
        self._tags: AliceTags | None = None
        self.wants_alignment = False

    def hear(self, world: World, connection: bytes, message: Files | FileDone) -> None:
        check_told(world, connection, message)
        if isinstance(message, Files):
            self._queue.hear(message)

    def advance(self, world: World, connection: bytes, is_idle: bool) -> None:
        self._queue.poll(world, connection)
        if not is_idle or self.done or (self._current and not self._current.done):
            return
        if self._current:
            self._finish(world, self._current)
        for key, piece in list(self._pieces.items()):
            # A file that has grown comes again, whole.
            if not self._queue.is_there(piece.taken):
                del self._pieces[key]
                piece.taken.failure = Done("refused", "it changed or went while it waited")
        in_use = [self._reading, *(piece.taken for piece in self._pieces.values())]
        for taken in [each for each in self._queue.taken.values() if each not in in_use]:
            self._queue.settle(world, connection, taken)
            if self.has_end:
                self.done = taken.ending()
        self.wants_alignment = bool(self._can_read() or self._ready())

    def align(self, round: Round) -> Steps[None]:
        self.wants_alignment, talk = False, SealedTalk(round)
        self._joined = self._ready()
        round.report.in_series = "join" if self._joined else "piece"
        return series.refusing_bad_files(self._join(talk) if self._joined else self._next(talk))

    def ended(self, result: RoundResult) -> None:
        super().ended(result)
        if self._current and not result.is_alignment:
            self._current.ended(result)
        if result.reason in INTERRUPTIONS:
            return
        files = [self._pieces[key].taken for key in self._joined]
        for taken in files or filter(None, [self._reading]):
            taken.has_made_key |= result.outcome == "committed"
            if result.reason:
                taken.failure = Done(result.reason, result.detail)
        if result.is_alignment and not self._joined and not (self._tags and self._tags.has_more):
            self._reading = None
        if result.is_alignment and not self._current:
            self._drop(self._joined)

    # While pieces are giving key, all else is as for one recording.

    @property
    def is_calibrated(self) -> bool:
        return bool(self._current and not self._current.done and self._current.is_calibrated)

    def propose_calibration(self, sizing: Sizing, randomness: Randomness) -> Stretch | None:
        if not self._current or self._current.done:
            return None
        return self._current.propose_calibration(sizing, randomness)

    def observe(self, result: RoundResult) -> None:
        if self._current:
            self._current.observe(result)

    def calibrated(self, result: RoundResult) -> None:
        self._source.calibrated(result)

    def objection(self) -> Aborted | None:
        return self._source.objection()

    def forecast(self) -> Forecast:
        return replace(self._source.forecast(), is_last_chance=not self._can_grow())

    def errors_for(self, raw: Raw) -> ErrorHistory:
        return self._source.errors_for(raw)

    def round_sizes(self, wanted: int) -> list[int]:
        return self._source.round_sizes(wanted)

    def pass_over(self) -> bool:
        return self._source.pass_over()

    def prospects(self, wanted: int) -> list[Prospect]:
        is_last_chance = not self._can_grow()
        return [
            replace(each, forecast=replace(each.forecast, is_last_chance=is_last_chance))
            for each in self._source.prospects(wanted)
        ]

    def propose(self, draft: Draft, randomness: Randomness) -> Stretch:
        return self._source.propose(draft, randomness)

    def obstacle(self, sizing: Sizing, kappa: int) -> Aborted:
        return self._source.obstacle(sizing, kappa)

    def take(self, round: Round, raw: Raw, terms: Terms) -> Steps[Sifted]:
        return series.refusing_bad_files(self._source.take(round, raw, terms))

    _sift = take

    @property
    def _source(self) -> RecordedSource:
        assert self._current
        return self._current

    def _can_read(self) -> bool:
        return bool(self._reading or self._queue.next_pair())

    def _can_grow(self) -> bool:
        return not (self._is_crowded() or (self.has_end and not self._reading))

    def _is_crowded(self) -> bool:
        size = sum(piece.transcript_bytes for piece in self._pieces.values())
        return size > _MOST_TRANSCRIPT_BYTES or len(self._pieces) >= MAX_PIECES

    def _ready(self) -> list[int]:
        """The pieces to make key from now, if any."""
        is_pressed = self._is_crowded() or not self._can_read()
        for newest, piece in reversed(self._pieces.items()):
            if piece.bits >= _AMPLE_BITS:
                return [newest]
            alike = {k: p for k, p in self._pieces.items() if can_join(p.reader, piece.reader)}
            total = sum(each.bits for each in alike.values())
            tried = sum(each.bits for each in alike.values() if each.has_been_tried)
            has_grown = total - tried >= max(_GROWTH * tried, _LEAST_GROWTH)
            is_last_chance = self.has_end or self._is_crowded()
            if (is_pressed or total >= _AMPLE_BITS) and (has_grown or is_last_chance):
                return list(alike)
        return []

    def _next(self, talk: SealedTalk) -> Steps[None]:
        round, is_new = talk.round, self._reading is None
        if is_new:
            self._reading, self._tags = self._queue.take(), None
        taken = self._reading
        assert taken
        if not self._pieces:
            round.forget_earlier_alignments()
        waiting = list(self._pieces)
        talk.send(NextFile(round=round.number, file=taken.partner, is_new=is_new, waiting=waiting))
        reader = yield from self._read(talk, taken, is_new)
        yield from alignment.align(round, reader, self.rules)
        series.require_new(reader, (piece.reader for piece in self._pieces.values()))
        yield from talk.settle()
        self._pieces[round.number] = _Piece(reader, taken, sum(map(len, round.own_frames)))

    def _read(self, talk: SealedTalk, taken: Taken, is_new: bool) -> Steps[RecordingReader]:
        if is_new:
            if taken.failure:
                raise Aborted("refused", taken.failure.detail)
            opened = self._series.open(taken.file.path)
            bobs = yield from series.compare_kinds(talk, opened)
            if not isinstance(opened, TagRecording):
                return opened
            self._tags = AliceTags(opened, talk.round.store, bobs)
        assert self._tags
        return (yield from self._tags.next_part(talk))

    def _join(self, talk: SealedTalk) -> Steps[None]:
        pieces = {key: self._pieces[key] for key in self._joined}
        probed = [key for key, piece in pieces.items() if len(pieces) > 1 and not piece.is_probed]
        talk.send(Join(round=talk.round.number, pieces=list(pieces), probed=probed))
        objections = yield from series.probe(talk, [pieces[key].reader for key in probed])
        yield from talk.settle()
        for key, objection in zip(probed, objections, strict=True):
            pieces[key].is_probed = True
            if objection:
                pieces.pop(key).taken.failure = Done("too_many_errors", objection)
                self._drop([key])
        if pieces:
            reader = series.as_one(talk.round, [piece.reader for piece in pieces.values()])
            self._current = RecordedSource(self.rules, reader)

    def _finish(self, world: World, source: RecordedSource) -> None:
        done = source.done or Done()
        pieces = [self._pieces[key] for key in self._joined]
        is_too_short = done.reason == "too_few_sifted" and not source.reader.is_spent
        if is_too_short and self._can_grow() and sum(piece.bits for piece in pieces) < _AMPLE_BITS:
            for piece in pieces:
                piece.has_been_tried = True
            world.emit(Notice(f"{source.reader.name}: too short for key, and waiting for more"))
        else:
            for piece in pieces if done.detail and not done.reason else ():
                piece.taken.failure = done
            self._drop(self._joined)
        self._current, self._joined = None, []

    def _drop(self, keys: list[int]) -> None:
        self._pieces = {key: piece for key, piece in self._pieces.items() if key not in keys}
        self._joined = [key for key in self._joined if key in self._pieces]
