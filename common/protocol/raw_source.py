"""Where a party's raw bits come from: steps 1 to 5 of a round. No I/O."""

from abc import ABC, abstractmethod
from pkgutil import resolve_name
from typing import Any, Protocol

from qke.common.protocol.messages import FileDone, Files
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Raw, Terms
from qke.common.protocol.world import Role, World
from qke.common.security.health import pulses
from qke.common.settings import Rules

# Alice's class and Bob's for each kind. They are named as text, since neither imports the other.
SOURCES = {
    "qubit": ("qke.alice.planning.qubit_source:QubitSource", "qke.bob.sources:ChannelSource"),
    "decoy": ("qke.alice.planning.pulse_source:PulseSource", "qke.bob.sources:ChannelSource"),
    "recording": (
        "qke.alice.planning.recorded_source:RecordedSource",
        "qke.bob.recorded_source:RecordedSource",
    ),
    "series": (
        "qke.alice.planning.series_source:SeriesSource",
        "qke.bob.series_source:SeriesSource",
    ),
}


class RawData(Protocol):
    """What a user gives a party in place of the channel."""

    @property
    def kind(self) -> str:
        """Its row in SOURCES."""


class RawSource(ABC):
    """One party's end of a source. It outlives connections."""

    uses_channel = True
    has_end = False  # so the run ends with it, and cannot wait for anything

    def take(self, round: Round, raw: Raw, terms: Terms) -> Steps[Sifted]:
        """A round's sifted bits. Every round of every source gets them here, tested."""
        sifted = yield from self._sift(round, raw, terms)
        levels = sifted.intensities
        if levels and (objection := pulses.too_many_clicks(levels.settings, levels.counts())):
            raise Aborted("refused", objection)
        return sifted

    @abstractmethod
    def _sift(self, round: Round, raw: Raw, terms: Terms) -> Steps[Sifted]:
        """The messages from Bob's acceptance to the end of step 5."""

    def connected(self) -> None:  # noqa: B027
        """Called at each greeting."""

    def advance(self, world: World, connection: bytes, is_idle: bool) -> None:  # noqa: B027
        """Called after each input, and once a second. `is_idle` if no round is in flight."""

    def hear(self, world: World, connection: bytes, message: Files | FileDone) -> None:  # noqa: B027
        """News of the other party's folder."""

    def calibrated(self, result: RoundResult) -> None:  # noqa: B027
        """Called once a calibration's samples have been compared."""


def open_source(role: Role, rules: Rules, data: RawData | None) -> Any:
    """Without data, it is the channel, with the signals that the rules name."""
    alice, bob = SOURCES[data.kind if data else rules.source]
    source = resolve_name(alice if role == "alice" else bob)
    return source(rules, data) if data else source(rules)
