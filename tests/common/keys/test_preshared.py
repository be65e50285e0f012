import base64
import gzip
import random

import numpy as np
import pytest

from qke.common.errors import InputError
from qke.common.keys.preshared import FEWEST_BYTES, MOST_BYTES, add_key, read_key_file
from qke.common.keys.seeding import seed_stores
from qke.common.keys.state import MOST_ADDED_FILES
from support.relay import seeded

KEY = random.Random(0).randbytes(50_000)
OTHER = random.Random(1).randbytes(5000)
TILTED = np.packbits(np.random.default_rng(0).random(400_000) < 0.52).tobytes()


def new_store(**options):
    return seed_stores((None, None), seeded("init"), 64, 1024, **options)[0]


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"", "has 0"),
        (KEY[: FEWEST_BYTES - 1], "has 255"),
        (bytes(MOST_BYTES + 1), "has more"),
        (KEY[:128].hex().encode(), "it is text"),
        (base64.encodebytes(KEY), "it is text"),
        (KEY[:200].hex().encode("utf-16"), "biased"),
        (b"\xff" * 256, "biased"),
        (TILTED, "biased"),
        (bytes(range(256)), "pattern"),
        (KEY[:128] * 2, "pattern"),
        (KEY + bytes(300), "not random"),
        (KEY * 2, "repeats"),
        (gzip.compress(KEY), "gzip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unfit_file_is_refused(tmp_path, data, complaint):
    (tmp_path / "key").write_bytes(data)
    with pytest.raises(InputError, match=complaint):
        read_key_file(tmp_path / "key")


def test_random_files_pass(tmp_path):
    for seed, size in enumerate([FEWEST_BYTES, 257, 1000, 4096] * 50 + [300_000]):
        (tmp_path / "key").write_bytes(data := random.Random(seed).randbytes(size))
        assert read_key_file(tmp_path / "key") == data


@pytest.mark.parametrize(
    "again",
    [KEY, KEY[:256], KEY[-256:], KEY[20_001:22_000], OTHER + KEY[7:3000] + OTHER[::-1]],
    ids=["whole", "start", "end", "middle", "within another"],
)
@pytest.mark.parametrize("first_by", ["init", "add"])
def test_key_that_was_given_before_is_refused(again, first_by):
    store = new_store(preshared=KEY) if first_by == "init" else new_store()
    if first_by == "add":
        add_key(store, KEY, "first")
    before = store.state
    with pytest.raises(InputError, match="second was given to this link before"):
        add_key(store, again, "second")
    assert store.state == before
    assert add_key(store, OTHER, "third") == 8 * (len(OTHER) - 16)


def test_any_check_fits_any_key_since_a_pad_masks_it():
    def check(data):
        add_key(store := new_store(), data, "")
        assert store.read("added", 0, 8 * len(data) - 128).data == data[16:]
        return int(store.state.added[0].check, 16)

    # Whoever sees the check of one key can name a pad under which it is that of any other.
    pad = check(KEY) ^ check(bytes(16) + OTHER)
    assert check(pad.to_bytes(16) + OTHER) == check(KEY)


def test_the_oldest_of_too_many_waiting_files_is_dropped():
    store = new_store()
    for number in range(MOST_ADDED_FILES + 1):
        add_key(store, KEY[300 * number : 300 * number + 300], "")
    assert len(store.state.summary().added) == MOST_ADDED_FILES
    oldest = store.state.added[0]
    assert store.read("added", oldest.start, oldest.bits).data == KEY[316:600]
