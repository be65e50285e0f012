"""Alice's plans for a recording: it has an end, and each of its bits serves once. No I/O."""

import math
from collections.abc import Collection

from qke.alice.planning.history import Frequency
from qke.alice.planning.planner import Plan, Planner
from qke.alice.planning.recorded_sizing import RecordedSizing
from qke.alice.planning.sizing import Draft
from qke.alice.planning.supply import RecordingSupply
from qke.common.codes.assisted import Code
from qke.common.files.recordings.measurements import SiftedBits
from qke.common.keys.state import StoreState
from qke.common.limits import MAX_ROUND_BITS
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.round import Aborted, Done
from qke.common.protocol.terms import Stretch
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from qke.common.settings import AliceRules

# A stated length allows for an error rate this many standard deviations above the estimate, and
# for the luck of the next estimate and of sifting.
_DOUBT = 3.0
_MARGIN = 1.25
# No protocol here makes key above 11%, and wrong files give far more.
_SUSPECT_RATE = 0.35
_UNSIFTED_RATE = 0.2
_FINITE_KEY_REACH = 0.09


class RecordedPlanner(Planner):
    _paper_sizing = RecordedSizing
    _longest_pause = 0.0
    _supply: RecordingSupply
    reader: RecordingReader

    def __init__(
        self,
        rules: AliceRules,
        state: StoreState,
        reader: RecordingReader,
        rounds: int | None = None,
        code: Code | None = None,
    ) -> None:
        super().__init__(rules, state, rounds, code)
        self.reader, self._supply = reader, RecordingSupply(reader)

    def learn(self, report: RoundReport) -> None:
        super().learn(report)
        if report.reason == "refused":
            self.done = Done("refused", str(report.detail))

    def _draft(self, state: StoreState, in_flight: Collection[Plan]) -> Draft | None:
        # Where rounds of one size are too short for key, full ones may still give some.
        full = min(self._supply.left, self._sizing.wanted_bits)
        return super()._draft(state, in_flight) or self._draft_for(full, state, in_flight)

    def _take_calibration(self, randomness: Randomness) -> Stretch | None:
        wanted = self._sizing.wanted_bits
        if self._errors.trials:
            # The error rate has jumped, or the end is near. It may be better a round further on.
            if self._supply.left < 1.5 * wanted:
                self.done = Done()
                return None
            self._supply.skip(wanted)
        return self._supply.take_calibration(wanted, randomness)

    def _obstacle(self, kappa: int) -> Aborted:
        if self.reader.is_spent:
            return self._too_many_errors()
        # Nothing is lost yet, so stop here and let the user mend the files.
        obstacle = self._explain(kappa)
        self.done = Done(obstacle.reason, obstacle.detail)
        return obstacle

    def _explain(self, kappa: int) -> Aborted:
        errors, reader = self._errors, self.reader
        at_this_rate = f"at an error rate of {errors.rate:.1%}"
        spread = _DOUBT**2 / errors.trials
        highest = errors.rate + spread / 2 + math.sqrt(spread * errors.rate + spread**2 / 4)
        sure = self._shortest_round(highest, kappa)
        needed = sure or self._shortest_round(errors.rate, kappa)
        if needed is None:
            return self._too_many_errors()
        needed = math.ceil(_MARGIN * needed)
        length = needed + 2 * RecordingSupply.calibration_size(needed)
        remedy = ""
        if needed > self._sizing.wanted_bits:
            remedy = f"--round-bits {min(needed, MAX_ROUND_BITS)}"
            if reader.length >= length:
                return Aborted("too_many_errors", f"{at_this_rate}, key needs {remedy}")
        rows = math.ceil(length * reader.rows / reader.length)
        return Aborted(
            "too_few_sifted",
            f"the recording is too short for any key: it holds {reader.length:,} sifted bits, and "
            f"{at_this_rate} it would need {length:,}"
            + ("" if sure else " or more")
            + (f" (about {rows:,} rows of Alice's)" if rows != length else "")
            + (f", with {remedy}" if remedy else ""),
        )

    def _shortest_round(self, qber: float, kappa: int) -> int | None:
        """The fewest sifted bits that give key, to within 3%, in a round of any size."""
        rules = self.rules.model_copy(update={"round_bits": MAX_ROUND_BITS})
        sizing = self._new_sizing(rules, kappa)

        def suffices(room: int) -> bool:
            trials = RecordingSupply.calibration_size(room)
            errors = Frequency(qber * trials, trials)
            if isinstance(sizing, RecordedSizing):
                return sizing.gives_key(room, errors, kappa)
            return sizing.draft(room, errors, kappa, 0) is not None

        too_few, enough = 500, MAX_ROUND_BITS
        if qber > _SUSPECT_RATE or not suffices(enough):
            return None
        while enough > 1.03 * too_few:
            middle = math.isqrt(too_few * enough)
            too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
        return enough

    def _too_many_errors(self) -> Aborted:
        qber, hint = self._errors.rate, ""
        if qber > 1 - _SUSPECT_RATE:
            hint = "; near 100%, one file's bits are probably inverted"
        elif qber > _SUSPECT_RATE:
            hint = (
                "; near 50%, the files are probably misaligned: check that they come from one run, "
                "and agree on the first row, the index, the bit order and the names of the states"
            )
        elif qber > _UNSIFTED_RATE and isinstance(self.reader.recording, SiftedBits):
            hint = "; near 25%, the bits may not be sifted yet, and then need a basis column"
        elif self.rules.protocol != "finite-key" and qber < _FINITE_KEY_REACH:
            hint = "; --protocol finite-key stands more errors"
        return Aborted(
            "too_many_errors", f"no key can be made at an error rate of {qber:.1%}{hint}"
        )

    def _pool_is_full(self, state: StoreState, in_flight: Collection[Plan]) -> bool:
        # A recording cannot wait for applications to draw.
        return False
