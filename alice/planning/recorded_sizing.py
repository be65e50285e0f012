"""The terms of a round on a recording, where an abort loses bits that cannot be made again."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist, fmean

from qke.alice.planning.code_choice import CANDIDATES, Candidate, feared_failure_rate
from qke.alice.planning.finite_sizing import expectations
from qke.alice.planning.history import Frequency
from qke.alice.planning.paper_sizing import PaperSizing, affordable_blocks
from qke.alice.planning.sizing import Draft, Forecast
from qke.common.codes.assisted import Code, Parameters
from qke.common.files.matrices.library import load_code
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.security.paper_plan import Shape
from qke.common.security.parameter_estimation import abort_threshold, least_sample

# Below this chance of passing step 6, a recording is better left unspent.
_LEAST_CHANCE = 0.9
# A round that is 1% more likely to pass is worth this many percent of its key.
_CAUTION = 8
# From here on the estimate is as good as `choose_code` takes it to be.
_WELL_KNOWN_BITS = 65_000
_SMALLEST_SAMPLE = 1000
_SAMPLE_STEP = 1.25

_Choice = Code | Candidate


@dataclass(frozen=True)
class _Option:
    name: str
    blocks: int
    sample_bits: int
    worth: float


class RecordedSizing(PaperSizing):
    """Weighs the code against the size of the sample, and drafts no round that is likely lost."""

    def draft(self, size: int, forecast: Forecast, kappa: int, pledged: int) -> Draft | None:
        option = self._best(size, forecast, kappa)
        if option is None:
            return None
        self._current, code = option.name, self.fixed or load_code(option.name)
        shape = self._shape(code, option.blocks, option.sample_bits, kappa)
        return self._draft_with(code, option.blocks, option.sample_bits, shape, kappa - pledged)

    def gives_key(self, size: int, forecast: Forecast, kappa: int) -> bool:
        return self._best(size, forecast, kappa) is not None

    def _best(self, size: int, forecast: Forecast, kappa: int) -> _Option | None:
        for shortlist in self._shortlists(size, forecast.errors.overall, kappa):
            options = [
                option
                for code in shortlist
                if code.c <= kappa
                for option in self._options(code, size, forecast, kappa)
            ]
            if options:
                return max(options, key=lambda option: option.worth)
        return None

    def _shortlists(self, size: int, errors: Frequency, kappa: int) -> Iterator[Sequence[_Choice]]:
        # A live link's choice is quick to make, and does not change from round to round.
        if self.fixed or errors.trials >= _WELL_KNOWN_BITS:
            usual = self._choose(errors, kappa, size)
            yield [usual] if usual else []
        if not self.fixed:
            yield CANDIDATES

    def _options(self, code: _Choice, size: int, forecast: Forecast, kappa: int) -> list[_Option]:
        """Ever larger samples, until one is all but sure to pass."""
        options, failure = [], _block_error_rate(code, forecast.errors.overall)
        block_bits = min(size, self.rules.full_round_bits)
        sample = max(least_sample(block_bits), _SMALLEST_SAMPLE)
        while (blocks := min(size - sample, block_bits) // code.n) > 0:
            gain = blocks * (1 - failure) * (code.m - code.c - self._mu) - TAG_KEY_BITS
            if gain <= 0 or failure > 0.5:
                break
            chance = _chance_of_passing(code, sample, forecast)
            shape = self._shape(code, blocks, sample, kappa)
            if chance >= _LEAST_CHANCE and shape and not _has_room(shape, code, forecast):
                chance = 0.0
            if chance >= _LEAST_CHANCE:
                options.append(_Option(code.name, blocks, sample, gain * chance**_CAUTION))
            if chance > 0.999:
                break
            sample = math.ceil(_SAMPLE_STEP * sample)
        return options

    def _shape(self, code: _Choice, blocks: int, sample_bits: int, kappa: int) -> Shape | None:
        """A recording's errors may come in any pattern, so its bits are always shuffled."""
        if not self._epsilon:
            return None
        return Shape(code, affordable_blocks(code, blocks, kappa), sample_bits, self._epsilon)


def _has_room(shape: Shape, code: _Choice, forecast: Forecast) -> bool:
    share = forecast.z_share
    parts = expectations([1.0] if share is None else [share, 1 - share], forecast.errors)
    return shape.has_room(parts, feared_failure_rate(code, forecast.errors.overall))


def _block_error_rate(code: _Choice, errors: Frequency) -> float:
    """The mean over three error rates that have the estimate's mean and variance."""
    if isinstance(code, Code):
        # The user chose it, and nothing is known of how well it decodes.
        return 0.0
    step = math.sqrt(1.5) * errors.deviation
    return fmean(code.block_error_rate(errors.rate + z * step) for z in (-1, 0, 1))


def _chance_of_passing(code: Parameters, sample_bits: int, forecast: Forecast) -> float:
    if forecast.z_share is None:
        return _chance_in_one(code, sample_bits, forecast.errors.overall)
    # With known bases, each must pass by itself.
    shares = (forecast.z_share, 1 - forecast.z_share)
    return math.prod(
        _chance_in_one(code, int(share * sample_bits), errors)
        for share, errors in zip(shares, forecast.errors.in_each_basis(), strict=True)
    )


def _chance_in_one(code: Parameters, sample_bits: int, errors: Frequency) -> float:
    threshold = abort_threshold(code.privacy_rate, sample_bits)
    if threshold <= errors.rate:
        return 0.0
    between = (threshold + errors.rate) / 2
    spread = math.sqrt(between * (1 - between) * (1 / sample_bits + 1 / errors.trials))
    return NormalDist(errors.rate, spread).cdf(threshold)
