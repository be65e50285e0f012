import numba
import numpy as np

from qke.common.kernels import lanes
from qke.common.kernels.lanes import load, store


@numba.njit
def apply_all(left, right, results):
    for at in range(0, len(left), 32):
        a, b = load(left, at, 32), load(right, at, 32)
        lanes.prefetch(left, at)
        vectors = (
            a + b,
            a - b,
            a * b,
            a ^ b,
            a & b,
            a | b,
            a >> lanes.splat(3, a),
            lanes.absolute(a),
            lanes.signed(a, b),
            lanes.add_saturating(a, b),
            lanes.subtract_saturating(a, b),
            lanes.add_saturating_unsigned(a, b),
            lanes.minimum(a, b),
            lanes.minimum_unsigned(a, b),
            lanes.maximum_unsigned(a, b),
            lanes.select(lanes.less(a, b), b, a),
            lanes.select(lanes.equal(a, b), a, lanes.splat(5, a)),
        )
        for index in range(len(vectors)):
            store(results, index * len(left) + at, vectors[index])


def test_each_operation_on_every_pair_of_bytes():
    a, b = np.mgrid[-128:128, -128:128].reshape(2, -1)
    expected = [
        a + b,
        a - b,
        a * b,
        a ^ b,
        a & b,
        a | b,
        a >> 3,
        abs(a),
        np.where(b < 0, -a, a),
        (a + b).clip(-128, 127),
        (a - b).clip(-128, 127),
        (a % 256 + b % 256).clip(max=255),
        np.minimum(a, b),
        np.minimum(a % 256, b % 256),
        np.maximum(a % 256, b % 256),
        np.maximum(a, b),
        np.where(a == b, a, 5),
    ]
    results = np.empty((len(expected), len(a)), np.int8)
    apply_all(a.astype(np.int8), b.astype(np.int8), results)
    assert np.array_equal(results, np.array(expected).astype(np.int8))
