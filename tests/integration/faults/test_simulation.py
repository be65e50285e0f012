"""Crashes and cuts, simulated on the real state machines and stores."""

from collections import Counter

import pytest

from support.simulation.schedules import (
    FAULTS,
    random_schedule,
)

pytestmark = pytest.mark.usefixtures("miniature")


def test_random_schedules(request):
    schedules, seen = request.config.getoption("schedules"), Counter()
    for seed in range(schedules):
        link = random_schedule(seed)
        seen += link.counts + Counter(points=len(link.points), rounds=link.oracle.agreed_rounds)
        for report in link.reports["alice"]:
            seen.update((report.outcome, report.reason))
        if (seed + 1) % 1000 == 0:
            print(f"{seed + 1:,} schedules: {dict(seen)}", flush=True)
    # A simulation that never got into trouble would prove nothing.
    for event in (*FAULTS, "in_doubt", "timeout", "channel_lost", "too_many_errors"):
        assert seen[event] > schedules / 100, event
    assert min(seen["drawn by alice"], seen["drawn by bob"]) > schedules / 2


def test_a_seed_fixes_the_whole_run():
    first, again, other = (random_schedule(seed) for seed in (1, 1, 4))
    assert first.points == again.points != other.points
    assert first.parties["bob"].disk.pools() == again.parties["bob"].disk.pools()
