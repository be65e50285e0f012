from qke.alice.planning.bandwidth import BandwidthCap
from qke.common.protocol.result import RoundResult

WANTED = 10**7


def line_of(bytes_a_second):
    """After a round whose longest frame on the line took a quarter of a byte a sifted bit."""
    line = BandwidthCap(round_timeout=120)
    line.learn(RoundResult(1, "calibrated", sifted_bits=10**6, longest_frame=250_000))
    for _ in range(2):
        line.throughput.observe("out", 10 * bytes_a_second, 10)
    return line


def test_a_fast_line_caps_nothing():
    line = line_of(10**8)
    assert line.fit(WANTED) == WANTED and not line.is_full(16 * WANTED)


def test_a_frame_takes_a_second_and_two_rounds_fill_the_line():
    line = line_of(32_000)
    assert line.fit(WANTED) == 128_000 <= line.rough_fit(WANTED) < 256_000
    assert not line.is_full(128_000) and line.is_full(2 * 128_000)


def test_a_round_keeps_half_of_its_key_a_bit():
    line = line_of(32_000)
    # 0.9 a bit at the full size, and half of that at 1.82e6 bits.
    assert 1.82e6 < line.fit(WANTED, lambda bits: max(0, bits - 10**6)) < 1.5 * 1.82e6
    assert line.fit(WANTED, lambda bits: 0) == WANTED


def test_rounds_shrink_after_a_timeout_and_grow_while_they_are_quick():
    line, sizes = line_of(10**8), []
    timeout, slow, quick = (
        RoundResult(2, reason="timeout", finished=120),
        RoundResult(2, "committed", finished=60),
        RoundResult(2, "committed", finished=1),
    )
    for result in (timeout, timeout, slow, quick, quick, quick, quick, quick, quick):
        sizes.append(WANTED // line.fit(WANTED))
        line.learn(result)
    assert sizes == [1, 4, 16, 16, 8, 4, 2, 1, 1]
