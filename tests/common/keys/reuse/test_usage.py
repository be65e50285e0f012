import numpy as np
import pytest

from qke.common.files.recordings.measurements import Measurements
from support.recordings import RecordedLink, rows_of, sifted_pair, table_pair

LENGTH = 100_000
HERS, HIS = sifted_pair(LENGTH)
FRESH = sifted_pair(LENGTH, seed=2)
USED = "has fed this pool before"


@pytest.fixture(scope="module", params=["improved", "finite-key"])
def fed(request):
    link = RecordedLink(protocol=request.param)
    assert link.run(HERS, HIS)["key_bits"]
    return link


@pytest.mark.parametrize(
    "change",
    [
        lambda bits: bits,
        lambda bits: 1 - bits,
        lambda bits: bits[3:],
        lambda bits: bits[40_001:90_000],
        lambda bits: np.concatenate([FRESH[0][:777], bits]),
        lambda bits: bits.reshape(-1, 8)[:, ::-1].ravel(),
        lambda bits: Measurements(bits, FRESH[0]),
    ],
    ids=["same", "inverted", "shifted", "cut", "joined", "bit order", "table"],
)
def test_a_recording_feeds_a_pool_once_in_any_form(fed, change):
    assert USED in fed.fail(change(HERS), change(HIS))


def test_either_party_alone_refuses(fed):
    assert f"a.csv {USED}" in fed.fail(HERS, FRESH[1])
    assert f"b.csv {USED}" in fed.fail(FRESH[0], HIS)


@pytest.mark.parametrize(("length", "qber"), [(15_000, 0.02), (60_000, 0.05), (2_000_000, 0.085)])
def test_swapped_files_are_refused_however_noisy(length, qber):
    link, (hers, his) = RecordedLink(protocol="finite-key"), sifted_pair(length, qber)
    assert link.run(hers, his)["key_bits"]
    assert USED in link.fail(his, hers)
    assert USED in link.fail(1 - his, 1 - hers)


def test_a_table_is_refused_however_it_is_sifted():
    link, (hers, his) = RecordedLink(protocol="finite-key"), table_pair(LENGTH)
    assert link.run(hers, his)["key_bits"]
    same, thinned = hers.bases == his.bases, np.arange(0, LENGTH, 2)
    assert USED in link.fail(hers.bits[same], his.bits[same])
    assert USED in link.fail(hers, rows_of(his, thinned, thinned))
    assert USED in link.fail(his, hers)


def test_other_recordings_and_other_pools_are_welcome(fed):
    assert RecordedLink(**fed.rules).run(HERS, HIS)["key_bits"]
    for seed in (3, 4):
        hers, his = sifted_pair(LENGTH, seed=seed)
        hers[:256] = his[:256] = 0
        assert fed.run(hers, his)["key_bits"]


def test_the_part_that_no_round_reached_can_be_cut_off_and_used():
    link = RecordedLink(protocol="finite-key", round_bits=50_000)
    left = link.run(HERS, HIS, rounds=1)["leftover_bits"]
    assert USED in link.fail(HERS, HIS)
    assert link.run(HERS[-left:], HIS[-left:])["key_bits"]


def test_a_slipped_end_gives_key_once_it_is_mended_and_cut_off():
    link, slipped = RecordedLink(protocol="finite-key"), HIS.copy()
    slipped[40_000:] = HIS[39_999:-1]
    (gone,) = link.run(HERS, slipped)["left_out"]
    assert USED in link.fail(HERS, HIS)
    rest = link.run(HERS[gone["start"] :], HIS[gone["start"] :])
    assert rest["key_bits"]
    # What the first calibration made public there is neither in a round nor in the second.
    assert rest["leftover_bits"] > 1500


def test_a_noisy_start_that_was_passed_over_is_used_up():
    link, noisy = RecordedLink(protocol="finite-key"), HIS.copy()
    noisy[:40_000] = FRESH[0][:40_000]
    assert link.run(HERS, noisy)["key_bits"]
    assert USED in link.fail(HERS[:30_000], HIS[:30_000])


def test_bits_that_a_failed_try_made_public_never_become_key():
    link = RecordedLink(protocol="finite-key")
    public = link.run(HERS, 1 - HIS)["calibration_bits"]
    joined = link.run(*(np.concatenate(each) for each in zip(FRESH, (HERS, HIS), strict=True)))
    assert joined["key_bits"]
    assert 0.9 * public < joined["leftover_bits"] < 1.1 * public
