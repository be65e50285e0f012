import csv
import itertools
from importlib import resources

import numpy as np
import pytest

from qke.alice.planning.code_choice import choose_code
from qke.alice.planning.history import Frequency
from qke.common.codes.gf2 import Matrix, sparse_product
from qke.common.decoding.decoder import Decoder
from qke.common.errors import InputError
from qke.common.files.matrices.library import load_checks, load_parameters
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.security.parameter_estimation import abort_threshold, sample_size
from qke.lab.sweep.sweep_file import read_sweep

MU, ROUND_BITS, PLENTY = 20, 1 << 20, 1 << 22
SAMPLE = sample_size(ROUND_BITS)
TABLE = resources.files("qke.alice.planning") / "code_table.csv"
ROWS = {row["code"]: row for row in csv.DictReader(TABLE.read_text().splitlines())}
# The best net rate among the paper's codes, from a separate sum-product decoder.
BEST = {0.01: 0.71, 0.02: 0.55, 0.03: 0.40, 0.04: 0.32, 0.05: 0.20, 0.06: 0.12, 0.07: 0.05}


def follow(qbers, seed=0):
    """Each round's code and sampled error rate, with Alice's own running estimate."""
    random, errors, current = np.random.default_rng(seed), Frequency(), None
    errors.observe(random.binomial(4 * SAMPLE, qbers[0]), 4 * SAMPLE)
    rounds = []
    for qber in qbers:
        current = choose_code(errors.rate, PLENTY, MU, ROUND_BITS, current).name
        seen = int(random.binomial(SAMPLE, qber))
        errors.observe(seen, SAMPLE)
        rounds.append((current, seen / SAMPLE))
    return rounds


def switches(rounds):
    return sum(before[0] != after[0] for before, after in itertools.pairwise(rounds))


def decoded_share(name, qber, blocks=192):
    """Measured afresh, so that a stale table shows."""
    H = load_checks(name)
    flips = (np.random.default_rng(1).random((H.shape[1], blocks)) < qber).astype(np.uint8)
    errors = Matrix.from_array(flips)
    found, _ = Decoder(H).decode(sparse_product(H, errors), qber)
    return 1 - (found ^ errors).nonzero_columns().mean()


@pytest.mark.parametrize(("qber", "best"), BEST.items())
def test_the_link_comes_close_to_the_best_code_and_stays_on_it(qber, best):
    rounds = follow([qber] * 100)
    assert switches(rounds) <= 1
    net_bits = block_bits = 0
    for name in {name for name, _ in rounds}:
        code, share = load_parameters(name), decoded_share(name, qber)
        blocks = ROUND_BITS // code.n
        threshold = abort_threshold(code.privacy_rate, sample_size(blocks * code.n))
        for seen in (seen for used, seen in rounds if used == name):
            block_bits += blocks * code.n
            if seen <= threshold:
                net_bits += blocks * share * (code.m - code.c - MU) - TAG_KEY_BITS
    assert net_bits / block_bits >= best - 0.03


def test_no_steady_error_rate_makes_it_flap():
    worst = max(switches(follow([qber] * 60, seed=1)) for qber in np.arange(0.001, 0.08, 0.001))
    assert worst <= 2


def test_it_follows_a_change_and_returns_when_an_eavesdropper_leaves():
    codes = [name for name, _ in follow([0.01] * 9 + [0.05] * 9 + [0.27] * 9 + [0.01] * 9)]
    assert (
        codes[10] == codes[17] == choose_code(0.05, PLENTY, MU, ROUND_BITS, None).name != codes[8]
    )
    assert codes[28] == codes[35] == codes[8]


@pytest.mark.parametrize("qber", [0.0, 0.01, 0.02, 0.025])
def test_one_preshared_bit_grows_into_full_rounds_of_the_best_code(qber):
    kappa, current, used = 1, None, []
    while kappa < ROUND_BITS // 2:
        current = choose_code(qber, kappa, MU, ROUND_BITS, current).name
        n, m, c = (int(ROWS[current][size]) for size in "nmc")
        assert c <= kappa
        used.append(c)
        kappa += min(ROUND_BITS // n, kappa // c) * (m - c - MU) - TAG_KEY_BITS
        assert len(used) < 10
    assert used[0] == 1
    moved_up = ROWS[choose_code(qber, kappa, MU, ROUND_BITS, current).name]
    best = ROWS[choose_code(qber, PLENTY, MU, ROUND_BITS, None).name]
    assert net_rate(moved_up) > net_rate(best) - 0.03


def net_rate(row):
    return (int(row["m"]) - int(row["c"])) / int(row["n"])


@pytest.mark.parametrize("qber", [0.04, 0.05, 0.1, 0.5])
def test_one_bit_on_a_noisy_channel_does_not_drain_the_tag_keys(qber):
    row = ROWS[choose_code(qber, 1, MU, ROUND_BITS, None).name]
    assert int(row["m"]) - int(row["c"]) - MU >= TAG_KEY_BITS


def test_a_block_fits_the_round():
    assert int(ROWS[choose_code(0.01, PLENTY, MU, 4000, None).name]["n"]) <= 4000


def test_check_bits_that_no_code_can_spare_are_refused():
    with pytest.raises(InputError, match="lower μ"):
        choose_code(0.01, 1, 5000, ROUND_BITS, None)


def test_the_table_is_a_whole_sweep_file_of_the_services_decoder():
    sheet = read_sweep(TABLE)
    assert sheet.cut_line is None
    assert {row.setting.decoder for row in sheet.rows} == {"fast"}
    assert {row.setting.code.name for row in sheet.rows} == set(ROWS)
