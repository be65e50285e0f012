"""The pacer, on a made-up clock, with rounds that take a tenth of a second."""

import itertools
from types import SimpleNamespace

import pytest

from qke.common.errors import InputError
from qke.common.keys.pacing import Pacer
from qke.common.quantities import parse_speed
from qke.common.report import RoundReport

POOLS = ("alice", "bob")
ROUND_BITS, SIGNALS, TICK = 700_000, 10**9, 0.1


class Link:
    def __init__(self, key_rate=None, clock=None, stored=0):
        self.now, self.rounds = 0.0, 0
        self.heads, self.tails = dict.fromkeys(POOLS, 0), dict.fromkeys(POOLS, stored)
        self.pacer = Pacer(key_rate, clock, SimpleNamespace(state=self), lambda: self.now)

    def available(self, pool):
        return self.tails[pool] - self.heads[pool] - self.pacer.held_bits(pool)

    def total(self):
        return sum(self.heads[pool] + self.available(pool) for pool in POOLS)

    def run(self, seconds, drawing=(), key_bits=ROUND_BITS):
        """Gives the key made available so far, at each tick."""
        totals = []
        for _ in range(round(seconds / TICK)):
            is_due, started = self.pacer.is_round_due(), self.now
            self.now += TICK
            if is_due:
                gap = (self.tails["bob"] - self.heads["bob"]) - (
                    self.tails["alice"] - self.heads["alice"]
                )
                hers = min(max((key_bits + gap) // 2, 0), key_bits)
                self.tails["alice"] += hers
                self.tails["bob"] += key_bits - hers
                self.rounds += 1
                times = {"started": started, "finished": self.now}
                self.pacer.note(
                    RoundReport(self.rounds, qubits_sent=SIGNALS, key_bits=key_bits, **times)
                )
            for pool in drawing:
                self.heads[pool] += max(0, self.available(pool))
            totals.append(self.total())
        return totals


@pytest.mark.parametrize("rate", [1e3, 2e4, 1e6])
@pytest.mark.parametrize("drawing", [(), ("alice",), ("bob",), POOLS])
def test_key_comes_at_the_rate_in_small_steps_whoever_draws(rate, drawing):
    link = Link(key_rate=rate)
    totals = link.run(60, drawing)
    assert totals[-1] == pytest.approx(60 * rate, rel=0.01)
    assert all(total <= rate * TICK * ticks for ticks, total in enumerate(totals, 1))
    assert max(b - a for a, b in itertools.pairwise(totals)) <= rate * TICK + 2
    assert link.rounds <= 60 * rate / ROUND_BITS + 3
    if drawing:
        assert sum(link.heads.values()) == pytest.approx(60 * rate, rel=0.01)


@pytest.mark.parametrize(("key_rate", "expected"), [(None, 70_000), (1e6, 70_000), (1e4, 1e4)])
def test_a_clock_gives_each_round_its_signals_time_and_the_slower_limit_holds(key_rate, expected):
    totals = Link(key_rate, clock=SIGNALS / 10).run(60)
    assert totals[49] == pytest.approx(5 * expected, rel=0.05)
    assert totals[-1] == pytest.approx(60 * expected, rel=0.01)


def test_one_side_alone_can_draw_all_that_a_clock_gives():
    link = Link(clock=SIGNALS / 40)
    link.run(60, drawing=["alice"])
    assert link.heads["alice"] == pytest.approx(60 * ROUND_BITS / 40, rel=0.01)
    assert link.rounds <= 3


def test_rounds_without_key_take_their_time_too():
    link = Link(clock=SIGNALS / 10)
    link.run(55, key_bits=0)
    assert link.rounds == 6
    assert link.pacer.seconds_left() == pytest.approx(5)


def test_an_idle_link_saves_up_no_burst_and_stored_key_is_not_held():
    link = Link(key_rate=1000, stored=5000)
    link.now = 3600.0
    assert link.run(1)[-1] == pytest.approx(2 * 5000 + 900, abs=2)


def test_key_is_held_from_the_moment_that_it_is_stored():
    link = Link(clock=1e6)
    link.tails["alice"] += 1000
    link.now += 1
    assert link.available("alice") == 0


@pytest.mark.parametrize(
    "text", ["2e6", "2_000_000", "2M", "2 MHz", "2000 kbit/s", "0.002GHZ", 2e6]
)
def test_speeds_as_people_write_them(text):
    assert parse_speed(text) == 2e6


@pytest.mark.parametrize("text", ["0", "-5", "nan", "inf", "fast", "", "k", "2 mHz", "1e14", True])
def test_other_speeds_are_refused(text):
    with pytest.raises(InputError, match="a second"):
        parse_speed(text)
