import math

from qke.common.transport.throughput import Throughput


def test_a_hiccup_or_a_short_frame_does_not_make_a_line_slow():
    line = Throughput()
    line.observe("in", 250_000, 1.5)
    line.observe("in", 100, 30)
    for size in 3 * (250_000, 30_000_000):
        line.observe("out", size, 3)
    assert line.bytes_a_second == math.inf


def test_the_slower_direction_counts_and_a_mended_line_recovers_by_degrees():
    line = Throughput()
    for _ in range(2):
        line.observe("out", 250_000, 10)
        line.observe("in", 250_000, 2.5)
    assert line.bytes_a_second == 25_000
    line.observe("out", 250_000, 0)
    assert line.bytes_a_second == 50_000
    for direction in 6 * ("in", "out"):
        line.observe(direction, 250_000, 0.001)
    assert line.bytes_a_second == math.inf
