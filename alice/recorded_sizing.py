"""The terms of a round on a recording, where an abort loses bits that cannot be made again."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from qke.alice.code_choice import _CANDIDATES as CANDIDATES
from qke.alice.history import Frequency
from qke.alice.sizing import Draft, PaperSizing
from qke.common.codes.assisted import Parameters
from qke.common.codes.library import load_code
from qke.common.keys.books import TAG_KEY_BITS
from qke.common.protocol.estimation import abort_threshold, sample_size

# Below this chance of passing step 6, a recording is better left unspent.
_LEAST_CHANCE = 0.9
# A round that is 1% more likely to pass is worth this many percent of its key.
_CAUTION = 8
# From here on the estimate is as good as `choose_code` takes it to be.
_WELL_KNOWN_BITS = 65_000
_SAMPLE_STEP = 1.25


@dataclass(frozen=True)
class _Option:
    name: str
    blocks: int
    sample_bits: int
    worth: float


class RecordedSizing(PaperSizing):
    """Weighs the code against the size of the sample, and drafts no round that is likely lost."""

    def draft(self, room: int, errors: Frequency, kappa: int, pledged: int) -> Draft | None:
        option = self._best(room, errors, kappa)
        if option is None:
            return None
        code = self._fixed or load_code(option.name)
        return self._draft_with(code, option.blocks, option.sample_bits, kappa - pledged)

    def gives_key(self, room: int, errors: Frequency, kappa: int) -> bool:
        return self._best(room, errors, kappa) is not None

    def _best(self, room: int, errors: Frequency, kappa: int) -> _Option | None:
        if self._fixed:
            # Nothing is known of how well a user's matrix decodes.
            shortlists = [[(self._code(errors, kappa, room), self._fixed.name, 0.0)]]
        else:
            codes: list[tuple[Parameters, str, float]] = [
                (code, code.name, sum(map(code.block_error_rate, _likely_rates(errors))) / 3)
                for code in CANDIDATES
            ]
            shortlists = [codes]
            if errors.trials >= _WELL_KNOWN_BITS:
                usual = self._code(errors, kappa, room).name
                shortlists.insert(0, [each for each in codes if each[1] == usual])
        for shortlist in shortlists:
            options = [
                option
                for code, name, failure in shortlist
                if code.c <= kappa
                for option in self._options(code, name, failure, room, errors)
            ]
            if options:
                return max(options, key=lambda option: option.worth)
        return None

    def _options(
        self, code: Parameters, name: str, failure: float, room: int, errors: Frequency
    ) -> list[_Option]:
        """Ever larger samples, until one is all but sure to pass."""
        options = []
        block_bits = min(room, self._rules.full_round_bits)
        sample = sample_size(block_bits)
        while (blocks := min(room - sample, block_bits) // code.n) > 0:
            gain = blocks * (1 - failure) * (code.m - code.c - self._mu) - TAG_KEY_BITS
            if gain <= 0 or failure > 0.5:
                break
            chance = _chance_of_passing(code, sample, errors)
            if chance >= _LEAST_CHANCE:
                options.append(_Option(name, blocks, sample, gain * chance**_CAUTION))
            if chance > 0.999:
                break
            sample = math.ceil(_SAMPLE_STEP * sample)
        return options


def _likely_rates(errors: Frequency) -> tuple[float, float, float]:
    """Three rates with the estimate's mean and variance."""
    step = math.sqrt(1.5) * errors.deviation
    return errors.rate - step, errors.rate, errors.rate + step


def _chance_of_passing(code: Parameters, sample_bits: int, errors: Frequency) -> float:
    threshold = abort_threshold(code.privacy_rate, sample_bits)
    if threshold <= errors.rate:
        return 0.0
    between = (threshold + errors.rate) / 2
    spread = math.sqrt(between * (1 - between) * (1 / sample_bits + 1 / errors.trials))
    return NormalDist(errors.rate, spread).cdf(threshold)
