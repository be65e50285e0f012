import dataclasses

import numpy as np
import pytest

from qke.common.bits import Bits
from qke.common.codes.assisted import completion
from qke.common.codes.gf2 import Matrix
from qke.common.decoding.decoder import Decoder
from qke.common.files.matrices.library import load_code
from qke.common.protocol import extraction
from support.matrices import product, random_bits

MU = 20


def positions(count, size):
    return np.sort(np.random.default_rng(0).choice(size, count, replace=False))


@pytest.mark.parametrize("name", ["PG1(2,4)", "EG1(2,4,5,2)"])
@pytest.mark.parametrize("count", [1, 110, 129])
def test_each_step_is_the_papers_product(name, count):
    code = load_code(name)
    H1p, E1 = (completion(code)[part].to_array() for part in ("H1p", "E1"))
    raw, kappa = random_bits((code.n, count)), random_bits((code.c, count), seed=1)
    without, with_kappa = np.vstack((raw, 0 * kappa)), np.vstack((raw, kappa))
    blocks, compared = Matrix.from_array(raw), positions(MU, code.m)

    syndromes = extraction.syndromes(code, blocks)
    assert np.array_equal(syndromes.to_array(), product(H1p, without))
    masked = extraction.mask(syndromes, Bits.pack(kappa))
    assert np.array_equal(masked.to_array(), product(H1p, with_kappa))
    check = extraction.check_bits(code, blocks, compared)
    assert np.array_equal(check.to_array(), product(E1, without)[compared])
    key = extraction.key_bits(code, blocks, Bits.pack(kappa), compared)
    assert key == Bits.pack(np.delete(product(E1, with_kappa), compared, axis=0))


def test_bob_recovers_the_blocks_that_decode():
    code = load_code("PG1(2,5)")
    hers, errors = random_bits((code.n, 40)), random_bits((code.n, 40), 0.01, seed=1)
    errors[:, 7] = random_bits(code.n, 0.1)
    announced = extraction.syndromes(code, Matrix.from_array(hers))
    his = Matrix.from_array(hers ^ errors)
    corrected, decoded = extraction.correct(code, Decoder(code.H), his, announced, 0.01)
    assert np.flatnonzero(~decoded).tolist() == [7]
    assert np.array_equal(corrected.to_array()[:, decoded], hers[:, decoded])


def leaked_bits(code):
    """What the syndrome, the μ bits and 4% of the raw bits tell of the key. All are linear."""
    units = Matrix.identity(code.n + code.c)
    raw, kappa, compared = units[: code.n], units[code.n :], positions(MU, code.m)
    known = (
        extraction.syndromes(code, raw)
        .above(extraction.check_bits(code, raw, compared))
        .above(raw[positions(code.n * 4 // 100, code.n)])
    )
    key = extraction.key(code, raw, kappa, compared)
    return known.rank() + key.rows - known.above(key).rank()


@pytest.mark.parametrize("name", ["PG1(2,5)", "EG1(2,5)", "EG1(2,5,3,1)", "PG1(2,5,5,2)"])
def test_the_public_messages_and_some_raw_bits_tell_nothing_of_the_key(name):
    assert leaked_bits(load_code(name)) == 0


@pytest.mark.parametrize("name", ["EG1(2,5,3,1)", "PG1(2,5,5,2)"])
def test_the_same_count_catches_an_E1_whose_kappa_columns_are_zero(name):
    code = load_code(name)
    plain = code.key_map.plain(Matrix.identity(code.n)).beside(Matrix.zeros(code.m, code.c))
    careless = dataclasses.replace(
        code, E1=plain, key_map=lambda blocks, kappa: plain @ blocks.above(kappa)
    )
    assert not (plain @ completion(code)["H2p"].T).words.any(), "it is a valid E1"
    assert leaked_bits(careless) >= code.n * 4 // 100 - 5
