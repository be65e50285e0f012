"""Excerpts of public bits, and the search for their stretches in a recording, at any bit offset.

The search seeds and extends, as sequence alignment does. Half a word that matches exactly gives an
offset, and the words around it tell how far the recording follows the stretch, with or without
noise. An excerpt gives its bits away, so take one only of bits that never become key.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Words, bytes_for
from qke.common.files.recordings.binary import reverse_each_byte
from qke.common.files.recordings.measurements import SiftedBits
from qke.common.kernels.jit import kernel
from qke.common.keys.reuse.fingerprints import (
    Integers,
    OtherBitOrder,
    is_varied,
    pieces,
    words_at,
)

# From a start to a stop.
Span = tuple[int, int]

WORD_BITS = 64
_MOST_WORDS = 4096
# A bit that agrees scores 1. This is the likelihood ratio of 11% errors against unrelated bits.
_ERROR_COST = 3.5
# Unrelated bits reach this at fewer than one offset in 10^23.
_TELLING_SCORE = 96
_SEED_ERRORS = 9
# Noise can make the last words of a stretch look unrelated.
_NOISY_MARGIN_WORDS = 2
_BITS_AT_ONCE = 1 << 23


@dataclass(frozen=True, repr=False)
class Excerpt:
    """Of a stretch of `length` bits: a word every `stride` bits, and one at its end."""

    length: int
    stride: int
    data: bytes

    @classmethod
    def of(cls, bits: SiftedBits, length: int, stride: int) -> "Excerpt":
        """Of the first `length` bits, which must fill a word."""
        stride = WORD_BITS * -(-max(stride, length // _MOST_WORDS) // WORD_BITS)
        return cls(length, stride, _read_words(bits, word_starts(length, stride)).tobytes())

    @property
    def words(self) -> Words:
        return np.frombuffer(self.data, np.uint64)

    @property
    def starts(self) -> Integers:
        return word_starts(self.length, self.stride)


def word_starts(length: int, stride: int) -> Integers:
    # On whole bytes, so that the other bit order keeps each bit in its word.
    last = (length - WORD_BITS) // 8 * 8
    return np.append(np.arange(0, last, stride), last)


def find_stretches(bits: SiftedBits, excerpts: Sequence[Excerpt]) -> Iterator[tuple[Excerpt, Span]]:
    """Where the bits follow an excerpt's stretch, also inverted or in the other bit order.

    Of a stretch that they hold several times, at least the last is found.
    """
    if not excerpts:
        return
    # A file may be shifted after its bit order is changed, or before.
    reordered = [replace(each, data=reverse_each_byte(each.data)) for each in excerpts]
    for number, (start, stop) in _find(bits, [*excerpts, *reordered]):
        is_reordered, number = divmod(number, len(excerpts))
        # The other order spreads the last bits of a stretch over their byte.
        spread = is_reordered * (-excerpts[number].length % 8)
        yield excerpts[number], (start, min(stop + spread, bits.length))
    for number, (start, stop) in _find(OtherBitOrder(bits), excerpts):
        yield excerpts[number], (start, 8 * bytes_for(stop))


def _find(bits: SiftedBits, excerpts: Sequence[Excerpt]) -> Iterator[tuple[int, Span]]:
    forms = [*excerpts, *(replace(each, data=(~each.words).tobytes()) for each in excerpts)]
    # A short and noisy stretch may have no exact seed, so its old place is always tried.
    for number, offset in _seeded_offsets(bits, forms) | {(each, 0) for each in range(len(forms))}:
        if span := _extend(bits, forms[number], offset):
            yield number % len(excerpts), span


def _seeded_offsets(bits: SiftedBits, excerpts: Sequence[Excerpt]) -> set[tuple[int, int]]:
    """Pairs of an excerpt's number and the position at which its stretch would start."""
    # A word that repeats, as in a test pattern, seeds once, which bounds the work at each offset.
    distinct = [np.unique(each.words, return_index=True) for each in excerpts]
    words = np.concatenate([each for each, _ in distinct])
    firsts = [first for _, first in distinct]
    starts = np.concatenate(
        [each.starts[first] for each, first in zip(excerpts, firsts, strict=True)]
    )
    owners = np.repeat(np.arange(len(excerpts)), [len(first) for first in firsts])
    halves = words.view(np.uint32)
    usable = np.flatnonzero(is_varied(np.bitwise_count(words), WORD_BITS).repeat(2))
    order = usable[np.argsort(halves[usable])]
    seeds = halves[order].astype(np.uint64)
    # A bit for each start of a seed. With under one bit in 256 set, few offsets need a search.
    sieve = np.zeros(1 << min(max(len(seeds).bit_length() + 5, 18), 25), np.uint8)
    slots = seeds % (8 * len(sieve))
    np.bitwise_or.at(sieve, slots // 8, (1 << slots % 8).astype(np.uint8))
    places = np.full(len(words), -1)
    for start, piece in pieces(bits):
        padded = np.append(piece.words(), np.zeros(2, np.uint64))
        _find_words(padded, piece.length, start, sieve, seeds, order, words, places)
    found = places >= 0
    return set(zip(owners[found].tolist(), (places - starts)[found].tolist(), strict=True))


def _extend(bits: SiftedBits, excerpt: Excerpt, offset: int) -> Span | None:
    """The part of the stretch that the bits follow if it starts at `offset`."""
    starts = excerpt.starts + offset
    inside = np.flatnonzero((starts >= 0) & (starts + WORD_BITS <= bits.length))
    if not len(inside):
        return None
    words = excerpt.words[inside]
    errors = np.bitwise_count(words ^ _read_words(bits, starts[inside]))
    # Padding speaks neither for nor against.
    varied = is_varied(np.bitwise_count(words), WORD_BITS)
    totals = np.append(0, np.cumsum((WORD_BITS - _ERROR_COST * errors) * varied))
    gains = totals - np.minimum.accumulate(totals)
    exact = np.flatnonzero(varied & (errors == 0))
    if gains.max() < _TELLING_SCORE and not len(exact):
        return None
    # The stretch may be interrupted, so the last word that looks related counts, not the best.
    related = np.flatnonzero(varied & (errors <= _SEED_ERRORS))
    best = len(gains) - 2 - int(gains[::-1].argmax())
    first, last = int(related.min(initial=best)), int(related.max(initial=best))
    margin = _NOISY_MARGIN_WORDS if errors[first : max(last, first + 1)].any() else 1
    beyond = inside[last] + margin
    stop = offset + excerpt.length if beyond >= len(starts) - 1 else starts[beyond] + WORD_BITS
    return max(0, int(starts[inside[first]]) - excerpt.stride), min(int(stop), bits.length)


def _read_words(bits: SiftedBits, starts: Integers) -> Words:
    parts = []
    # A stretch may be too long to hold in memory.
    for near in np.split(starts, np.flatnonzero(np.diff(starts // _BITS_AT_ONCE)) + 1):
        first = int(near[0])
        piece = bits.read(first, int(near[-1]) + WORD_BITS - first)
        parts.append(words_at(np.append(piece.words(), np.uint64(0)), near - first))
    return np.concatenate(parts)


@kernel
def _find_words(
    piece: Words,
    length: int,
    start: int,
    sieve: NDArray[np.uint8],
    seeds: Words,
    halves: Integers,
    words: Words,
    places: Integers,
) -> None:
    """Note in `places` where each word last turns up with one half exact and few errors."""
    one, mask = np.uint64(1), np.uint64(8 * len(sieve) - 1)
    for index in range((length + 63) // 64):
        low, high = piece[index], piece[index + 1] << one
        for shift in range(64):
            window = low >> np.uint64(shift) | high << np.uint64(63 - shift)
            slot = window & mask
            if not sieve[slot >> np.uint64(3)] >> (slot & np.uint64(7)) & one:
                continue
            seed = window & np.uint64(0xFFFF_FFFF)
            match = np.searchsorted(seeds, seed)
            while match < len(seeds) and seeds[match] == seed:
                word, at = halves[match] // 2, 64 * index + shift - 32 * (halves[match] % 2)
                match += 1
                if at < 0 or at + 64 > length:
                    continue
                whole = piece[at // 64] >> np.uint64(at % 64)
                whole |= piece[at // 64 + 1] << one << np.uint64(63 - at % 64)
                wrong, errors = whole ^ words[word], 0
                while wrong:
                    wrong &= wrong - one
                    errors += 1
                if errors <= _SEED_ERRORS:
                    places[word] = start + at
