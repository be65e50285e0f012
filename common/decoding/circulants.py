"""The quasi-cyclic decoder's kernels, which work on the checks of a circulant row in byte lanes.

A column's beliefs are written back in the rotation in which their last row read them, followed by
a copy of their start. So every store is aligned, and any rotation is one contiguous load.

A syndrome here has a byte for each lane, which is negative for an odd check.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.long import LongCode
from qke.common.decoding.check_rule import LANES, Ratios, conclude, no_inputs, send, take_in
from qke.common.kernels.jit import kernel
from qke.common.kernels.lanes import (
    absolute,
    add_saturating,
    count_negative,
    load,
    signed,
    splat,
    store,
    subtract_saturating,
)

Numbers = NDArray[np.uint32]

# A column is settled once all its beliefs are this strong. At 56, a fifth of blocks settle wrong.
_SURE = 80


class Layout(NamedTuple):
    """Where the beliefs lie. Lanes past a small lifting size repeat the first ones."""

    # A column's bytes, without the copy of its start.
    width: int
    # For each column, how far it is rotated between sweeps.
    rotations: NDArray[np.int64]
    # For each edge: its column, and where that starts.
    columns: Numbers
    homes: Numbers
    # For each vector of lanes and each edge: where to read during a sweep, and between sweeps.
    places: Numbers
    resting_places: Numbers


@functools.lru_cache(maxsize=4)
def lay_out(code: LongCode) -> Layout:
    lifting, columns, shifts = code.shape.lifting, code.edge_columns, code.edge_shifts
    width = max(lifting, LANES)
    by_column = np.argsort(columns, kind="stable")
    degrees = np.bincount(columns)
    ends = np.cumsum(degrees)
    rotations = shifts[by_column[ends - 1]]
    previous = np.empty_like(shifts)
    previous[by_column[1:]] = shifts[by_column[:-1]]
    previous[by_column[ends - degrees]] = rotations
    homes = columns * (width + LANES)
    wanted = shifts + np.arange(0, width, LANES)[:, None]
    places = (homes + (wanted - found) % lifting for found in (previous, rotations[columns]))
    return Layout(width, rotations, *(part.astype(np.uint32) for part in (columns, homes, *places)))


@kernel
def sweep(
    starts: Numbers,
    edges: Numbers,
    syndrome: Ratios,
    homes: Numbers,
    places: Numbers,
    beliefs: Ratios,
    messages: Ratios,
    checks: Ratios,
    inputs: Ratios,
) -> int:
    """Update every check once. Returns how many had inputs of the wrong parity.

    Row r has edges[starts[r] : starts[r + 1]]. All of it is read before any is written, because
    writing rotates its columns. Meanwhile `inputs` and `checks` hold what was found.
    """
    width = len(places) * LANES
    failed = 0
    for row in range(len(starts) - 1):
        indices = range(np.uint64(starts[row]), np.uint64(starts[row + 1]))
        at = 0
        for lane in range(0, width, LANES):
            signs, taken = load(syndrome, row * width + lane, LANES), no_inputs()
            for index in indices:
                edge = edges[index]
                belief = load(beliefs, places[np.uint64(lane // LANES), edge], LANES)
                store(inputs, at, belief)
                old = load(messages, lane * len(homes) + edge * LANES, LANES)
                ratio = subtract_saturating(belief, old)
                signs, taken = signs ^ ratio, take_in(taken, absolute(ratio))
                at += LANES
            failed += count_negative(signs)
            least, special, whole = conclude(taken)
            store(checks, lane, signs)
            store(checks, lane + width, least)
            store(checks, lane + 2 * width, special)
            store(checks, lane + 3 * width, whole)
        at = 0
        for lane in range(0, width, LANES):
            signs, least = load(checks, lane, LANES), load(checks, lane + width, LANES)
            special = load(checks, lane + 2 * width, LANES)
            whole = load(checks, lane + 3 * width, LANES)
            for index in indices:
                edge = edges[index]
                sent, home = lane * len(homes) + edge * LANES, homes[edge]
                belief, old = load(inputs, at, LANES), load(messages, sent, LANES)
                ratio = subtract_saturating(belief, old)
                new = signed(send(least, special, whole, absolute(ratio)), signs ^ ratio)
                updated = add_saturating(belief, subtract_saturating(new, old))
                # Only what a saturated belief took in may be taken out of it next time.
                store(messages, sent, old + (updated - belief))
                store(beliefs, home + lane, updated)
                if lane == 0:
                    store(beliefs, home + width, updated)
                at += LANES
    return failed


@kernel
def drop_settled(
    starts: Numbers,
    edges: Numbers,
    syndrome: Ratios,
    columns: Numbers,
    resting_places: Numbers,
    beliefs: Ratios,
    settled: NDArray[np.bool_],
) -> None:
    """Take the edges of settled columns out of the rows, and their bits out of the syndrome."""
    width = len(resting_places) * LANES
    found = False
    for column in range(len(settled)):
        if not settled[column]:
            for lane in range(0, width, LANES):
                sizes = absolute(load(beliefs, column * (width + LANES) + lane, LANES))
                if count_negative(sizes - splat(_SURE, sizes)):
                    break
            else:
                settled[column] = found = True
    if not found:
        return
    first = kept = np.uint64(0)
    for row in range(len(starts) - 1):
        last = np.uint64(starts[row + 1])
        for index in range(first, last):
            edges[kept] = edge = edges[index]
            if not settled[columns[edge]]:
                kept += np.uint64(1)
                continue
            for group in range(len(resting_places)):
                at = row * width + group * LANES
                bits = load(beliefs, resting_places[group, edge], LANES)
                store(syndrome, at, load(syndrome, at, LANES) ^ bits)
        first, starts[row + 1] = last, kept


@kernel
def read_solution(
    starts: Numbers,
    syndrome: Ratios,
    resting_places: Numbers,
    rotations: NDArray[np.int64],
    lifting: int,
    beliefs: Ratios,
    solution: Ratios,
) -> bool:
    """If the beliefs meet every check, write them upright. `solution` needs a vector to spare."""
    width = len(resting_places) * LANES
    for row in range(len(starts) - 1):
        for group in range(len(resting_places)):
            parity = load(syndrome, row * width + group * LANES, LANES)
            for edge in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                parity = parity ^ load(beliefs, resting_places[group, edge], LANES)
            if count_negative(parity):
                return False
    for column in range(len(rotations)):
        for lane in range(0, width, LANES):
            place = column * (width + LANES) + ((lane - rotations[column]) & (lifting - 1))
            store(solution, column * lifting + lane, load(beliefs, place, LANES))
    return True
