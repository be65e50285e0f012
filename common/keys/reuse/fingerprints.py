"""Fingerprints that recognise a recording once renamed, converted, cut, shifted or joined.

An anchor is a fixed pattern of 12 bits, at any bit offset. The 128 bits after it go through AES
under a secret, and half of the result is the fingerprint. Anchors depend on nothing but the bits
near them, so two recordings that share a stretch share its fingerprints.

A short recording might hold no anchor, so near the start 8 bits of the pattern are enough, and
the very first position always counts.
"""

import hmac
from collections.abc import Iterator

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from qke.common.bits import Bits, Words, bytes_for
from qke.common.files.recordings.binary import reverse_each_byte
from qke.common.files.recordings.measurements import SiftedBits
from qke.common.kernels.jit import kernel

Integers = NDArray[np.int64]

# Stored fingerprints depend on all of these constants. The pattern is balanced, so that it turns up
# in biased bits too, and cannot overlap itself.
_ANCHOR = 0b1110_1001_1000
_ANCHOR_BITS = 12
_SHORT_ANCHOR_BITS = 8
_START_BITS = 1 << 16
# From a fingerprint's position to the end of its window.
FINGERPRINT_SPAN_BITS = _ANCHOR_BITS + 128
# An anchor this soon after another is passed over, which bounds the fingerprints of any input.
_LEAST_GAP_BITS = 256

_BITS_AT_ONCE = 1 << 23
# Short enough that some windows escape an error rate of 11%.
_OPENING_WINDOW_BITS = 32
OPENING_BITS = 1 << 14
WINDOW_BITS = 128


