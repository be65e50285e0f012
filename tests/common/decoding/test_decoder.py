import math
import os
import subprocess
import sys

import numpy as np
import pytest

from qke.common.codes.geometry import as_parity_checks
from qke.common.codes.gf2 import Matrix, sparse_product
from qke.common.decoding.decoder import Decoder, RoundDecoder
from qke.common.decoding.layered import Layered, Tail
from qke.common.files.matrices.library import load_checks
from support.matrices import irregular_checks, noisy_blocks, random_bits

both_methods = pytest.mark.parametrize("method", ["fast", "spa"])


def checks(name):
    return irregular_checks(1000, 2000) if name == "irregular" else load_checks(name)


# Near each code's threshold, with columns of weight 2 to 72.
@pytest.mark.parametrize(
    ("name", "qber", "blocks"),
    [
        ("PG1(2,4)", 0.04, 500),
        ("PG1(2,5)", 0.025, 150),
        ("PG1(2,6)", 0.016, 24),
        ("EG1(3,3)", 0.15, 100),
        ("PG1(2,5,2,1)", 0.024, 100),
        ("PG1(2,5,3,1)", 0.02, 150),
        ("PG1(2,5,10,1)", 0.007, 100),
        ("PG1(2,5,9,2)", 0.0235, 150),
        ("EG1(2,5,9,4)", 0.066, 100),
        ("irregular", 0.075, 200),
    ],
)
@pytest.mark.slow
def test_fast_loses_no_more_blocks_than_sum_product(name, qber, blocks):
    H = checks(name)
    errors, syndromes = noisy_blocks(H, qber, blocks)
    lost = {}
    for method in ("fast", "spa"):
        found, decoded = Decoder(H, method).decode(syndromes, qber)
        satisfied = (H @ found.to_array() % 2 == syndromes.to_array()).all(axis=0)
        assert np.array_equal(decoded, satisfied)
        lost[method] = (found ^ errors).nonzero_columns()
    assert 0 < lost["spa"].sum() < blocks / 2
    disagreements = (lost["fast"] != lost["spa"]).sum()
    assert lost["fast"].sum() <= lost["spa"].sum() + 2 * math.sqrt(disagreements)
    # The fallback must not hide a first pass that decodes little.
    assert (~Layered(H).decode(syndromes, qber)[1]).sum() <= lost["spa"].sum() + 0.12 * blocks


def test_the_fallback_decodes_what_the_first_pass_leaves():
    H = checks("irregular")
    errors, syndromes = noisy_blocks(H, 0.08, 300)
    found, decoded = Decoder(H).decode(syndromes, 0.08)
    rescued = decoded & ~Layered(H).decode(syndromes, 0.08)[1]
    assert (rescued & ~(found ^ errors).nonzero_columns()).any()


@both_methods
@pytest.mark.parametrize("blocks", [0, 1, 31, 32, 33, 65, 129])
def test_a_block_decodes_alike_in_any_batch(method, blocks):
    H = load_checks("PG1(2,4,4,1)")
    decoder, (_, syndromes) = Decoder(H, method), noisy_blocks(H, 0.02, 160)
    found, decoded = decoder.decode(syndromes, 0.02)
    chosen = np.random.default_rng(0).permutation(160)[:blocks]
    found_apart, decoded_apart = decoder.decode(syndromes.take_columns(chosen), 0.02)
    assert np.array_equal(found_apart.to_array(), found.to_array()[:, chosen])
    assert np.array_equal(decoded_apart, decoded[chosen])


@both_methods
@pytest.mark.parametrize("name", ["PG1(2,5)", "PG1(2,5,9,2)"])
@pytest.mark.parametrize(("real", "assumed"), [(0, 0), (0.002, 0), (0.01, 0.004), (0.005, 0.02)])
def test_a_poor_estimate_of_a_low_error_rate_does_no_harm(method, name, real, assumed):
    H = load_checks(name)
    errors, syndromes = noisy_blocks(H, real, 20)
    found, decoded = Decoder(H, method).decode(syndromes, assumed)
    assert decoded.all()
    assert not (found ^ errors).words.any()


@both_methods
@pytest.mark.parametrize("qber", [0.02, 0.5, 1.0])
def test_noise_is_not_called_decoded(method, qber):
    H = load_checks("PG1(2,4)")
    syndromes = Matrix.from_array(random_bits((H.shape[0], 40)))
    assert not Decoder(H, method).decode(syndromes, qber)[1].any()


