"""A batch's bits and bases on their way to the simulated channel.

Fair coins are a key stream in any case, so a large batch sends only the stream's key. The channel
learns the same, and the link carries little more than half as many bytes.
"""

from qke.common.bits import Bits
from qke.common.protocol.wire import read_bits
from qke.common.randomness import SEED_BYTES, Randomness

# More than a usual round of the paper's protocols has.
_LEAST_SEEDED = 1 << 22


def fair_coins(randomness: Randomness, count: int) -> tuple[Bits, bytes]:
    """The bits, and what tells them to the channel. Both are secret."""
    if count < _LEAST_SEEDED:
        bits = randomness.bits(count)
        return bits, bits.data
    seed = randomness.token()
    return Randomness(seed).bits(count), seed


def check(data: bytes, count: int) -> None:
    """Refuse what `read` would, without its work."""
    if not _is_seed(data, count):
        read_bits(data, count)


def read(data: bytes, count: int) -> Bits:
    return Randomness(data).bits(count) if _is_seed(data, count) else read_bits(data, count)


def _is_seed(data: bytes, count: int) -> bool:
    return count >= _LEAST_SEEDED and len(data) == SEED_BYTES
