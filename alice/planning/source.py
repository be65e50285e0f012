"""Alice's end of a source: it gives raw bits, and tells the planner what to expect of them."""

from abc import abstractmethod

from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.sizing import Draft, Forecast, Prospect, Sizing
from qke.common.errors import InputError
from qke.common.protocol.messages import SiftedLevels
from qke.common.protocol.raw_source import RawSource
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Qubits, Raw, Stretch
from qke.common.protocol.world import Done
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules

# After blocks have failed to decode, earlier samples count for this much.
_DOUBT = 1 / 8


class Source(RawSource):
    wants_alignment = False  # no round is planned until `align` has run
    longest_pause = 1.0  # seconds, after rounds that abort

    def __init__(self, rules: AliceRules) -> None:
        self.rules = rules
        self.round_bits = rules.full_round_bits  # or about as many as a slow line allows
        self.errors = ErrorHistory()
        self.done: Done | None = None  # once the source has no more to give
        self.has_made_key = False

    @property
    def is_calibrated(self) -> bool:
        return self.errors.overall.trials > 0

    def observe(self, result: RoundResult) -> None:
        if result.reason == "reconciliation":
            self.errors = self.errors.scaled(_DOUBT)
        if result.counts:
            self.errors.observe(result.counts)

    def align(self, round: Round) -> Steps[None]:
        """Match stored bits with Bob's, in a round of its own."""
        yield from ()

    def ended(self, result: RoundResult) -> None:
        """Called for every round, even one whose sample is out of date."""
        self.has_made_key |= result.outcome == "committed"

    def errors_for(self, raw: Raw) -> ErrorHistory:
        """What other rounds' samples say of these bits."""
        return self.errors

    def pass_over(self) -> bool:
        """Give up the bits for which no round could be drafted, if later ones may be better."""
        return False

    def prospects(self, wanted: int) -> list[Prospect]:
        """The next round, and each later one that `pass_over` could reach."""
        return [Prospect(self.round_sizes(wanted), self.forecast())]

    def objection(self) -> Aborted | None:
        """Why no round should run, even if one would give key."""
        return None

    @abstractmethod
    def forecast(self) -> Forecast: ...

    @abstractmethod
    def round_sizes(self, wanted: int) -> list[int]:
        """How many of the wanted sifted bits the next round can have, the best choice first."""

    @abstractmethod
    def propose(self, draft: Draft, randomness: Randomness) -> Qubits | Stretch: ...

    @abstractmethod
    def propose_calibration(
        self, sizing: Sizing, randomness: Randomness
    ) -> Qubits | Stretch | None:
        """None if there is no point in another."""

    @abstractmethod
    def obstacle(self, sizing: Sizing, kappa: int) -> Aborted | InputError:
        """Why no round could give key."""


def announce_intensities(round: Round, sifted: Sifted) -> Sifted:
    """Only after sifting, when Eve can no longer treat a decoy and a signal differently."""
    if sifted.intensities:
        round.send(SiftedLevels(round=round.number, levels=sifted.intensities.to_send()))
    return sifted


def describe_errors(errors: ErrorHistory, digits: int) -> str:
    text = f"at an error rate of {errors.overall.rate:.{digits}%}"
    z, x = errors.bases
    return text if z.agrees_with(x) else f"{text} ({z.rate:.1%} in Z and {x.rate:.1%} in X)"
