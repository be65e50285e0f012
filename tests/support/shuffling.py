import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


def specified_order(size, seed):
    """The shuffle as docs/protocol.md words it, on a list."""
    stream = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()
    groups = [list(range(size))]
    while size > 1024 * len(groups):
        flips = np.frombuffer(stream.update(bytes(8 * -(-size // 64))), np.uint8)
        coins = iter(np.unpackbits(flips, bitorder="little").tolist())
        tossed = [[(next(coins), place) for place in group] for group in groups]
        groups = [[p for coin, p in group if coin == side] for side in (1, 0) for group in tossed]
    for group in groups:
        for i in range(len(group)):
            while True:
                j, low = divmod(int.from_bytes(stream.update(bytes(2)), "little") * (i + 1), 65536)
                if low >= 65536 % (i + 1):
                    break
            group[i], group[j] = group[j], group[i]
    return [place for group in groups for place in group]


def specified_sample(size, count, seed):
    """The sample of a round that is not shuffled, as docs/protocol.md words it."""
    stream = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()
    picked = set()
    for i in range(size - count, size):
        while True:
            j, low = divmod(int.from_bytes(stream.update(bytes(4)), "little") * (i + 1), 2**32)
            if low >= 2**32 % (i + 1):
                break
        picked.add(i if j in picked else j)
    return sorted(picked)
