import numpy as np
import pytest

from qke.common.bits import Bits
from qke.common.codes.long import Shape
from qke.common.decoding.schedule import MAX_TRIPS, ReconciliationFailed, Schedule

SHAPE = Shape(64, 600, 100)
FIRST_TRIP = 100 * 64 + 1


def test_no_run_of_requests_passes_the_cap_the_trips_or_the_code():
    rng = np.random.default_rng(1)
    most_trips = 0
    for _ in range(300):
        blocks = int(rng.integers(1, 40))
        cap = blocks * FIRST_TRIP + int(rng.integers(0, blocks * 64 * 30))
        schedule, crossed, failure = Schedule(SHAPE, blocks, cap), 0, rng.random()
        with pytest.raises(ReconciliationFailed):
            while True:
                request = rng.random(len(schedule.open_blocks)) < failure
                request[rng.integers(len(request))] = True
                crossed += schedule.disclosure_bits + len(request)
                assert crossed == schedule.leak_bits <= cap
                assert schedule.first_row < schedule.last_row <= SHAPE.rows
                schedule.advance(Bits.pack(request))
        most_trips = max(most_trips, schedule.trips)
    assert most_trips == MAX_TRIPS == 8


def test_a_request_names_blocks_among_those_still_open():
    schedule = Schedule(SHAPE, 5, 10**6)
    schedule.advance(Bits.pack(np.array([0, 1, 0, 1, 1])))
    assert (schedule.open_blocks, schedule.first_row) == ([1, 3, 4], 100)


def test_the_last_open_block_gets_all_that_is_left():
    schedule = Schedule(SHAPE, 2, 2 * FIRST_TRIP + 7 * 64 + 1)
    schedule.advance(Bits.pack(np.array([0, 1])))
    assert (schedule.last_row, schedule.leak_bits) == (107, 2 * FIRST_TRIP + 7 * 64 + 1)


def test_refuses_a_cap_below_the_first_trip():
    with pytest.raises(ReconciliationFailed):
        Schedule(SHAPE, 3, 3 * FIRST_TRIP - 1)
