"""A long code as a plain matrix."""

import numpy as np
import scipy.sparse


def plain_matrix(code, rows):
    lifting = code.shape.lifting
    starts, stops = [*code.row_starts[:-1], *code.row_cuts], [*code.row_starts[1:]] * 2
    pairs = [(row, edge) for row in range(rows) for edge in range(starts[row], stops[row])]
    edge_rows, edges = np.array(pairs).T
    lanes = np.arange(lifting)[:, None]
    checks = edge_rows * lifting + lanes
    bits = code.edge_columns[edges] * lifting + (code.edge_shifts[edges] + lanes) % lifting
    return scipy.sparse.csr_matrix(
        (np.ones(bits.size, np.uint8), (checks.ravel(), bits.ravel())),
        (rows * lifting, code.shape.block_bits),
    )
