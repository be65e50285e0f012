"""What each protocol is. Code asks these traits, and never compares a protocol's name.

It imports nothing heavy, so --help is quick.
"""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal

from qke.common.defaults import FINITE_ROUND_BITS, ROUND_BITS


@dataclass(frozen=True)
class Protocol:
    name: str
    round_bits: int  # of a full round, unless the user sets another
    # Where its code is, as "module:name". Each party imports only its own side, when it is used.
    terms: str
    alice: str  # an AliceSide
    bob: str  # a BobSide
    states_epsilon: bool = False  # whether its rounds' terms can carry one
    needs_epsilon: bool = False  # whether they always do
    verifies_key: bool = True  # or its key stays out of the pools, and replaces nothing
    uses_paper_codes: bool = False  # `code`, `mu` and κ apply
    bounds_each_basis: bool = False  # so it takes unequal bases, and laser pulses

    def load(self, part: Literal["terms", "alice", "bob"]) -> Any:
        return resolve_name(getattr(self, part))


# Weakest first. Bob refuses a protocol that comes before his own.
PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol(
            "original",
            ROUND_BITS,
            "qke.common.protocol.terms:PaperTerms",
            "qke.alice.protocol:ORIGINAL",
            "qke.bob.protocol:ORIGINAL",
            verifies_key=False,
            uses_paper_codes=True,
        ),
        Protocol(
            "improved",
            ROUND_BITS,
            "qke.common.protocol.terms:PaperTerms",
            "qke.alice.protocol:IMPROVED",
            "qke.bob.protocol:IMPROVED",
            states_epsilon=True,
            uses_paper_codes=True,
        ),
        Protocol(
            "finite-key",
            FINITE_ROUND_BITS,
            "qke.common.protocol.terms:FiniteTerms",
            "qke.alice.finite_key:FINITE_KEY",
            "qke.bob.finite_key:FINITE_KEY",
            states_epsilon=True,
            needs_epsilon=True,
            bounds_each_basis=True,
        ),
    )
}
DEFAULT_PROTOCOL = "improved"
# What laser pulses use, and what advice about unequal bases or many errors names.
GENERAL_PROTOCOL = "finite-key"
