"""A recording as the source: it has an end, and each of its bits serves once. No I/O."""

import math
from bisect import bisect

from qke.alice import alignment
from qke.alice.planning import diagnosis, stretches
from qke.alice.planning.history import ErrorHistory, Frequency
from qke.alice.planning.sizing import Draft, Forecast, Prospect, Pulses, Sizing
from qke.alice.planning.source import Source, announce_intensities
from qke.alice.planning.stretches import Choice, Probe
from qke.alice.recorded_pulses import misfit, single_photon_share
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Calibration, Raw, Stretch, Terms
from qke.common.protocol.world import Done
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules
from qke.common.spans import Spans

# So many bits without one error mean a rate below 2·10^−4, which no hardware has.
_TELLING_BITS = 1 << 15
# Enough of a seldom chosen basis to tell an eavesdropper from bad luck.
_TELLING_BASIS_BITS = 400
_LARGEST_CALIBRATION = 1 << 20
_MOST_CALIBRATIONS = 12
# Where the error rate changes, a round goes by its own probes, and by more around them until it
# has this part of the bits that it would calibrate with alone.
_LOCAL_SHARE = 0.5
# A round's sample this many standard deviations from those before shows such a change.
_CHANGE = 2.5


class RecordedSource(Source):
    longest_pause = 0.0
    uses_channel, has_end = False, True

    def __init__(self, rules: AliceRules, reader: RecordingReader) -> None:
        super().__init__(rules)
        self.reader = reader
        reader.survey("alice", rules.has_epsilon)
        self._probes: list[Probe] = []  # ascending
        self._probing = Spans()  # those of the calibration in flight, or of the next
        self._calibrations = 0
        self._choice = Choice(Spans(), Spans(), is_steady=True)
        self._is_steady = True
        self._wanted = self.round_bits
        self._next = 0
        self._refusal: RoundResult | None = None

    @property
    def is_calibrated(self) -> bool:
        return bool(self._probes) and not self._probing

    def observe(self, result: RoundResult) -> None:
        if result.is_calibration:
            return
        if counts := result.counts:
            sample = Frequency(counts.overall.test_errors, counts.overall.test_bits)
            self._is_steady &= self.errors.overall.agrees_with(sample, _CHANGE)
        super().observe(result)

    def connected(self) -> None:
        self.wants_alignment = True

    def align(self, round: Round) -> Steps[None]:
        self.wants_alignment = False
        return alignment.align(round, self.reader, self.rules)

    def calibrated(self, result: RoundResult) -> None:
        self.reader.learn(result)
        aligned, spans = self.reader.aligned, self._probing
        assert result.sample_errors is not None
        found = stretches.read_probes(spans, result.sample_errors, aligned.bases_in(spans))
        self._probes = sorted([*self._probes, *found], key=lambda probe: probe.start)
        self._calibrations += 1
        self._choice = stretches.choose(
            self._probes, self.reader.aligned.usable, single_photon_share(aligned)
        )
        self._is_steady = self._choice.is_steady
        self.errors = stretches.history(self._good_probes())
        self._probing = self._more_probes()

    def ended(self, result: RoundResult) -> None:
        super().ended(result)
        if result.reason == "decoy_check" and result.is_alignment:
            self.done = Done(result.reason, result.detail)
        if result.reason == "refused":
            self._refusal = self._refusal or result
        if self._refusal:
            # A fault that only a later round meets ends the run, and what was made before stays.
            is_partial = self.has_made_key and not self._refusal.is_alignment
            self.done = Done(None if is_partial else "refused", self._refusal.detail)

    def objection(self) -> Aborted | None:
        return self.reader.objection_to_key() or self._misfit(self._left, self.errors)

    def forecast(self) -> Forecast:
        aligned, spans = self.reader.aligned, self._next_round() or self.reader.aligned.usable
        bases, levels = aligned.bases_in(spans), aligned.intensities_in(spans)
        pulses = Pulses(levels.settings, levels.settings.gains(levels.counts())) if levels else None
        z_share = 1 - bases.count() / len(bases) if bases else None
        return Forecast(self._errors_in(spans), z_share, pulses, is_last_chance=True)

    def errors_for(self, raw: Raw) -> ErrorHistory:
        assert isinstance(raw, Stretch)
        return self._errors_in(raw.spans)

    def round_sizes(self, wanted: int) -> list[int]:
        # Rounds of one size, so that the last is not too short to use.
        left = self._left.size
        even = left // max(1, math.ceil(left / wanted))
        # Where those are too short, full ones may give key. But the intensities, which the decoy
        # bound takes as random, must have no say in which bits a round gets.
        return [even] if self.reader.aligned.intensities else [even, min(left, wanted)]

    def pass_over(self) -> bool:
        # Where the error rate changes, a later round may give key though this one would not.
        if self._is_steady or (spans := self._next_round()) == self._left:
            return False
        self._next = spans.stop
        return True

    def prospects(self, wanted: int) -> list[Prospect]:
        start, found = self._next, super().prospects(wanted)
        while self.pass_over():
            found += super().prospects(wanted)
        self._next = start
        return found

    def propose(self, draft: Draft, randomness: Randomness) -> Stretch:
        spans = self._left.head(draft.sifted_bits)
        self._next = spans.stop
        return self._stretch(spans)

    def propose_calibration(self, sizing: Sizing, randomness: Randomness) -> Stretch | None:
        if self.is_calibrated:
            self.done = self.done or Done()
            return None
        self._wanted = sizing.wanted_bits
        if not self._probes:
            # The same places for the same file, so that another try makes nothing more public.
            size = min(
                diagnosis.calibration_size(self.reader.aligned.usable.size), _LARGEST_CALIBRATION
            )
            self._probing = stretches.spread(self.reader.aligned.usable, size)
        return self._stretch(self._probing)

    def obstacle(self, sizing: Sizing, kappa: int) -> Aborted:
        # Nothing is lost yet, so stop here and let the user mend the files.
        self._next, self._is_steady = 0, True
        remarks = diagnosis.left_out(self.reader, self._choice.noisy, self._probes)
        obstacle = self._misfit(self._left, self.errors) or diagnosis.explain(
            self.reader, self.forecast(), sizing, kappa, remarks
        )
        self.done = Done(obstacle.reason, obstacle.detail)
        return obstacle

    def _sift(self, round: Round, raw: Raw, terms: Terms) -> Steps[Sifted]:
        assert isinstance(raw, Stretch)
        yield from ()
        if not isinstance(terms, Calibration):
            if not self.reader.is_spent:
                noisy = self._choice.noisy
                round.report.left_out = diagnosis.left_out(self.reader, noisy, self._probes)
            if objection := self._misfit(raw.spans, self._errors_in(raw.spans)):
                raise objection
        return announce_intensities(round, self.reader.read(raw, terms))

    @property
    def _left(self) -> Spans:
        gone = Spans.between(0, self._next) | self._choice.noisy | self.reader.aligned.public
        return self.reader.aligned.usable - gone

    def _next_round(self) -> Spans:
        return self._left.head(self.round_sizes(self._wanted)[0])

    def _good_probes(self) -> list[Probe]:
        edges = self._choice.noisy.edges
        return [probe for probe in self._probes if not bisect(edges, probe.start) % 2]

    def _errors_in(self, spans: Spans) -> ErrorHistory:
        if self._is_steady:
            return self.errors
        near, wanted = [], _LOCAL_SHARE * diagnosis.calibration_size(spans.size)

        def distance(probe: Probe) -> int:
            return max(spans.start - probe.stop, probe.start - spans.stop, 0)

        for probe in sorted(self._good_probes(), key=distance):
            if distance(probe) and wanted <= 0:
                break
            near.append(probe)
            wanted -= probe.size
        return stretches.history(near)

    def _more_probes(self) -> Spans:
        """None once the calibration has told enough."""
        left, known = self._left, int(self.errors.overall.trials)
        if self._calibrations >= _MOST_CALIBRATIONS or not left:
            return Spans()
        unprobed = self.reader.aligned.usable - Spans(
            (probe.start, probe.stop) for probe in self._probes
        )
        if probes := stretches.inside(self._choice.gaps, left.size) & unprobed:
            return probes
        rare, common = sorted(self.errors.bases, key=lambda basis: basis.trials)
        # Near 100% the states are misnamed, which can be mended, so no more is made public.
        is_suspect = common.rate < 0.15 < rare.rate < 0.85 and rare.trials < _TELLING_BASIS_BITS
        enough = (
            min(_TELLING_BITS, self.reader.aligned.usable.size // 4)
            if self.reader.may_be_one_file
            else 0
        )
        enough = max(enough, diagnosis.calibration_size(min(left.size, self._wanted)) // 2)
        if known >= enough and not is_suspect:
            return Spans()
        size = min(max(known, diagnosis.calibration_size(0)), _LARGEST_CALIBRATION)
        return stretches.spread(unprobed - self._choice.noisy, size)

    def _misfit(self, spans: Spans, errors: ErrorHistory) -> Aborted | None:
        return misfit(self.reader, spans, diagnosis.feared_rate(errors.overall))

    def _stretch(self, spans: Spans) -> Stretch:
        levels = self.reader.aligned.intensities
        return Stretch.of(spans, levels.settings if levels else None)
