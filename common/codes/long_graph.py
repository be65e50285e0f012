"""The graph of a long code: which circulants are present, and the shift of each.

Both parties must build the same graph, so every choice here is made with integers, from a
public AES-CTR stream.
"""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Words
from qke.common.kernels.jit import kernel
from qke.common.randomness import Randomness

Indices = NDArray[np.int64]

# A cycle is the more harmful the fewer edges leave it. The search for cycles pays a toll at each
# column, by its degree (2, 3, more), and stops when the budget is spent.
_TOLLS = (1, 3, 6)
_BUDGET = 6


def _shuffled(count: int, randomness: Randomness) -> list[int]:
    order: list[int] = np.argsort(randomness.words(count), kind="stable").tolist()
    return order


def deal_rows(degrees: Indices, rows: int, randomness: Randomness) -> list[list[int]]:
    """The rows of each column. `degrees` ascend, so each row gets an even share of every degree.

    Columns of degree 2 form one open chain, because any cycle among them would be a codeword. It
    visits the rows in random order, so the rows that are split first lie scattered along it.
    """
    chain = int(np.count_nonzero(degrees == 2))
    path = _shuffled(rows, randomness)
    columns = [path[link : link + 2] for link in range(chain)]
    deck: list[int] = []
    for degree in degrees[chain:].tolist():
        if len(deck) < degree:
            shuffled = _shuffled(rows, randomness)
            held = set(deck)
            fresh = [row for row in shuffled if row not in held][: degree - len(deck)]
            dealt = set(fresh)
            deck += fresh + [row for row in shuffled if row not in dealt]
        columns.append(deck[:degree])
        del deck[:degree]
    return columns


@kernel
def choose_shifts(
    degrees: Indices,
    column_starts: Indices,
    edge_rows: Indices,
    edge_columns: Indices,
    row_starts: Indices,
    row_edges: Indices,
    lifting: int,
    draws: Words,
) -> Indices:
    """Give each edge in turn the shift that closes the least harmful short cycles.

    Edges are numbered column by column, and `row_edges` lists them row by row.
    """
    mask = lifting - 1
    shifts = np.zeros(len(edge_rows), np.int64)
    # harm[row·lifting + s]: the cycles that shift s in that row would close for this column.
    harm = np.zeros((len(row_starts) - 1) * lifting, np.int64)
    walks = np.zeros((_BUDGET * len(edge_rows), 3), np.int64)
    for column in range(len(degrees)):
        first, last = column_starts[column], column_starts[column + 1]
        for edge in range(first, last):
            for shift in range(lifting):
                harm[edge_rows[edge] * lifting + shift] = 0
        for edge in range(first, last):
            base = edge_rows[edge] * lifting
            best = start = np.int64(draws[edge] & np.uint64(mask))
            for step in range(lifting):
                if harm[base + best] == 0:
                    break
                if harm[base + ((start + step) & mask)] < harm[base + best]:
                    best = (start + step) & mask
            shifts[edge] = best

            walks[0, 0], walks[0, 1], walks[0, 2] = edge, best, _BUDGET
            pending = 1 if edge + 1 < last else 0
            while pending:
                pending -= 1
                arrival, offset, budget = walks[pending, 0], walks[pending, 1], walks[pending, 2]
                row = edge_rows[arrival]
                for place in range(row_starts[row], row_starts[row + 1]):
                    entry = row_edges[place]
                    other = edge_columns[entry]
                    left = budget - _TOLLS[min(degrees[other], 4) - 2]
                    if other >= column or left < 0:
                        break
                    if entry == arrival:
                        continue
                    for leave in range(column_starts[other], column_starts[other + 1]):
                        if leave == entry:
                            continue
                        closing = (offset - shifts[entry] + shifts[leave]) & mask
                        harm[edge_rows[leave] * lifting + closing] += 1 << (2 * left)
                        # Columns of high degree need only avoid cycles of length 4.
                        if left and degrees[column] <= 3:
                            walks[pending, 0], walks[pending, 1] = leave, closing
                            walks[pending, 2] = left
                            pending += 1
    return shifts