@both_methods
def test_empty_rows_unchecked_bits_and_checks_of_one_bit(method):
    H = as_parity_checks(np.array([[0, 0, 0, 0], [1, 0, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0]]))
    syndromes = Matrix.from_array(np.array([[0, 1, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0]], np.uint8).T)
    found, decoded = Decoder(H, method).decode(syndromes, 0.05)
    assert decoded.tolist() == [True, True, False]
    assert found.T.to_array()[:2].tolist() == [[1, 0, 0, 0], [0, 0, 1, 0]]


def test_syndromes_of_another_code_are_refused():
    with pytest.raises(ValueError, match="20 bits for 21 checks"):
        Decoder(load_checks("PG1(2,2)")).decode(Matrix.zeros(20, 1), 0.02)


PORTABLE = """
import sys
import numpy as np
from qke.common.codes.gf2 import Matrix, sparse_product
from qke.common.files.matrices.library import load_checks
from qke.common.decoding.decoder import Decoder, RoundDecoder
from qke.common.decoding.sum_product import SumProduct
from qke.common.kernels.jit import cpu_has

assert not cpu_has("avx2") and not cpu_has("ssse3")
syndromes = Matrix.from_array(np.load(sys.argv[1]))
found, decoded = Decoder(load_checks("PG1(2,4,4,1)")).decode(syndromes, 0.02)
np.savez(sys.argv[2], found=found.to_array(), decoded=decoded)
"""


@pytest.mark.slow
def test_the_portable_path_gives_the_same_bits(tmp_path):
    H = load_checks("PG1(2,4,4,1)")
    _, syndromes = noisy_blocks(H, 0.02, 200)
    np.save(tmp_path / "in.npy", syndromes.to_array())
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, "-c", PORTABLE, "in.npy", "out.npz"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | generic, check=True)
    found, decoded = Decoder(H).decode(syndromes, 0.02)
    assert 0 < decoded.sum() < 200
    with np.load(tmp_path / "out.npz") as portable:
        assert np.array_equal(portable["decoded"], decoded)
        assert np.array_equal(portable["found"], found.to_array())


@pytest.mark.parametrize(
    ("name", "qber"), [("PG1(2,4,4,1)", 0.02), ("PG1(2,4)", 0.09), ("EG1(2,4,5,2)", 0.06)]
)
def test_a_link_loses_as_few_blocks(name, qber):
    H = load_checks(name)
    _, syndromes = noisy_blocks(H, qber, 400)
    _, thorough = Decoder(H).decode(syndromes, qber)

    found, decoded = RoundDecoder(H).decode(syndromes, qber)

    assert np.array_equal(~(sparse_product(H, found) ^ syndromes).nonzero_columns(), decoded)
    assert decoded.sum() >= thorough.sum() - 4


@pytest.mark.parametrize(("tail", "most_lost"), [(Tail(1, 100), 32), (Tail(100, 1), 10)], ids=str)
def test_only_the_last_blocks_of_a_batch_are_cut_short(tail, most_lost):
    H = load_checks("PG1(2,4,4,1)")
    _, syndromes = noisy_blocks(H, 0.018, 1000)
    plain, patient, hurried = (
        Layered(H, 100, 1, each).decode(syndromes, 0.018)[1]
        for each in (None, Tail(100, 100), tail)
    )
    assert not (plain & ~patient).any() and not (hurried & ~patient).any()
    assert 0 < patient.sum() - hurried.sum() <= most_lost


def test_a_batch_that_fits_the_lanes_is_not_cut_short():
    H = load_checks("PG1(2,4,4,1)")
    _, syndromes = noisy_blocks(H, 0.02, 32)
    plain, tailed = (
        Layered(H, 100, 1, tail).decode(syndromes, 0.02)[1] for tail in (None, Tail(1, 1))
    )
    assert np.array_equal(plain, tailed) and plain.sum() > 16


def test_two_threads_decode_as_one_does():
    H = load_checks("PG1(2,4)")
    _, syndromes = noisy_blocks(H, 0.05, 501)
    (alone, decoded), (shared, also) = (
        Layered(H, threads=n).decode(syndromes, 0.05) for n in (1, 2)
    )
    assert 0 < decoded.sum() < 501
    assert np.array_equal(alone.words, shared.words) and np.array_equal(decoded, also)
