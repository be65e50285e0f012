"""What each protocol is. Code asks these traits, and never compares a protocol's name.

It imports nothing heavy, so --help is quick.
"""

from dataclasses import dataclass

from qke.common.defaults import FINITE_ROUND_BITS, ROUND_BITS


@dataclass(frozen=True)
class Protocol:
    name: str
    round_bits: int  # of a full round, unless the user sets another
    states_epsilon: bool = False  # whether its rounds' terms can carry one
    needs_epsilon: bool = False  # whether they always do
    verifies_key: bool = True  # or its key stays out of the pools, and replaces nothing
    uses_paper_codes: bool = False  # `code`, `mu` and κ apply
    bounds_each_basis: bool = False  # so it takes unequal bases, and laser pulses


# Weakest first. Bob refuses a protocol that comes before his own.
PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol("original", ROUND_BITS, verifies_key=False, uses_paper_codes=True),
        Protocol("improved", ROUND_BITS, uses_paper_codes=True),
        Protocol(
            "finite-key",
            FINITE_ROUND_BITS,
            states_epsilon=True,
            needs_epsilon=True,
            bounds_each_basis=True,
        ),
    )
}
DEFAULT_PROTOCOL = "improved"
# What laser pulses use, and what advice about unequal bases or many errors names.
GENERAL_PROTOCOL = "finite-key"
