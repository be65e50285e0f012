import os
import subprocess
import sys

import numpy as np
import pytest

from qke.common.bits import Bits
from qke.common.codes.long import Shape, long_code
from qke.common.decoding.quasi_cyclic import BlockDecoder
from qke.common.kernels.jit import cpu_has
from support.long_codes import plain_matrix


def errors_of_weight(bits, weight, seed):
    errors = np.zeros(bits, np.uint8)
    errors[np.random.default_rng(seed).choice(bits, weight, replace=False)] = 1
    return errors


def decoder_for(code, errors, rows, qber):
    decoder = BlockDecoder(code, len(errors), qber)
    decoder.add_syndrome(code.syndrome(Bits.pack(errors), 0, rows))
    return decoder


@pytest.mark.slow
def test_is_as_strong_as_ldpcs_sum_product_across_the_waterfall():
    from ldpc import BpDecoder

    code = long_code(Shape(32, 128, 42))
    matrix = plain_matrix(code, 42)
    peer = BpDecoder(
        matrix, error_rate=0.05, max_iter=80, bp_method="product_sum", input_vector_type="syndrome"
    )
    ours = theirs = 0
    for weight in range(190, 240):
        errors = errors_of_weight(4096, weight, weight)
        ours += np.array_equal(decoder_for(code, errors, 42, 0.05).decode(20), errors)
        theirs += np.array_equal(peer.decode(matrix @ errors % 2), errors)
    assert 10 < theirs < 40
    # Each block less is half a percent of the errors that can be corrected.
    assert ours >= theirs - 2


@pytest.mark.parametrize("lifting", [32, 64, 128, 256])
def test_resumes_with_further_rows_after_failing(lifting):
    code = long_code(Shape(lifting, 300, 80))
    bits = 299 * lifting - 7
    errors = errors_of_weight(bits, bits // 20, 1)
    decoder = decoder_for(code, errors, 80, 0.05)
    assert decoder.decode() is None
    # Another block in between must not disturb the one that waits.
    assert decoder_for(code, errors_of_weight(bits, bits // 9, 2), 110, 0.05).decode() is None
    decoder.add_syndrome(code.syndrome(Bits.pack(errors), 80, 110))
    assert np.array_equal(decoder.decode(), errors)


def test_many_resumptions_need_no_more_rows_than_one_attempt():
    code = long_code(Shape(64, 600, 75))
    errors = errors_of_weight(64 * 600, 64 * 12, 1)
    decoder, rows = decoder_for(code, errors, 75, 0.02), 75
    while decoder.decode() is None:
        decoder.add_syndrome(code.syndrome(Bits.pack(errors), rows, rows + 1))
        rows += 1
    assert 85 < rows < 100
    assert decoder_for(code, errors, rows - 3, 0.02).decode() is None


def test_more_rows_help_a_block_that_stalled_halfway():
    code = long_code(Shape(256, 200, 60))
    errors = errors_of_weight(256 * 200, 2650, 1)
    decoder = decoder_for(code, errors, 60, 0.05)
    assert decoder.decode() is None
    stalled = decoder.iterations
    decoder.add_syndrome(code.syndrome(Bits.pack(errors), 60, 120))
    assert np.array_equal(decoder.decode(), errors)
    assert decoder.iterations - stalled < 10


@pytest.mark.parametrize(
    ("qber", "rows", "length"), [(0.02, 95, 5), (0.05, 170, 7), (0.09, 250, 9)]
)
def test_corrects_a_run_of_errors_along_the_columns_of_degree_two(qber, rows, length):
    """Only the checks at its ends see such a run, so it takes the strongest messages."""
    code = long_code(Shape(32, 500, rows))
    light = plain_matrix(code, rows)[:, : 32 * (rows - 1)]
    neighbours, run = (light.T @ light).tolil().rows, [7]
    while len(run) < length:
        run.append(max(neighbours[run[-1]]))
    errors = errors_of_weight(32 * 500, round(qber * 32 * 500), 1)
    errors[run] = 1
    assert np.array_equal(decoder_for(code, errors, rows, qber).decode(), errors)


def test_recovers_from_a_column_that_settled_on_a_wrong_bit(monkeypatch):
    code = long_code(Shape(64, 300, 60))
    errors = errors_of_weight(64 * 300, 300, 1)
    errors[-1] = 1
    set_priors = BlockDecoder._set_priors

    def mislead(decoder, columns):
        set_priors(decoder, columns)
        columns[-1] = 90

    monkeypatch.setattr(BlockDecoder, "_set_priors", mislead)
    assert np.array_equal(decoder_for(code, errors, 60, 0.02).decode(), errors)


TRIALS = """
import numpy as np
from qke.common.bits import Bits
from qke.common.codes.long import Shape, long_code
from qke.common.decoding.quasi_cyclic import BlockDecoder

for lifting in (32, 64, 128, 256):
    code = long_code(Shape(lifting, 100, 28))
    errors = (np.random.default_rng(1).random(lifting * 100 - 9) < 0.05).astype(np.uint8)
    decoder, rows = BlockDecoder(code, len(errors), 0.05), 28
    decoder.add_syndrome(code.syndrome(Bits.pack(errors), 0, rows))
    while (found := decoder.decode()) is None:
        decoder.add_syndrome(code.syndrome(Bits.pack(errors), rows, rows + 2))
        rows += 2
    assert np.array_equal(found, errors)
    print(rows, decoder.iterations)
"""


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+ssse3,+avx,+avx2"])
def test_each_cpu_takes_the_same_rows_and_iterations(features, capsys):
    if not all(cpu_has(name[1:]) for name in features.split(",") if name):
        pytest.skip("this CPU cannot run those instructions")
    exec(TRIALS, {})
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    other = subprocess.run(
        [sys.executable, "-c", TRIALS], env=os.environ | target, capture_output=True, text=True
    )
    assert other.stdout == capsys.readouterr().out, other.stderr


@pytest.mark.parametrize("bits", [1, 31, 32, 700, 1024])
def test_padding_is_known_to_be_zero(bits):
    errors = errors_of_weight(bits, 1 + bits // 50, 3)
    decoder = decoder_for(long_code(Shape(32, 32, 12)), errors, 12, 0.02)
    assert np.array_equal(decoder.decode(), errors)


@pytest.mark.parametrize("qber", [1e-4, 0.02, 0.4])
def test_gives_up_on_a_random_syndrome(qber):
    decoder = BlockDecoder(long_code(Shape(64, 300, 50)), 64 * 300, qber)
    decoder.add_syndrome(np.random.default_rng(1).integers(0, 2, 64 * 50, np.uint8))
    assert decoder.decode() is None
    assert decoder.iterations < 30


@pytest.mark.parametrize("checks", [31, 25 * 32])
def test_refuses_a_syndrome_that_is_not_whole_rows_of_the_code(checks):
    with pytest.raises(ValueError, match="whole rows"):
        BlockDecoder(long_code(Shape(32, 32, 12)), 1000, 0.02).add_syndrome(
            np.zeros(checks, np.uint8)
        )
