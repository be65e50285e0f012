"""Sifting (step 5): keeping the bits that a mask picks, 64 at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Bits, Words, words_for
from qke.common.kernels.bit_moves import deposit, extract
from qke.common.kernels.jit import kernel
from qke.common.kernels.lanes import count_ones, unvectorised
from qke.common.protocol.intensities import Intensities
from qke.common.security import assumptions
from qke.common.security.assumptions import Guarantee

Positions = NDArray[np.int64]


@dataclass(frozen=True, repr=False)
class Sifted:
    """A party's sifted bits, and what is public about each."""

    bits: Bits
    bases: Bits | None = None  # 1 for X
    intensities: Intensities | None = None
    assumptions: tuple[str, ...] = ()  # what an ε would rest on

    def __len__(self) -> int:
        return len(self.bits)

    def map(self, change: Callable[[Bits], Bits]) -> "Sifted":
        """Make one choice or one order of the bits, and of all that goes with them."""
        intensities = self.intensities and self.intensities.map(change)
        return Sifted(
            change(self.bits), self.bases and change(self.bases), intensities, self.assumptions
        )

    def guarantee(self, epsilon: float) -> Guarantee:
        """For key that is made of these bits."""
        signals = assumptions.PULSES if self.intensities else assumptions.SINGLE_QUBITS
        error = self.intensities.settings.intensity_error if self.intensities else 0
        tolerated = [assumptions.INTENSITY_ERROR.format(100 * error)] * bool(error)
        return Guarantee(epsilon, (*assumptions.ALWAYS, signals, *tolerated, *self.assumptions))


def sift(
    bits: Bits, bases: Bits | None, kept: Bits, intensities: Intensities | None = None
) -> Sifted:
    """Of bits that crossed the simulated channel."""
    raw = Sifted(bits, bases, intensities, (assumptions.SIMULATED,))
    return raw.map(lambda part: select(part, kept))


def select(bits: Bits, mask: Bits) -> Bits:
    if len(bits) != len(mask):
        raise ValueError("the mask and the bits differ in length")
    kept, count = np.empty(words_for(len(bits)) + 1, np.uint64), 0
    for words, chosen in zip(bits.word_views(), mask.word_views(), strict=True):
        count = _append(words, chosen, np.uint64(0), kept, count)
    return Bits.first(kept, count)


def spread(bits: Bits, mask: Bits) -> Bits:
    """The reverse of `select`: the bits go to the mask's ones, and the other places are zero."""
    if len(bits) != mask.count():
        raise ValueError("the mask has not as many ones as there are bits")
    words = mask.words()
    _spread(Bits(bits.data, len(bits) + 128).words(), words)
    return Bits.first(words, len(mask))


@kernel
def _spread(bits: Words, mask: Words) -> None:
    """Overwrite the mask with the result. `bits` has two words to spare."""
    one, last, taken = np.uint64(1), np.uint64(63), np.uint64(0)
    for index in range(len(mask)):
        word, shift = taken >> np.uint64(6), taken & last
        # In two steps, because a shift by 64 is not defined.
        following = bits[word] >> shift | bits[word + one] << one << last - shift
        taken += count_ones(mask[index])
        mask[index] = deposit(following, mask[index])


@kernel
def _append(bits: Words, mask: Words, flip: np.uint64, target: Words, filled: int) -> int:
    """Write after the first `filled` bits of `target`, which has a word to spare."""
    one, last = np.uint64(1), np.uint64(63)
    word, shift = np.uint64(filled >> 6), np.uint64(filled & 63)
    partial = target[word] & (one << shift) - one
    for index in range(len(bits)):
        chosen = mask[index] ^ flip
        kept = extract(bits[index], chosen)
        partial |= kept << shift
        target[word] = partial
        # Whether a word fills up is a coin toss, so no branch depends on it.
        end = shift + count_ones(chosen)
        is_full = end >> np.uint64(6)
        # In two steps, because a shift by 64 is not defined.
        partial = kept >> one >> last - shift | partial & is_full - one
        word, shift = word + is_full, end & last
    target[word] = partial
    return int(np.int64(word * np.uint64(64) + shift))


@kernel
def split_groups(bits: Words, edges: Positions, coins: Words) -> tuple[Words, Positions]:
    """The bits whose coin is 1, then the others. That halves each group between two edges."""
    one, groups = np.uint64(1), len(edges) - 1
    halves = np.empty(2 * groups + 1, np.int64)
    ones, word = np.int64(0), 0
    for edge in range(groups + 1):
        while word < edges[edge] >> 6:
            ones += np.int64(count_ones(coins[unvectorised(word)]))
            word += 1
        below = (one << np.uint64(edges[edge] & 63)) - one
        halves[edge] = ones + np.int64(count_ones(coins[min(word, len(coins) - 1)] & below))
    for edge in range(1, groups + 1):
        halves[groups + edge] = halves[groups] + edges[edge] - halves[edge]
    # What lies past the last edge is padding, which the second pass overwrites or leaves last.
    split = np.empty(len(bits) + 2, np.uint64)
    _append(bits, coins, np.uint64(0), split, 0)
    _append(bits, coins, ~np.uint64(0), split, halves[groups])
    return split[: len(bits)], halves
