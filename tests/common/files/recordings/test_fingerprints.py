import hmac
import re

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from qke.common.bits import Bits
from qke.common.files.recordings import fingerprints as marks
from qke.common.files.recordings.fingerprints import (
    MARK_SPAN_BITS,
    lookalike_marks,
    recording_marks,
)
from qke.common.files.recordings.readers import SiftedBits

SECRET = bytes(range(32))
BITS, OTHER = np.random.default_rng(1).integers(0, 2, (2, 400_000), np.uint8)
# Marks outlive an upgrade in the key store, so their definition is spelled out again here.
ANCHOR = "000110010111"


def sifted(bits):
    return SiftedBits.of(Bits.pack(bits))


def mark_set(bits, secret=SECRET):
    return set(recording_marks(sifted(bits), secret)[1].tolist())


def plain_anchors(digits, pattern, limit, last):
    for match in re.finditer(f"(?={pattern})", digits):
        if match.start() < limit and match.start() - last >= 256:
            yield match.start()
        last = match.start()


@pytest.mark.parametrize("bits_at_once", [1 << 16, 1 << 23])
def test_marks_match_a_plain_reference(monkeypatch, bits_at_once):
    monkeypatch.setattr(marks, "_BITS_AT_ONCE", bits_at_once)
    bits = BITS.copy()
    # Across the end of a piece; too soon after one in the piece before; at the last position.
    for start in (2 * 65536 - 5, 3 * 65536 - 20, 3 * 65536 + 20, len(bits) - MARK_SPAN_BITS):
        bits[start : start + 12] = list(map(int, ANCHOR))
    digits = "".join(map(str, bits))
    expected = sorted(
        {0}
        | set(plain_anchors(digits, ANCHOR, len(bits) - 139, -256))
        | set(plain_anchors(digits, ANCHOR[:8], 65536, 0))
    )
    key = hmac.digest(SECRET, b"qke recording marks", "sha256")
    cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
    blocks = [cipher.update(Bits.pack(bits[at + 12 : at + 140]).data) for at in expected]

    positions, found = recording_marks(sifted(bits), SECRET)
    assert positions.tolist() == expected
    assert found.tolist() == [int.from_bytes(block[:8], "little", signed=True) for block in blocks]


@pytest.mark.parametrize(
    "copy",
    [BITS[1:], BITS[200_003:260_000], BITS[77:5000], np.concatenate([OTHER[:99_999], BITS])],
    ids=["shifted", "cut", "cut short", "joined"],
)
def test_a_changed_copy_shares_marks(copy):
    assert len(mark_set(copy) & mark_set(BITS)) >= 3


def test_other_bits_or_another_secret_share_none():
    assert mark_set(BITS).isdisjoint(mark_set(OTHER))
    assert mark_set(BITS).isdisjoint(mark_set(BITS, b"another secret"))
    assert mark_set(BITS).isdisjoint(lookalike_marks(sifted(OTHER), SECRET).tolist())


def test_inverted_and_reordered_copies_are_lookalikes():
    reordered = BITS.reshape(-1, 8)[:, ::-1].ravel()
    for copy in (1 - BITS, reordered, 1 - reordered):
        assert mark_set(BITS) <= set(lookalike_marks(sifted(copy), SECRET).tolist())


@pytest.mark.parametrize("pattern", ["01", ANCHOR, ANCHOR + "01" * 150])
def test_a_repeating_pattern_has_few_marks(pattern):
    assert 1 <= len(mark_set(np.resize(np.array(list(pattern), np.uint8), 10**6))) <= 3


def test_padding_has_no_marks():
    assert not mark_set(np.resize(np.array(list(ANCHOR + "0" * 300), np.uint8), 10**4))


def test_opening_marks_match_a_plain_reference():
    key = hmac.digest(SECRET, b"qke opening marks", "sha256")
    cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
    blocks = [
        cipher.update(Bits.pack(window).data + bytes(4) + place.to_bytes(8, "little"))
        for place, window in enumerate(BITS[:16_384].reshape(-1, 32))
        if 8 <= window.sum() <= 24
    ]
    expected = [int.from_bytes(block[:8], "little", signed=True) for block in blocks]
    assert marks.opening_marks(Bits.pack(BITS), SECRET).tolist() == expected


def test_marks_need_one_whole_span():
    assert len(mark_set(BITS[:MARK_SPAN_BITS])) == 1
    assert not mark_set(BITS[: MARK_SPAN_BITS - 1])
