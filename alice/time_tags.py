"""Alice pairs Bob's times with her own, and only then compares bases. No I/O."""

import numpy as np

from qke.common.bits import Bits
from qke.common.coincidences.pairing import NO_PAIRS, Batch, Pairing
from qke.common.coincidences.recording import TagRecording
from qke.common.coincidences.timing import Timing
from qke.common.errors import PeerError
from qke.common.files.apparatus import Detectors
from qke.common.files.tags.tag_file import LARGEST_TIME, NO_TAGS, Codes
from qke.common.keys.state import Store
from qke.common.protocol.messages import ClickBases, ClickTimes, FileKind, Paired, SameBases
from qke.common.protocol.round import Steps
from qke.common.protocol.sealed_talk import SealedTalk
from qke.common.protocol.tag_exchange import TagExchange, decode_times
from qke.common.protocol.wire import read_bits
from qke.common.protocol.world import Notice
from qke.common.security import assumptions


class AliceTags(TagExchange):
    def __init__(self, recording: TagRecording, store: Store, bobs: FileKind) -> None:
        super().__init__(recording, store, bobs)
        self._pairing = Pairing(self.events, recording.cleaning.window)
        self._bob = Detectors("bob", {name: state for state, name in enumerate(bobs.channels)})
        self._latest = -2 * LARGEST_TIME

    def _exchange(self, talk: SealedTalk, sifted: list[Codes]) -> Steps[bool]:
        round, cleaning = talk.round, self.recording.cleaning
        timing = Timing(cleaning.window, cleaning.step)
        sides = self.recording.detectors, self._bob, self.recording.file.scale
        while True:
            message = yield from talk.expect(ClickTimes)
            batches = self._pair(message)
            is_paired = np.concatenate([np.empty(0, np.bool_), *(b.is_paired for b in batches)])
            paired = Bits.pack(is_paired)
            talk.send(Paired(round=round.number, count=len(paired), paired=paired.data))
            if not self._pairing.clock:
                continue
            bases = read_bits((yield from talk.expect(ClickBases)).bases, len(paired)).unpack()
            start, hers = 0, [NO_TAGS.codes]
            for batch in batches:
                timing.add(batch, bases[start : start + len(batch.partners)])
                start += len(batch.partners)
                hers.append(batch.her_states)
            self.refuse(timing.objection(*sides))
            states = np.concatenate(hers)
            is_kept = states >> 1 == bases[is_paired]
            talk.send(SameBases(round=round.number, kept=Bits.pack(is_kept).data))
            sifted.append(states[is_kept])
            if message.ends:
                break
        self.pairs = int(timing.pairs.sum())
        if warning := timing.warning(*sides):
            round.world.emit(Notice(f"{self.name} {warning}"))
            self.assumptions = (*assumptions.TIME_TAGS, assumptions.UNEQUAL_TIMING)
        return message.ends == "part"

    def _pair(self, message: ClickTimes) -> list[Batch]:
        cleaning, pairing = self.recording.cleaning, self._pairing
        times = decode_times(message, cleaning.step)
        if len(times):
            if times[0] < self._latest:
                raise PeerError("times out of order")
            self._latest = int(times[-1])
        batches = list(pairing.add(times, is_last=message.ends == "file"))
        if not pairing.clock and (pairing.has_given_up or message.ends == "file"):
            self.refuse(f"gives no key: {NO_PAIRS}")
        if batches:
            self.announcements.note(int(batches[-1].his_times[-1]) + cleaning.window)
        return batches