class OtherBitOrder(SiftedBits):
    """The whole bytes of a string, each read backwards."""

    def __init__(self, bits: SiftedBits) -> None:
        super().__init__(bits.length // 8 * 8)
        self._bits = bits

    def _read(self, start: int, count: int) -> Bits:
        spare = start % 8
        whole = self._bits.read(start - spare, 8 * bytes_for(spare + count))
        return Bits(reverse_each_byte(whole.data), whole.length)[spare : spare + count]


def recording_fingerprints(bits: SiftedBits, secret: bytes) -> tuple[Integers, Integers]:
    """Ascending positions and their fingerprints."""
    return _fingerprints(bits, secret, inverted=False)


def lookalike_fingerprints(bits: SiftedBits, secret: bytes) -> tuple[Integers, Integers]:
    """For look-up only: positions and fingerprints if inverted, in the other bit order, or both."""
    reordered = OtherBitOrder(bits)
    forms = ((bits, True), (reordered, False), (reordered, True))
    positions, fingerprints = zip(
        *(_fingerprints(form, secret, flip) for form, flip in forms), strict=True
    )
    return np.concatenate(positions), np.concatenate(fingerprints)


def is_full_anchor(bits: SiftedBits, position: int) -> bool:
    """Whether the fingerprint at this position is found far from the start of a recording too."""
    return int.from_bytes(bits.read(position, _ANCHOR_BITS).data, "little") == _ANCHOR


def window_fingerprints(
    bits: SiftedBits, start: int, stop: int, secret: bytes
) -> tuple[Integers, Integers]:
    """The positions from `start` to `stop` where a varied window starts, and its fingerprint.

    A window and its inverse have one fingerprint.
    """
    start, stop = max(0, start), min(stop, bits.length - WINDOW_BITS + 1)
    if start >= stop:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    piece = bits.read(start, stop - start + WINDOW_BITS - 1)
    windows = _windows(np.append(piece.words(), np.uint64(0)), np.arange(stop - start))
    windows ^= -(windows[:, :1] & np.uint64(1))
    varied = np.flatnonzero(is_varied(np.bitwise_count(windows).sum(axis=1), WINDOW_BITS))
    return start + varied, encrypt(windows[varied], secret, b"qke window fingerprints")


def pieces(bits: SiftedBits) -> Iterator[tuple[int, Bits]]:
    """Parts that fit in memory, with their starts. They overlap by a fingerprint's span."""
    for start in range(0, bits.length, _BITS_AT_ONCE):
        yield start, bits.read(start, min(_BITS_AT_ONCE + 192, bits.length - start))


def opening_fingerprints(opening: Bits, secret: bytes) -> Integers:
    """Fingerprints of short windows in their places, so that a noisy copy shares some.

    Such a fingerprint gives its window away to whoever has the secret, so store them for public
    bits only.
    """
    count = min(len(opening), OPENING_BITS) // _OPENING_WINDOW_BITS
    windows = np.frombuffer(opening.data, "<u4", count)
    blocks = np.stack((windows, np.arange(count)), axis=1).astype("<u8")
    varied = is_varied(np.bitwise_count(windows), _OPENING_WINDOW_BITS)
    return encrypt(blocks[varied], secret, b"qke opening marks")


def is_varied(ones: NDArray[np.integer], bits: int) -> NDArray[np.bool_]:
    """Unrelated recordings may both hold a run of one value, such as padding."""
    return (ones >= bits // 4) & (ones <= bits - bits // 4)


def encrypt(blocks: Words, secret: bytes, purpose: bytes) -> Integers:
    # Each window is one block, so ECB is just the block cipher.
    cipher = Cipher(algorithms.AES(hmac.digest(secret, purpose, "sha256")), modes.ECB())
    return np.frombuffer(cipher.encryptor().update(blocks.tobytes()), "<i8")[::2].copy()


def _fingerprints(bits: SiftedBits, secret: bytes, inverted: bool) -> tuple[Integers, Integers]:
    position_parts, fingerprint_parts = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    last_anchor = -_LEAST_GAP_BITS
    for start, piece in pieces(bits):
        count = min(_BITS_AT_ONCE, piece.length - FINGERPRINT_SPAN_BITS + 1)
        if count <= 0:
            break
        words = np.append((~piece if inverted else piece).words(), np.uint64(0))
        anchors, last_anchor = _find_anchors(words, count, _ANCHOR_BITS, last_anchor)
        last_anchor -= _BITS_AT_ONCE
        if start == 0:
            early, _ = _find_anchors(words, min(count, _START_BITS), _SHORT_ANCHOR_BITS, 0)
            anchors = np.unique(np.concatenate([[0], early, anchors]))
        windows = _windows(words, anchors + _ANCHOR_BITS)
        varied = is_varied(np.bitwise_count(windows).sum(axis=1), 128)
        anchors, windows = anchors[varied], windows[varied]
        position_parts.append(start + anchors)
        fingerprint_parts.append(encrypt(windows, secret, b"qke recording marks"))
    return np.concatenate(position_parts), np.concatenate(fingerprint_parts)


def _windows(words: Words, starts: Integers) -> Words:
    return words_at(words, starts[:, None] + np.array([0, 64]))


def words_at(words: Words, starts: Integers) -> Words:
    """The 64 bits from each start. `words` needs a spare word at its end."""
    at, shifts = starts // 64, (starts % 64).astype(np.uint64)
    # In two steps, because a shift by 64 is not defined.
    found: Words = words[at] >> shifts | words[at + 1] << np.uint64(1) << np.uint64(63) - shifts
    return found


@kernel
def _find_anchors(words: Words, count: int, anchor_bits: int, last: int) -> tuple[Integers, int]:
    """The anchors to keep among the first `count` positions, and the last one seen."""
    anchors = np.empty(count // _LEAST_GAP_BITS + 1, np.int64)
    found = 0
    one = np.uint64(1)
    for word in range((count + 63) // 64):
        # 64 positions at once: bit i survives if the pattern starts at bit i.
        low, high = words[word], words[word + 1] << one
        matches = ~np.uint64(0)
        for offset in range(_ANCHOR_BITS):
            if offset < anchor_bits:
                shifted = low >> np.uint64(offset) | high << np.uint64(63 - offset)
                matches &= shifted if _ANCHOR >> offset & 1 else ~shifted
        position = 64 * word
        while matches and position < count:
            if matches & one:
                if position - last >= _LEAST_GAP_BITS:
                    anchors[found] = position
                    found += 1
                last = position
            matches >>= one
            position += 1
    return anchors[:found], last
