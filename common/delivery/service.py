"""What a delivery interface asks of whoever holds key. No HTTP.

`master` and `slave` name applications: the one that draws keys, and the one that collects them.
A service refuses with InputError, KeysNotFound, Unauthorised or NoKey, and then consumes nothing.
It records what it hands out in the audit trail, and the interface records the refusals.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from qke.common.bits import Bits
from qke.common.errors import InputError

Keys = dict[bytes, Bits]  # by their IDs, each the 16 bytes of a UUID


class Stock(NamedTuple):
    """What a master could draw for a slave, and the key managers (KMEs) that serve the two."""

    source_kme_id: str
    target_kme_id: str
    stored_bits: int
    capacity_bits: int
    requires_epsilon: bool = False  # so that all of that key has one
    notes: Mapping[str, object] = {}  # what else the service can say of that key

    def refuse_if_too_large(self, bits: int) -> None:
        """Call it before refusing for lack of key, so that nobody is told to try again in vain."""
        if bits > self.capacity_bits:
            raise InputError(
                f"the request is for {bits:,} bits, and a full pool has {self.capacity_bits:,}; "
                "ask for less at a time, or raise pool_capacity_bits"
            )


class KeyService(Protocol):
    def admit(self, caller: str, partner: str) -> None:
        """Raise unless the two may share key. An interface calls this before each of the others."""

    async def stock(self, master: str, slave: str) -> Stock: ...

    async def draw(self, master: str, slave: str, size: int, number: int) -> Keys:
        """`number` new keys of `size` bits. On return, the slave can collect them."""

    async def collect(self, master: str, slave: str, key_ids: list[bytes]) -> Keys:
        """All of them in this order, and only once."""
