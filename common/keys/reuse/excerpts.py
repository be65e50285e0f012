"""Excerpts of public bits, and the search for their stretches in a recording, at any bit offset.

The search seeds and extends, as sequence alignment does. Half a word that matches exactly gives an
offset, and the words around it tell how far the recording follows the stretch, with or without
noise. An excerpt gives its bits away, so take one only of bits that never become key.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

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
from qke.common.spans import Span, Spans

WORD_BITS = 64
_MOST_WORDS = 4096
# A bit that agrees scores 1. This is the likelihood ratio of 11% errors against unrelated bits.
_ERROR_COST = 3.5
# Unrelated bits reach this at fewer than one offset in 10^23.
_TELLING_SCORE = 96
_SEED_ERRORS = 9
# Noise can make the last words of a stretch look unrelated.
_NOISY_MARGIN_WORDS = 2
# Two words that are this far apart are unrelated.
_UNRELATED_ERRORS = 20
_BITS_AT_ONCE = 1 << 23


@dataclass(frozen=True, repr=False)
class Excerpt:
    """Of a recording's first `length` bits: a word every `stride` bits, and one at their end.

    Version 0.2 calibrated on such a stretch, and its stores hold these.
    """

    length: int
    stride: int
    data: bytes

    @property
    def words(self) -> Words:
        return np.frombuffer(self.data, np.uint64)

    @cached_property
    def starts(self) -> Integers:
        # On whole bytes, so that the other bit order keeps each bit in its word.
        last = (self.length - WORD_BITS) // 8 * 8
        return np.append(np.arange(0, last, self.stride), last)


@dataclass(frozen=True, repr=False)
class Comb(Excerpt):
    """Of a calibration that is spread over a recording: a few words of each of its `teeth`.

    It has neither length nor stride.
    """

    edges: bytes = b""

    @classmethod
    def of(cls, bits: SiftedBits, teeth: Spans) -> "Comb":
        comb = cls(0, 0, b"", np.array(teeth.edges, "<i8").tobytes())
        return replace(comb, data=_read_words(bits, comb.starts).tobytes())

    @property
    def teeth(self) -> Integers:
        return np.frombuffer(self.edges, "<i8").reshape(-1, 2)

    @cached_property
    def starts(self) -> Integers:
        """Stored combs depend on this rule. A tooth that holds no word on whole bytes has none."""
        first = -(-self.teeth[:, 0] // 8)
        size = np.maximum(self.teeth[:, 1] // 8 - first, 0)
        counts = np.minimum(size // 8, max(2, _MOST_WORDS // len(first)))
        tooth = np.repeat(np.arange(len(first)), counts)
        number = np.arange(len(tooth)) - (counts.cumsum() - counts)[tooth]
        steps = np.maximum(counts - 1, 1)[tooth]
        starts: Integers = 8 * (first[tooth] + number * (size[tooth] - 8) // steps)
        return starts


@dataclass(frozen=True, repr=False)
class Match:
    """Where a recording follows an excerpt. For a comb, `teeth` has where each found one ends."""

    excerpt: Excerpt
    spans: list[Span]
    teeth: dict[int, int]


def find_stretches(bits: SiftedBits, excerpts: Sequence[Excerpt]) -> Iterator[Match]:
    """Where the bits follow an excerpt's stretch, also inverted or in the other bit order.

    Of a stretch that they hold several times, at least the last is found.
    """
    if not excerpts:
        return
    # A file may be shifted after its bit order is changed, or before.
    reordered = [replace(each, data=reverse_each_byte(each.data)) for each in excerpts]
    for number, offset, found in _find(bits, [*excerpts, *reordered]):
        is_reordered, number = divmod(number, len(excerpts))
        # The other order spreads the bits at each end of a stretch over their byte.
        spans = [
            (
                start - is_reordered * ((start - offset) % 8),
                stop + is_reordered * ((offset - stop) % 8),
            )
            for start, stop in found.spans
        ]
        yield Match(excerpts[number], spans, found.teeth)
    for number, _, found in _find(OtherBitOrder(bits), excerpts):
        spans = [(start - start % 8, 8 * bytes_for(stop)) for start, stop in found.spans]
        yield Match(excerpts[number], spans, found.teeth)


def _find(bits: SiftedBits, excerpts: Sequence[Excerpt]) -> Iterator[tuple[int, int, Match]]:
    forms = [*excerpts, *(replace(each, data=(~each.words).tobytes()) for each in excerpts)]
    # A short and noisy stretch may have no exact seed, so its old place is always tried.
    unmoved = {(number, 0) for number, each in enumerate(forms) if _may_be_unmoved(bits, each)}
    for number, offset in _seeded_offsets(bits, forms) | unmoved:
        if found := _extend(bits, forms[number], offset):
            yield number % len(excerpts), offset, found


def _may_be_unmoved(bits: SiftedBits, excerpt: Excerpt) -> bool:
    """A comb reaches across its recording, so two words decide whether to read the rest."""
    if not isinstance(excerpt, Comb):
        return True
    return any(
        (int.from_bytes(bits.read(start, WORD_BITS).data, "little") ^ word).bit_count()
        < _UNRELATED_ERRORS
        for start, word in zip(excerpt.starts[:2].tolist(), excerpt.words[:2].tolist(), strict=True)
        if start + WORD_BITS <= bits.length
    )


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


def _extend(bits: SiftedBits, excerpt: Excerpt, offset: int) -> Match | None:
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
    if isinstance(excerpt, Comb):
        return _teeth_between(excerpt, inside[first], inside[last], offset)
    margin = _NOISY_MARGIN_WORDS if errors[first : max(last, first + 1)].any() else 1
    beyond = inside[last] + margin
    stop = offset + excerpt.length if beyond >= len(starts) - 1 else starts[beyond] + WORD_BITS
    return Match(excerpt, [(max(0, int(starts[inside[first]]) - excerpt.stride), int(stop))], {})


def _teeth_between(comb: Comb, first_word: int, last_word: int, offset: int) -> Match:
    words = comb.starts[[first_word, last_word]]
    first, last = np.searchsorted(comb.teeth[:, 1], words, side="right").tolist()
    teeth = (comb.teeth + offset).tolist()
    # Noise may hide the next teeth, or a cut may have left only a part of one.
    near = teeth[max(0, first - _NOISY_MARGIN_WORDS) : last + _NOISY_MARGIN_WORDS + 1]
    spans = [(max(0, start), stop) for start, stop in near if stop > 0]
    return Match(comb, spans, {tooth: teeth[tooth][1] for tooth in range(first, last + 1)})


def _read_words(bits: SiftedBits, starts: Integers) -> Words:
    parts = [np.empty(0, np.uint64)]
    # A stretch may be too long to hold in memory.
    for near in np.split(starts, np.flatnonzero(np.diff(starts // _BITS_AT_ONCE)) + 1):
        if not len(near):
            break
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
