"""A recording as the source: it has an end, and each of its bits serves once. No I/O."""

import math

from qke.alice import alignment
from qke.alice.planning import diagnosis
from qke.alice.planning.sizing import Draft, Forecast, Pulses, Sizing
from qke.alice.planning.source import Source, announce_intensities
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Raw, Stretch, Terms
from qke.common.protocol.world import Done
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules

# So many bits without one error mean a rate below 2·10^−4, which no hardware has.
_TELLING_BITS = 1 << 15
# Enough of a seldom chosen basis to tell an eavesdropper from bad luck.
_TELLING_BASIS_BITS = 400
# A second try does not rest on the first one's luck alone.
_SECOND_CALIBRATION = 2048
_LARGEST_CALIBRATION = 1 << 20


class RecordedSource(Source):
    longest_pause = 0.0
    uses_channel, has_end = False, True

    def __init__(self, rules: AliceRules, reader: RecordingReader) -> None:
        super().__init__(rules)
        self.reader = reader
        self._next = 0

    @property
    def is_calibrated(self) -> bool:
        if not super().is_calibrated:
            return False
        if self.reader.is_spent or not self._left:
            return True
        if self.reader.may_be_one_file:
            return self._next >= min(_TELLING_BITS, self.reader.aligned.length // 4)
        rare, common = sorted(self.errors.bases, key=lambda basis: basis.trials)
        # Near 100% the states are misnamed, which can be mended, so no more is made public.
        is_suspect = common.rate < 0.15 < rare.rate < 0.85
        return not is_suspect or rare.trials >= _TELLING_BASIS_BITS

    def observe(self, result: RoundResult) -> None:
        if self.reader.is_spent:
            super().observe(result)
        elif result.counts:
            self.errors.observe(result.counts, memory=1.0)

    def connected(self) -> None:
        self.wants_alignment = True

    def align(self, round: Round) -> Steps[None]:
        self.wants_alignment = False
        return alignment.align(round, self.reader, self.rules)

    def calibrated(self, result: RoundResult) -> None:
        self.reader.learn(result)

    def ended(self, result: RoundResult) -> None:
        super().ended(result)
        if result.reason == "refused":
            self.done = Done("refused", result.detail)

    def objection(self) -> Aborted | None:
        return self.reader.objection_to_key()

    def forecast(self) -> Forecast:
        levels = self.reader.aligned.intensities
        pulses = Pulses(levels.settings, levels.settings.gains(levels.counts())) if levels else None
        return Forecast(self.errors, self.reader.aligned.z_share, pulses)

    def round_sizes(self, wanted: int) -> list[int]:
        # Rounds of one size, so that the last is not too short to use.
        even = self._left // max(1, math.ceil(self._left / wanted))
        # Where those are too short, full ones may give key. But the intensities, which the decoy
        # bound takes as random, must have no say in which bits a round gets.
        return [even] if self.reader.aligned.intensities else [even, min(self._left, wanted)]

    def propose(self, draft: Draft, randomness: Randomness) -> Stretch:
        return self._stretch(draft.sifted_bits)

    def propose_calibration(self, sizing: Sizing, randomness: Randomness) -> Stretch | None:
        wanted = sizing.wanted_bits
        if self.is_calibrated:
            # No round could be drafted: the error rate has jumped, or too few bits are left.
            # Skip a round's worth of bits and calibrate again, if enough remain.
            if self._left < 1.5 * wanted:
                self.done = self.done or Done()
                return None
            self._next += wanted
        elif self._next:
            return self._stretch(min(self._next, _LARGEST_CALIBRATION))
        count = diagnosis.calibration_size(min(wanted, self._left))
        if not self._next and (public := self.reader.aligned.public_bits):
            # Bits that an earlier run made public can never be key, so it costs nothing to
            # calibrate with them.
            self._next = max(0, public - _LARGEST_CALIBRATION)
            count = max(count, public - self._next, _SECOND_CALIBRATION)
        return self._stretch(count)

    def obstacle(self, sizing: Sizing, kappa: int) -> Aborted:
        if self.reader.is_spent:
            return diagnosis.too_many_errors(self.forecast(), self.rules)
        # Nothing is lost yet, so stop here and let the user mend the files.
        obstacle = diagnosis.explain(self.reader, self.forecast(), sizing, kappa)
        self.done = Done(obstacle.reason, obstacle.detail)
        return obstacle

    def _sift(self, round: Round, raw: Raw, terms: Terms) -> Steps[Sifted]:
        assert isinstance(raw, Stretch)
        yield from ()
        return announce_intensities(round, self.reader.read(raw, terms))

    @property
    def _left(self) -> int:
        return self.reader.aligned.length - self._next

    def _stretch(self, count: int) -> Stretch:
        start, self._next = self._next, self._next + min(count, self._left)
        levels = self.reader.aligned.intensities
        return Stretch(
            start=start, count=self._next - start, decoys=levels.settings if levels else None
        )
