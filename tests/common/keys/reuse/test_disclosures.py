"""Which bits of a mended recording a store knows to be public."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from qke.alice.planning.stretches import spread
from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.keys.reuse import fingerprints
from qke.common.keys.reuse.disclosures import load_excerpts
from qke.common.keys.reuse.usage import Usage
from qke.common.keys.seeding import seed_stores
from qke.common.keys.store import KeyStore
from qke.common.randomness import Randomness
from qke.common.spans import Spans
from support.recordings import rows_of, sifted_pair, table_pair

PUBLIC = 73_681
BITS, NOISY = sifted_pair(300_000, qber=0.11)
FRESH = sifted_pair(300_000, seed=2)[0]
USED = "has fed this pool before"


def new_store(path=None):
    ours, other = seed_stores((path, None), Randomness(bytes(32)), 1 << 13)
    other.close()
    return ours


def usage(store, recording, rows=None):
    bits = recording if rows is None else recording.bits[rows]
    sifted = SiftedBits.of(Bits.pack(bits))
    return Usage(store, sifted if rows is None else recording, sifted, rows)


def join(*parts):
    return np.concatenate(parts)


def reorder(bits):
    return bits[: len(bits) // 8 * 8].reshape(-1, 8)[:, ::-1].ravel()


def same_basis(hers, his):
    return np.flatnonzero(hers.bases == his.bases)


def sample_store(name, folder):
    return KeyStore.open(Path(shutil.copy(Path(__file__).parents[3] / "samples" / name, folder)))


@pytest.fixture(scope="module")
def tried(tmp_path_factory):
    """Version 0.2 wrote it, on disclosing the first `PUBLIC` of `BITS`, and 5,000 of `HERS`."""
    store = sample_store("recordings-v2/tried.db", tmp_path_factory.mktemp("tried"))
    yield store
    store.close()


# Each gives the mended file, the end of its public bits, and how far that may be overstated.
MENDED = {
    "same": (BITS, PUBLIC, 0),
    "cut at the end": (BITS[:100_000], PUBLIC, 0),
    "shorter than was disclosed": (BITS[:70_000], 70_000, 0),
    "shifted": (BITS[1:], PUBLIC - 1, 0),
    "cut at both ends": (BITS[30_001:30_400], 399, 0),
    "100 bits left": (BITS[PUBLIC - 100 :], 100, 0),
    "3 bits left": (BITS[PUBLIC - 3 :], 3, 0),
    "3 bits left, inverted": (1 - BITS[PUBLIC - 3 :], 3, 0),
    "1 bit left, other order": (reorder(BITS[PUBLIC - 1 :]), 8, 0),
    "no bit left": (BITS[PUBLIC:], 0, 0),
    "other bits": (FRESH, 0, 0),
    "inverted": (1 - BITS, PUBLIC, 0),
    "other order": (reorder(BITS), 73_688, 0),
    "other order, then shifted": (1 - reorder(BITS)[3:], 73_685, 0),
    "shifted, then other order": (reorder(BITS[3:]), 73_680, 0),
    "a bit dropped": (np.delete(BITS, 40_000), PUBLIC - 1, 0),
    "noisy": (NOISY, PUBLIC, 0),
    "noisy, cut and inverted": (1 - NOISY[12_345:], PUBLIC - 12_345, 0),
    "behind other bits": (join(FRESH[:777], BITS), PUBLIC + 777, 0),
    "before other bits": (join(BITS[:5000], FRESH), 5000, 400),
    "noisy, before other bits": (join(NOISY[:50_000], FRESH), 50_000, 700),
    "between other bits": (join(FRESH[:99_999], BITS[500:900], FRESH[99_999:]), 100_399, 400),
    "3 bits left, behind other bits": (join(FRESH[:99_999], BITS[PUBLIC - 3 :]), 100_002, 0),
}


@pytest.mark.parametrize("name", MENDED)
def test_public_bits_are_found_in_a_mended_file(tried, name):
    bits, end, slack = MENDED[name]
    found = usage(tried, bits)
    assert end <= found.public.stop <= end + slack
    assert found.objection() is None


def test_a_file_that_holds_them_twice_is_refused(tried):
    found = usage(tried, join(BITS[:80_000], BITS))
    assert found.public.stop == 80_000 + PUBLIC
    assert "the same stretch of bits twice" in found.objection()


def test_public_bits_far_behind_others_are_refused(tried):
    assert "an earlier try made public" in usage(tried, join(FRESH, BITS[:200_000])).objection()


TEETH = spread(Spans.between(0, len(BITS)), 7000)
IS_PUBLIC = np.isin(np.arange(len(BITS)), TEETH.take(np.arange(len(BITS))))
QUIET = sifted_pair(300_000, qber=0.04)[1]


@pytest.fixture(scope="module")
def calibrated():
    store = new_store()
    usage(store, BITS).disclose(TEETH)
    return store


@pytest.mark.parametrize("copy", [BITS, 1 - BITS, QUIET], ids=["same", "inverted", "noisy"])
@pytest.mark.parametrize(
    "mend",
    [
        lambda bits, _: bits,
        lambda bits, _: bits[1:],
        lambda bits, _: bits[TEETH.edges[20] + 61 : TEETH.edges[100] + 2],
        lambda bits, _: reorder(bits),
        lambda bits, _: reorder(bits)[3:],
        lambda bits, _: reorder(bits[3:]),
        lambda bits, _: np.delete(bits, 140_000),
        lambda bits, other: join(other[:777], bits[50_000:150_000], other[-9999:]),
    ],
    ids=["whole", "shifted", "cut", "order", "order, shift", "shift, order", "slip", "joined"],
)
def test_a_spread_calibration_is_found_in_a_mended_file(calibrated, copy, mend):
    found, expected = usage(calibrated, mend(copy, FRESH)), mend(IS_PUBLIC, 0 * FRESH)
    assert found.public.take(expected).sum() == expected.sum()
    assert found.public.size <= 1.4 * expected.sum()
    assert found.objection() is None


def test_other_bits_follow_no_calibration(calibrated):
    assert not usage(calibrated, FRESH).public


def test_a_short_calibration_is_found_in_the_other_partys_copy():
    store = new_store()
    usage(store, BITS[:10_000]).disclose(teeth := spread(Spans.between(0, 10_000), 500))
    assert usage(store, NOISY[:10_000]).public == teeth


def test_retries_and_restarts_do_not_creep(tmp_path):
    store = new_store(tmp_path / "alice.db")
    usage(store, BITS).disclose(TEETH)
    for _ in range(3):
        store.close()
        store = KeyStore.open(tmp_path / "alice.db")
        again = usage(store, BITS)
        assert again.public == TEETH
        again.disclose(TEETH)
    assert len(load_excerpts(store)) == 1
    store.close()


def test_the_store_holds_no_secret_bit_in_the_clear(calibrated):
    other = new_store()
    usage(other, np.where(IS_PUBLIC, BITS, 1 - BITS)).disclose(TEETH)
    assert load_excerpts(calibrated) == load_excerpts(other) != []


def test_no_mark_is_partly_public():
    store = new_store()
    secret = bytes.fromhex(store.state.secret)
    positions, found = fingerprints.recording_fingerprints(SiftedBits.of(Bits.pack(BITS)), secret)
    run = usage(store, BITS)
    run.disclose(Spans.between(positions[5] + 4, positions[5] + 132))
    run.spend(50_000)
    assert store.known_fingerprints(found[4:7].tolist()) == {found[4], found[6]}


HERS, HIS = table_pair(40_000, seed=3)
SAME = same_basis(HERS, HIS)
OPPOSITE = np.flatnonzero(HERS.bases != HIS.bases)


@pytest.mark.parametrize(
    ("table", "rows", "first_row"),
    [
        (HERS, SAME, 0),
        (HERS, OPPOSITE, 0),
        (HERS, np.arange(0, 40_000, 7), 0),
        (HERS, np.flatnonzero(HERS.bases == np.roll(HIS.bases, 1)), 0),
        (Measurements(HERS.bits ^ HERS.bases, HERS.bases), OPPOSITE, 0),
        (Measurements(HERS.bits ^ HERS.bases ^ 1, 1 - HERS.bases), SAME, 0),
        (rows_of(HERS, slice(333, None)), np.arange(0, 30_000, 3), 333),
        (rows_of(HERS, slice(SAME[4998], None)), np.arange(20_000), SAME[4998]),
        (HIS, SAME, 0),
    ],
    ids=[
        "same",
        "bases swapped",
        "other partner",
        "other offset",
        "X inverted",
        "Z inverted",
        "cut",
        "two bits left",
        "other party's",
    ],
)
def test_a_tables_public_rows_are_found_however_it_is_sifted(tried, table, rows, first_row):
    assert usage(tried, table, rows).public.stop == (first_row + rows <= SAME[4999]).sum()

    store = new_store()
    usage(store, HERS, SAME).disclose(teeth := spread(Spans.between(0, len(SAME)), 2048))
    public = teeth.around(SAME).among(first_row + rows)
    found = usage(store, table, rows).public
    assert not public - found
    assert found.size <= 1.5 * public.size


def test_a_table_is_found_as_its_sifted_bits_or_its_detected_rows():
    store, detected = new_store(), np.flatnonzero(FRESH[:40_000] & FRESH[-40_000:])
    rows = np.intersect1d(detected, SAME)
    usage(store, HERS, rows).disclose(teeth := spread(Spans.between(0, len(rows)), 1000))
    assert usage(store, HERS.bits[rows]).public == teeth
    thinned = rows_of(HERS, detected)
    assert usage(store, thinned, np.searchsorted(detected, rows)).public == teeth


SPENT = 200_003


@pytest.fixture(scope="module", params=["now", "by version 0.2"])
def spent(request, tmp_path_factory):
    if request.param == "now":
        run = usage(store := new_store(), BITS)
        run.disclose(Spans.between(0, PUBLIC))
        run.spend(SPENT)
    else:
        store = sample_store("recordings-v2/spent.db", tmp_path_factory.mktemp("spent"))
    yield store
    store.close()


@pytest.mark.parametrize("overlap", [0, 1, 127, 600, 3000, 20_000])
@pytest.mark.parametrize("before", [0, 80_001])
def test_an_overlap_with_a_spent_stretch_is_refused_or_public(spent, overlap, before):
    found = usage(spent, 1 - join(FRESH[:before], BITS[SPENT - overlap :]))
    if found.objection():
        assert overlap > 600
        assert USED in found.objection()
    else:
        assert found.public.stop == before + overlap


def test_the_end_of_a_file_that_was_spent_whole_is_public():
    store = new_store()
    usage(store, BITS[:SPENT]).spend(SPENT)
    assert usage(store, join(BITS[SPENT - 130 : SPENT], FRESH)).public.stop == 130


@pytest.mark.parametrize("piece", [BITS[PUBLIC - 80 : PUBLIC + 50], NOISY[20_001:]])
def test_what_follows_the_public_start_of_a_spent_recording_is_refused(spent, piece):
    assert USED in usage(spent, join(piece, FRESH)).objection()


def test_a_spent_table_is_refused_with_one_basis_inverted():
    store = new_store()
    usage(store, HERS, SAME).spend(len(SAME))
    flipped = Measurements(HERS.bits ^ HERS.bases, HERS.bases)
    assert USED in usage(store, flipped, OPPOSITE).objection()


@pytest.fixture(scope="module", params=["alice", "bob"])
def old(request, tmp_path_factory):
    """A store that version 0.1 wrote, and the party's place in a pair of recordings.

    It made key from `sifted_pair(40_000, seed=11)` and `table_pair(80_000, seed=12)`. It failed to
    calibrate on `sifted_pair(600_000, seed=13)` with Bob's bits inverted, and on
    `table_pair(1_000_000, seed=14)` with the names of his bases swapped.
    """
    store = sample_store(f"recordings-v1/{request.param}.db", tmp_path_factory.mktemp("old"))
    yield store, request.param == "bob"
    store.close()


def test_an_old_store_refuses_what_it_used(old):
    store, party = old
    bits, tables = sifted_pair(40_000, seed=11), table_pair(80_000, seed=12)
    for copy in (bits[party], 1 - bits[party][20_001:], reorder(bits[party]), bits[not party]):
        assert USED in usage(store, copy).objection()
    assert USED in usage(store, tables[party], same_basis(*tables)[::2]).objection()
    fresh = usage(store, FRESH)
    assert (fresh.objection(), fresh.public.stop) == (None, 0)


def test_an_old_store_assumes_the_most_that_a_try_could_disclose(old):
    store, party = old
    # (2n)^(2/3) for a round of 5e7 bits and its sample.
    most = 219_909
    bits, tables = sifted_pair(600_000, seed=13)[party], table_pair(1_000_000, seed=14)
    for found, end in (
        (usage(store, bits), most),
        (usage(store, bits[:70_000]), 70_000),
        (usage(store, reorder(bits)), most),
        (usage(store, 1 - bits[9001:]), most - 9001),
        (usage(store, join(FRESH[:5000], bits)), most + 5000),
        (usage(store, tables[party], same_basis(*tables)), most),
    ):
        assert end <= found.public.stop <= end + 400
        assert found.objection() is None


def test_a_stretch_is_found_across_the_pieces_of_a_long_file(tried, monkeypatch):
    monkeypatch.setattr(fingerprints, "_BITS_AT_ONCE", 1 << 16)
    # The one word of the excerpt that this holds lies on the border.
    bits = join(FRESH[: 65_536 - 40], BITS[1024:1100], FRESH[100_000:])
    assert 65_572 <= usage(tried, bits).public.stop <= 65_572 + 400


def test_a_test_pattern_and_padding_make_no_other_file_public():
    store, pattern = new_store(), np.resize(np.array([0, 1], np.uint8), 10**6)
    usage(store, pattern).disclose(Spans.between(0, PUBLIC))
    usage(store, join(np.zeros(2000, np.uint8), BITS)).disclose(Spans.between(0, 3000))
    assert usage(store, pattern).public.stop >= PUBLIC
    assert usage(store, join(np.zeros(2000, np.uint8), FRESH)).public.stop == 0
