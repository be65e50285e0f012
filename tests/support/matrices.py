"""Plain matrix references, and samples for the decoders."""

import numpy as np
from scipy import sparse

from qke.common.codes.geometry import as_parity_checks
from qke.common.codes.gf2 import Matrix


def product(left, right):
    # float32 is exact here, and far quicker than integers.
    return (left.astype(np.float32) @ right.astype(np.float32) % 2).astype(np.uint8)


def rank(*parts):
    """The GF(2) rank of the stacked arrays, by elimination on Python integers."""
    basis = {}
    for row in np.packbits(np.vstack(parts), axis=1):
        value = int.from_bytes(row.tobytes())
        while value and value.bit_length() in basis:
            value ^= basis[value.bit_length()]
        if value:
            basis[value.bit_length()] = value
    return len(basis)


def random_bits(shape, density=0.5, seed=0):
    return (np.random.default_rng(seed).random(shape, np.float32) < density).astype(np.uint8)


def irregular_checks(rows, columns, seed=0):
    """A random LDPC matrix with columns of weight 2 to 12 and uneven rows."""
    generator = np.random.default_rng(seed)
    owners = np.repeat(np.arange(columns), generator.choice([2, 3, 3, 3, 4, 12], columns))
    places = generator.permutation(len(owners)) % rows
    return as_parity_checks(
        sparse.coo_array((np.ones(len(owners), bool), (places, owners))).tocsr()
    )


def noisy_blocks(H, qber, blocks, seed=0):
    """Errors of a binary symmetric channel, one block a column, and their syndromes."""
    errors = random_bits((H.shape[1], blocks), qber, seed)
    return Matrix.from_array(errors), Matrix.from_array(H @ errors % 2)


def long_qc(size=10_800):
    """An AFF3CT file of a (3,6)-regular code. By default it has DVB-S2's 64,800 bits."""
    shifts = np.random.default_rng(size).integers(size, size=(3, 6))
    return f"6 3 {size}\n" + "".join(" ".join(map(str, row)) + "\n" for row in shifts)


def circulant_blocks(shifts, size):
    """The dense matrix of a table of shifts, with −1 for a zero block."""
    identity = np.eye(size, dtype=int)
    return np.block([[np.roll(identity, s, axis=1) * (s >= 0) for s in row] for row in shifts])
