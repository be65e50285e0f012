import hmac
import re

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from qke.common.bits import Bits
from qke.common.files.recordings.readers import SiftedBits
from qke.common.keys.reuse import fingerprints
from qke.common.keys.reuse.fingerprints import (
    FINGERPRINT_SPAN_BITS,
    lookalike_fingerprints,
    recording_fingerprints,
)

SECRET = bytes(range(32))
BITS, OTHER = np.random.default_rng(1).integers(0, 2, (2, 400_000), np.uint8)
# Fingerprints outlive an upgrade in the key store, so their definition is spelled out again here.
ANCHOR = "000110010111"


def sifted(bits):
    return SiftedBits.of(Bits.pack(bits))


def fingerprint_set(bits, secret=SECRET):
    return set(recording_fingerprints(sifted(bits), secret)[1].tolist())


def plain_anchors(digits, pattern, limit, last):
    for match in re.finditer(f"(?={pattern})", digits):
        if match.start() < limit and match.start() - last >= 256:
            yield match.start()
        last = match.start()


@pytest.mark.parametrize("bits_at_once", [1 << 16, 1 << 23])
def test_fingerprints_match_a_plain_reference(monkeypatch, bits_at_once):
    monkeypatch.setattr(fingerprints, "_BITS_AT_ONCE", bits_at_once)
    bits = BITS.copy()
    # Across the end of a piece; too soon after one in the piece before; at the last position.
    for start in (2 * 65536 - 5, 3 * 65536 - 20, 3 * 65536 + 20, len(bits) - FINGERPRINT_SPAN_BITS):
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

    positions, found = recording_fingerprints(sifted(bits), SECRET)
    assert positions.tolist() == expected
    assert found.tolist() == [int.from_bytes(block[:8], "little", signed=True) for block in blocks]


@pytest.mark.parametrize(
    "copy",
    [BITS[1:], BITS[200_003:260_000], BITS[77:5000], np.concatenate([OTHER[:99_999], BITS])],
    ids=["shifted", "cut", "cut short", "joined"],
)
def test_a_changed_copy_shares_fingerprints(copy):
    assert len(fingerprint_set(copy) & fingerprint_set(BITS)) >= 3


def test_other_bits_or_another_secret_share_none():
    assert fingerprint_set(BITS).isdisjoint(fingerprint_set(OTHER))
    assert fingerprint_set(BITS).isdisjoint(fingerprint_set(BITS, b"another secret"))
    assert fingerprint_set(BITS).isdisjoint(
        lookalike_fingerprints(sifted(OTHER), SECRET)[1].tolist()
    )


def test_inverted_and_reordered_copies_are_lookalikes():
    reordered = BITS.reshape(-1, 8)[:, ::-1].ravel()
    for copy in (1 - BITS, reordered, 1 - reordered):
        assert fingerprint_set(BITS) <= set(
            lookalike_fingerprints(sifted(copy), SECRET)[1].tolist()
        )


@pytest.mark.parametrize("pattern", ["01", ANCHOR, ANCHOR + "01" * 150])
def test_a_repeating_pattern_has_few_fingerprints(pattern):
    assert 1 <= len(fingerprint_set(np.resize(np.array(list(pattern), np.uint8), 10**6))) <= 3


def test_padding_has_no_fingerprints():
    assert not fingerprint_set(np.resize(np.array(list(ANCHOR + "0" * 300), np.uint8), 10**4))


def test_opening_fingerprints_match_a_plain_reference():
    key = hmac.digest(SECRET, b"qke opening marks", "sha256")
    cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
    blocks = [
        cipher.update(Bits.pack(window).data + bytes(4) + place.to_bytes(8, "little"))
        for place, window in enumerate(BITS[:16_384].reshape(-1, 32))
        if 8 <= window.sum() <= 24
    ]
    expected = [int.from_bytes(block[:8], "little", signed=True) for block in blocks]
    assert fingerprints.opening_fingerprints(Bits.pack(BITS), SECRET).tolist() == expected


def test_fingerprints_need_one_whole_span():
    assert len(fingerprint_set(BITS[:FINGERPRINT_SPAN_BITS])) == 1
    assert not fingerprint_set(BITS[: FINGERPRINT_SPAN_BITS - 1])


def test_window_fingerprints_match_a_plain_reference():
    key = hmac.digest(SECRET, b"qke window fingerprints", "sha256")
    cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
    blocks = [cipher.update(Bits.pack(BITS[at : at + 128] ^ BITS[at]).data) for at in range(3, 173)]
    positions, found = fingerprints.window_fingerprints(sifted(BITS[:300]), 3, 1000, SECRET)
    assert positions.tolist() == list(range(3, 173))
    assert found.tolist() == [int.from_bytes(block[:8], "little", signed=True) for block in blocks]
