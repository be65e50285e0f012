"""A key service that hands out only the key that its link's pace has released."""

from collections.abc import Callable

from qke.common.delivery.service import Keys, KeyService, Stock
from qke.common.errors import NoKey


class PacedKeys:
    def __init__(self, service: KeyService, held_bits: Callable[[], int]) -> None:
        self._service, self._held_bits = service, held_bits
        self._promised_bits = 0  # to draws that are under way
        self.admit, self.collect = service.admit, service.collect

    async def stock(self, master: str, slave: str) -> Stock:
        stock = await self._service.stock(master, slave)
        released = stock.stored_bits - self._held_bits() - self._promised_bits
        return stock._replace(stored_bits=max(0, released))

    async def draw(self, master: str, slave: str, size: int, number: int) -> Keys:
        bits, stock = size * number, await self.stock(master, slave)
        if bits > (released := stock.stored_bits):
            stock.refuse_if_too_large(bits)
            raise NoKey(f"the link is paced, and has released only {released:,} bits; try later")
        self._promised_bits += bits
        try:
            return await self._service.draw(master, slave, size, number)
        finally:
            self._promised_bits -= bits
