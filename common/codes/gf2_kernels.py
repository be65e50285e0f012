"""Compiled loops behind `gf2.Matrix`. Rows are packed into an even number of 64-bit words."""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Words
from qke.common.kernels.jit import kernel
from qke.common.kernels.lanes import load, store


@kernel
def multiply(panels: NDArray[np.uint32], right: Words, product: Words) -> None:
    """The method of four Russians: `product` = left · `right`.

    panels[p, i] holds columns 32p to 32p+31 of the left matrix's row i. Each of its bytes looks up
    a ready sum of 8 rows of `right`, 256 columns at a time, so the four tables stay in L1. Rows
    have at least four words, and the last strip may overlap the one before.
    """
    rows = panels.shape[1]
    inner, width = right.shape
    tables = np.zeros(4 * 1024, np.uint64)
    strip = np.empty(4 * rows, np.uint64)
    for start in range(0, width, 4):
        word = min(start, width - 4)
        for index in range(4 * rows):
            strip[index] = 0
        for panel in range((inner + 31) // 32):
            for bit in range(min(32, inner - 32 * panel)):
                row = load(right, (32 * panel + bit) * width + word, 4)
                table, filled = 1024 * (bit >> 3), 4 << (bit & 7)
                for entry in range(table, table + filled, 4):
                    store(tables, entry + filled, load(tables, entry, 4) ^ row)
            selectors = panels[panel]
            for index in range(rows):
                chosen = np.int64(selectors[index])
                low = load(tables, 4 * (chosen & 255), 4)
                low = low ^ load(tables, 1024 + 4 * (chosen >> 8 & 255), 4)
                high = load(tables, 2048 + 4 * (chosen >> 16 & 255), 4)
                high = high ^ load(tables, 3072 + 4 * (chosen >> 24), 4)
                store(strip, 4 * index, load(strip, 4 * index, 4) ^ low ^ high)
        for index in range(rows):
            store(product, index * width + word, load(strip, 4 * index, 4))


@kernel
def multiply_sparse(
    starts: NDArray[np.int32], columns: NDArray[np.int32], right: Words, product: Words
) -> None:
    """`product` += left · `right`, for a left matrix in compressed rows."""
    width = right.shape[1]
    for row in range(len(starts) - 1):
        for word in range(0, width, 2):
            total = load(product, row * width + word, 2)
            for edge in range(starts[row], starts[row + 1]):
                total = total ^ load(right, columns[edge] * width + word, 2)
            store(product, row * width + word, total)


@kernel
def accumulate(source: Words, order: NDArray[np.uint32], target: Words) -> None:
    """Row i of `target` becomes the sum of the rows order[0] to order[i] of `source`."""
    rows, width = source.shape
    for word in range(0, width if rows else 0, 2):
        store(target, word, load(source, order[0] * width + word, 2))
    # Whole rows at a time, so that each cache line is fetched once.
    for row in range(1, rows):
        chosen, at = order[row] * width, row * width
        for word in range(0, width, 2):
            total = load(target, at - width + word, 2) ^ load(source, chosen + word, 2)
            store(target, at + word, total)


@kernel
def split_rows(stream: Words, columns: int, words: Words) -> None:
    """Cut a string of bits into rows."""
    for row in range(len(words)):
        for start in range(0, columns, 64):
            position, size = row * columns + start, min(64, columns - start)
            index, shift = position >> 6, position & 63
            word = stream[index] >> np.uint64(shift)
            if shift + size > 64:
                word |= stream[index + 1] << np.uint64(64 - shift)
            words[row, start >> 6] = word & ~np.uint64(0) >> np.uint64(64 - size)


@kernel
def join_rows(words: Words, columns: int, stream: Words) -> None:
    """Lay rows end to end in a zeroed string, which has one word to spare."""
    for row in range(len(words)):
        for start in range(0, columns, 64):
            position, word = row * columns + start, words[row, start >> 6]
            index, shift = position >> 6, position & 63
            stream[index] |= word << np.uint64(shift)
            stream[index + 1] |= word >> np.uint64(1) >> np.uint64(63 - shift)


@kernel
def transpose(source: Words, target: Words) -> None:
    """Transpose 64×64 tiles, each by swapping ever smaller off-diagonal blocks."""
    tile = np.empty(64, np.uint64)
    for top in range(0, source.shape[0], 64):
        for word in range((target.shape[0] + 63) // 64):
            for row in range(64):
                tile[row] = source[top + row, word] if top + row < len(source) else np.uint64(0)
            size, mask = 32, np.uint64(0xFFFFFFFF)
            while size:
                for corner in range(0, 64, 2 * size):
                    for row in range(corner, corner + size):
                        swap = (tile[row] >> np.uint64(size) ^ tile[row + size]) & mask
                        tile[row] ^= swap << np.uint64(size)
                        tile[row + size] ^= swap
                size >>= 1
                mask ^= mask << np.uint64(size)
            for row in range(min(64, target.shape[0] - 64 * word)):
                target[64 * word + row, top >> 6] = tile[row]


@kernel
def eliminate(words: Words, columns: int, above: bool, pivots: NDArray[np.int64]) -> int:
    """Gaussian elimination in place, also `above` each pivot if asked. Returns the rank.

    It clears eight columns at a time. sums[byte] is the sum of their pivot rows that has that
    byte in the pivots' places, so one look-up reduces a row.
    """
    rows, width = words.shape
    sums = np.zeros((256, width), np.uint64)
    # Typed zeros, or numba would compile `_add` again for each constant.
    rank = none = int(np.int64(0))
    for left in range(0, columns, 8):
        word, shift = left >> 7 << 1, np.uint64(left & 63)
        strip, sums_strip = words[:, left >> 6], sums[:, left >> 6]
        first, places = rank, none
        for bit in range(8):
            for found in range(rank, rows):
                byte = int(np.int64(strip[found] >> shift)) & places
                if np.int64((strip[found] ^ sums_strip[byte]) >> shift) >> bit & 1:
                    _add(sums, 1 << bit, words, found, sums, byte, word)
                    # The pivot rows are written back below, so this one's place is free.
                    _add(words, found, words, rank, sums, none, word)
                    for known in range(1, 1 << bit):
                        if known & places == known:
                            if np.int64(sums_strip[known] >> shift) >> bit & 1:
                                _add(sums, known, sums, known, sums, 1 << bit, word)
                            _add(sums, known | 1 << bit, sums, known, sums, 1 << bit, word)
                    pivots[rank] = left + bit
                    places |= 1 << bit
                    rank += 1
                    break
        for row in range(0 if above else first, rows if places else 0):
            byte = int(np.int64(strip[row] >> shift)) & places
            if first <= row < rank:
                _add(words, row, sums, 1 << (pivots[row] - left), sums, none, word)
            elif byte:
                _add(words, row, words, row, sums, byte, word)
    return rank


@kernel
def _add(total: Words, row: int, left: Words, i: int, right: Words, j: int, start: int) -> None:
    """total[row] = left[i] + right[j], from the word `start` on."""
    width = total.shape[1]
    for word in range(start, width, 2):
        pair = load(left, i * width + word, 2) ^ load(right, j * width + word, 2)
        store(total, row * width + word, pair)
