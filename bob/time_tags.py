"""Bob announces his times, hears which are paired, and only then gives his bases. No I/O."""

import numpy as np

from qke.common.bits import Bits
from qke.common.coincidences.pairing import growing_chunks
from qke.common.coincidences.recording import TagRecording
from qke.common.errors import PeerError
from qke.common.files.tags.tag_file import NO_TAGS, Codes
from qke.common.keys.state import Store
from qke.common.protocol import tag_exchange
from qke.common.protocol.messages import ClickBases, ClickTimes, FileKind, Paired, SameBases
from qke.common.protocol.round import Steps
from qke.common.protocol.sealed_talk import SealedTalk
from qke.common.protocol.tag_exchange import TagExchange, encode_gaps
from qke.common.protocol.wire import read_bits


class BobTags(TagExchange):
    def __init__(self, recording: TagRecording, store: Store, alices: FileKind) -> None:
        super().__init__(recording, store, alices)
        self._chunks = growing_chunks(self.events)
        self._next = next(self._chunks, None)
        # Parts of one size, so that the last is not too short for key.
        self._part_clicks = recording.clicks / -(-recording.clicks // tag_exchange.PART_CLICKS)

    def _exchange(self, talk: SealedTalk, sifted: list[Codes]) -> Steps[bool]:
        round, cleaning = talk.round, self.recording.cleaning
        announced = self.pairs = 0
        waiting = NO_TAGS.codes
        while self._next:
            chunk, is_last = self._next
            if len(chunk):
                self.announcements.note(int(chunk.times[-1]))
            steps, announced = cleaning.rounded(chunk.times), announced + len(chunk)
            size, gaps = encode_gaps(steps)
            is_full = announced >= self._part_clicks
            talk.send(
                ClickTimes(
                    round=round.number,
                    count=len(chunk),
                    first=int(steps[0]) if len(chunk) else 0,
                    gap_bytes=size,
                    gaps=gaps,
                    ends="file" if is_last else "part" if is_full else None,
                )
            )
            waiting = np.concatenate((waiting, chunk.codes))
            # He reads on while she pairs.
            self._next = next(self._chunks, None)
            answer = yield from talk.expect(Paired)
            if answer.count not in (0, len(waiting)):
                raise PeerError("pairs among other clicks than were announced")
            if not answer.count and len(waiting):
                # She is still looking for the offset of the clocks.
                continue
            is_paired = read_bits(answer.paired, len(waiting)).unpack().view(np.bool_)
            talk.send(ClickBases(round=round.number, bases=Bits.pack(waiting >= 2).data))
            paired, waiting = waiting[is_paired], NO_TAGS.codes
            same = yield from talk.expect(SameBases)
            sifted.append(paired[read_bits(same.kept, len(paired)).unpack().view(np.bool_)])
            self.pairs += len(paired)
            if is_last or is_full:
                return not is_last
        raise PeerError("no answer for the last clicks")
