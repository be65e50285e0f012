import numba
import numpy as np
import pytest

from qke.common.decoding.check_rule import LANES, conclude, no_inputs, quantise, send, take_in
from qke.common.kernels.lanes import load, store

UNIT = 1 / 8


@numba.njit
def apply_rule(sizes, sent):
    for lane in range(0, sizes.shape[1], LANES):
        taken = no_inputs()
        for at in range(lane, sizes.size, sizes.shape[1]):
            taken = take_in(taken, load(sizes, at, LANES))
        least, special, whole = conclude(taken)
        for at in range(lane, sizes.size, sizes.shape[1]):
            store(sent, at, send(least, special, whole, load(sizes, at, LANES)))


def messages(sizes):
    sent = np.empty(sizes.shape, np.int8)
    apply_rule(sizes.astype(np.uint8).view(np.int8), sent)
    return sent


@pytest.mark.parametrize(("degree", "mean"), [(6, 20), (20, 32), (43, 45), (150, 55), (20, 70)])
def test_follows_the_tanh_rule_to_about_one_step(degree, mean):
    sizes = np.random.default_rng(degree).gamma(6, mean / 6, (degree, 1024)).clip(1, 127).round()
    tanhs = np.tanh(sizes * UNIT / 2)
    exact = 2 * np.arctanh(tanhs.prod(axis=0) / tanhs) / UNIT
    errors = (messages(sizes) - exact)[exact < 48]
    assert abs(errors.mean()) < 0.5
    assert errors.std() < 1


def test_no_pair_of_inputs_gives_a_negative_message():
    pairs = np.mgrid[:129, :256].reshape(2, -1).clip(max=128)
    assert messages(pairs).min() >= 0


def test_the_prior_is_never_nothing_and_never_certain():
    assert [quantise(qber) for qber in (0.499, 0.02, 1e-9)] == [1, round(np.log(49) / UNIT), 52]
