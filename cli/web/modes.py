"""The protocols and sources that the demo's page offers: each one's flags, and its stores.

Each protocol has stores of its own. So key without an ε never pays for a round with one, and
`original` burns no κ that `improved` has grown.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from qke.cli.web.link import PARTIES
from qke.common.certificates.authority import Holder, read_certificate
from qke.common.defaults import flag
from qke.common.keys.seeding import RESERVE_BITS, seed_stores
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocols import PROTOCOLS
from qke.common.randomness import Randomness
from qke.common.service.setup import SEED_BITS
from qke.common.settings import rules_of

# These go into flags. In the configs they would bind the link to one mode.
_OF_PULSES = ("intensities", "intensity_shares")
_OF_PAPER_CODES = ("code", "code2", "mu", "round_bits")
BY_MODE = ("protocol", "source", "epsilon", "z_basis", *_OF_PULSES, *_OF_PAPER_CODES)
_ALICES_ALONE = ("round_bits", "round_interval")
# `original` never replaces its κ. Asked for by flag, it has small rounds and lasts over five hours
# at 2%. Chosen on the page, it lasts a minute or so, so that a class sees κ run out.
_LASTING_ROUND_BITS, _LASTING_SEED_BITS, _BRIEF_SEED_BITS = 1 << 16, 1 << 28, 1 << 23
_LASTING_ROUNDS = 1 << 16


class Mode(NamedTuple):
    protocol: str
    source: str


class Modes:
    def __init__(self, folder: Path, settings: Mapping[str, object], seed_bits: int | None) -> None:
        """`settings` and `seed_bits` are the user's, and apply wherever they have a meaning."""
        self._rules = rules_of(settings)
        self.first = Mode(self._rules.protocol, self._rules.source)
        self._given = {key: getattr(self._rules, key) for key in BY_MODE if key in settings}
        self._folder, self._seed_bits = folder, seed_bits

    def flags(self, mode: Mode, role: str) -> list[str]:
        traits = PROTOCOLS[mode.protocol]
        values = {key: value for key, value in self._given.items() if self._carries(key, mode)}
        values |= mode._asdict() | {"store": self._store(mode, role)}
        values["round_interval"] = 1.0 if traits.uses_paper_codes else 3.0
        if not traits.verifies_key:
            values["key_out"] = self.key_file(role)
            if mode == self.first:
                values.setdefault("round_bits", _LASTING_ROUND_BITS)
        return [
            f"{flag(key)}={','.join(map(str, value)) if isinstance(value, tuple) else value}"
            for key, value in values.items()
            if value is not None and (role == "alice" or key not in _ALICES_ALONE)
        ]

    def key_file(self, role: str) -> Path:
        """Unverified key never enters a pool, so this is the only place where it can be seen."""
        return self._folder / role / "unverified.bits"

    def prepare(self, mode: Mode) -> None:
        """A protocol goes on with its stores. One that only uses key up starts afresh."""
        hers, his = (self._store(mode, role) for role in PARTIES)
        seed_bits, reserve_bits = max(SEED_BITS, self._rules.full_round_bits // 2), RESERVE_BITS
        if not PROTOCOLS[mode.protocol].verifies_key:
            for role, store in zip(PARTIES, (hers, his), strict=True):
                for path in (self.key_file(role), *store.parent.glob(f"{store.name}*")):
                    path.unlink(missing_ok=True)
            seed_bits = _LASTING_SEED_BITS if mode == self.first else _BRIEF_SEED_BITS
            reserve_bits += _LASTING_ROUNDS * TAG_KEY_BITS
        if hers.exists():
            return
        if mode.protocol == self.first.protocol:
            seed_bits = self._seed_bits or seed_bits
        link = Holder.of(read_certificate(hers.with_name("ca.crt"))).link
        for made in seed_stores((hers, his), Randomness(), seed_bits, reserve_bits, link=link):
            made.close()

    def _store(self, mode: Mode, role: str) -> Path:
        return self._folder / role / f"{mode.protocol}.db"

    def _carries(self, key: str, mode: Mode) -> bool:
        traits = PROTOCOLS[mode.protocol]
        if key in _OF_PULSES:
            return mode.source == "decoy"
        if mode.protocol == self.first.protocol:
            return True
        if key == "epsilon":
            is_bound = isinstance(self._given[key], float)
            return traits.states_epsilon if is_bound else not traits.needs_epsilon
        return (
            key in _OF_PAPER_CODES
            and traits.uses_paper_codes
            and self._rules.traits.uses_paper_codes
        )
