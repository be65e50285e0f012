"""One run of BB84 with known content, written as a table in any spelling."""

import numpy as np

COUNT = 240
_random = np.random.default_rng(7)
ALICE_BITS, ALICE_BASES, BOB_BITS, BOB_BASES = _random.integers(0, 2, (4, COUNT), np.uint8)
LEVELS = _random.integers(0, 3, COUNT, np.uint8)
DETECTED = _random.random(COUNT) < 0.6
DETECTED[:3] = False
INDEX = 1 + np.cumsum(_random.integers(1, 9, COUNT))
ALICE_STATES, BOB_STATES = 2 * ALICE_BASES + ALICE_BITS, 2 * BOB_BASES + BOB_BITS
TRUTH = {"alice": (ALICE_BITS, ALICE_BASES), "bob": (BOB_BITS, BOB_BASES)}


def spelled(values, words):
    return np.array(words.split())[np.asarray(values, int)]


def where_detected(cells, otherwise):
    return np.where(DETECTED, np.asarray(cells).astype(str), otherwise)


def table(header, *columns, delimiter=","):
    rows = (delimiter.join(map(str, row)) for row in zip(*columns, strict=True))
    return "".join(f"{line}\n" for line in (header, *rows))


def assert_holds(recording, party, rows=slice(None)):
    bits, bases = TRUTH[party]
    np.testing.assert_array_equal(recording.bits, bits[rows], strict=True)
    np.testing.assert_array_equal(recording.bases, bases[rows], strict=True)
