"""The health tests as one table, and the two ways to run it."""

from collections.abc import Callable
from dataclasses import dataclass

from qke.common.security.health import dependence, loops, registers, shares, timing
from qke.common.security.health.runs import NOT_SECRET, Stuck, describe, stuck_rows, stuck_stretches
from qke.common.security.health.signals import Signals


@dataclass(frozen=True)
class HealthTest:
    name: str
    run: Callable[[Signals], str | None]
    needs_epsilon: bool = False  # key without an ε does not rest on what it tests


# One fault often trips several tests, so those that name a cause most exactly come first.
TESTS = (
    HealthTest("four states", shares.missing_states),
    HealthTest("loops", loops.looped_pattern),
    HealthTest("shift registers", registers.shift_register),
    HealthTest("uniform bits", shares.tilted_bits),
    HealthTest("bits in windows", shares.uneven_bits),
    HealthTest("steady bases", shares.drifting_bases, needs_epsilon=True),
    HealthTest("steady intensities", shares.drifting_intensities, needs_epsilon=True),
    HealthTest("dead time", timing.dead_time, needs_epsilon=True),
    HealthTest("independent rows", dependence.correlated_rows),
    HealthTest("independent choices", dependence.dependent_choices, needs_epsilon=True),
)


@dataclass(frozen=True)
class Survey:
    """`stuck` stretches give no key, but the rest may. `verdicts` are those of the rest: for each
    test, None or an objection, worded to follow the file's name."""

    stuck: list[Stuck]
    verdicts: dict[str, str | None]

    @property
    def objection(self) -> str | None:
        return next(filter(None, self.verdicts.values()), None)


def survey(signals: Signals) -> Survey:
    """Of a party's whole recording, before anything of it is announced."""
    stuck = stuck_stretches(signals)
    sound = signals.without(stuck_rows(stuck))
    return Survey(stuck, {test.name: test.run(sound) for test in _tests_for(sound)})


def objection(signals: Signals) -> str | None:
    """To the bits that a round takes: one pass or fail, which is all that they may tell.

    Loops are left to `loops.looped_pattern`, which has more to go by in the rows before sifting.
    """
    if stuck := stuck_stretches(signals):
        return f"{describe(stuck)}, {NOT_SECRET}"
    tests = (test for test in _tests_for(signals) if test.run is not loops.looped_pattern)
    return next(filter(None, (test.run(signals) for test in tests)), None)


def _tests_for(signals: Signals) -> list[HealthTest]:
    tests = [test for test in TESTS if signals.has_epsilon or not test.needs_epsilon]
    return tests if len(signals) else []
