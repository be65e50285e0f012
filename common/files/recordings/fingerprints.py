"""Fingerprints that recognise a recording once renamed, converted, cut, shifted or joined.

An anchor is a fixed pattern of 12 bits, at any bit offset. The 128 bits after it go through AES
under a secret, and half of the result is the fingerprint. Anchors depend on nothing but the bits
near them, so two recordings that share a stretch share its fingerprints.

A short recording might hold no anchor, so near the start 8 bits of the pattern are enough, and
the very first position always counts.
"""

import hmac
from collections.abc import Callable

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from qke.common.bits import Bits, Words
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


def recording_fingerprints(bits: SiftedBits, secret: bytes) -> tuple[Integers, Integers]:
    """Ascending positions and their fingerprints. A repeat is given at its first position."""
    return _fingerprints(bits, secret, lambda piece: piece)


def lookalike_fingerprints(bits: SiftedBits, secret: bytes) -> Integers:
    """For look-up only: the fingerprints if inverted, if in the other bit order, and if both."""
    forms = (Bits.__invert__, _other_bit_order, lambda piece: ~_other_bit_order(piece))
    return np.unique(np.concatenate([_fingerprints(bits, secret, form)[1] for form in forms]))


def opening_fingerprints(opening: Bits, secret: bytes) -> Integers:
    """Fingerprints of short windows in their places, so that a noisy copy shares some.

    Such a fingerprint gives its window away to whoever has the secret, so store them for public
    bits only.
    """
    count = min(len(opening), OPENING_BITS) // _OPENING_WINDOW_BITS
    windows = np.frombuffer(opening.data, "<u4", count)
    blocks = np.stack((windows, np.arange(count)), axis=1).astype("<u8")
    varied = _is_varied(np.bitwise_count(windows), _OPENING_WINDOW_BITS)
    return _encrypt(blocks[varied], secret, b"qke opening marks")


def _is_varied(ones: NDArray[np.integer], bits: int) -> NDArray[np.bool_]:
    """Unrelated recordings may both hold a run of one value, such as padding."""
    return (ones >= bits // 4) & (ones <= bits - bits // 4)


def _encrypt(blocks: Words, secret: bytes, purpose: bytes) -> Integers:
    # Each window is one block, so ECB is just the block cipher.
    cipher = Cipher(algorithms.AES(hmac.digest(secret, purpose, "sha256")), modes.ECB())
    return np.frombuffer(cipher.encryptor().update(blocks.tobytes()), "<i8")[::2].copy()


def _other_bit_order(piece: Bits) -> Bits:
    whole_bytes = piece.length // 8
    return Bits(reverse_each_byte(piece.data[:whole_bytes]), 8 * whole_bytes)


def _fingerprints(
    bits: SiftedBits, secret: bytes, form: Callable[[Bits], Bits]
) -> tuple[Integers, Integers]:
    position_parts, fingerprint_parts = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    last_anchor = -_LEAST_GAP_BITS
    for start in range(0, bits.length, _BITS_AT_ONCE):
        piece = form(bits.read(start, min(_BITS_AT_ONCE + 192, bits.length - start)))
        count = min(_BITS_AT_ONCE, piece.length - FINGERPRINT_SPAN_BITS + 1)
        if count <= 0:
            break
        words = np.append(piece.words(), np.uint64(0))
        anchors, last_anchor = _find_anchors(words, count, _ANCHOR_BITS, last_anchor)
        last_anchor -= _BITS_AT_ONCE
        if start == 0:
            early, _ = _find_anchors(words, min(count, _START_BITS), _SHORT_ANCHOR_BITS, 0)
            anchors = np.unique(np.concatenate([[0], early, anchors]))
        windows = _windows(words, anchors + _ANCHOR_BITS)
        varied = _is_varied(np.bitwise_count(windows).sum(axis=1), 128)
        anchors, windows = anchors[varied], windows[varied]
        position_parts.append(start + anchors)
        fingerprint_parts.append(_encrypt(windows, secret, b"qke recording marks"))
    positions, fingerprints = np.concatenate(position_parts), np.concatenate(fingerprint_parts)
    first_times = np.sort(np.unique(fingerprints, return_index=True)[1])
    return positions[first_times], fingerprints[first_times]


def _windows(words: Words, starts: Integers) -> Words:
    at = (starts // 64)[:, None] + np.arange(2)
    shifts = (starts % 64).astype(np.uint64)[:, None]
    # In two steps, because a shift by 64 is not defined.
    windows: Words = words[at] >> shifts | words[at + 1] << np.uint64(1) << np.uint64(63) - shifts
    return windows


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
