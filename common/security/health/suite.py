"""The health tests as one table, and the two ways to run it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qke.common.security.health import dependence, loops, registers, shares, timing
from qke.common.security.health.runs import NOT_SECRET, Stuck, describe, stuck_rows, stuck_stretches
from qke.common.security.health.signals import Signals


@dataclass(frozen=True)
class HealthTest:
    name: str
    run: Callable[[Signals], str | None]
    needs_epsilon: bool = False  # key without an ε does not rest on what it tests
    is_search: bool = False  # for a rule among rows far apart, which sifting only thins out
    is_for_rounds: bool = True


# One fault often trips several tests, so those that name a cause most exactly come first.
TESTS = (
    # A short round may lack a rare basis by chance, and its own sample then allows no key.
    HealthTest("four states", shares.missing_states, is_for_rounds=False),
    HealthTest("loops", loops.looped_pattern, is_search=True),
    HealthTest("shift registers", registers.shift_register),
    HealthTest("shift registers behind loss", registers.register_behind_loss, is_search=True),
    HealthTest("uniform bits", shares.tilted_bits),
    HealthTest("bits in windows", shares.uneven_bits),
    HealthTest("steady bases", shares.drifting_bases, needs_epsilon=True),
    HealthTest("steady intensities", shares.drifting_intensities, needs_epsilon=True),
    HealthTest("dead time", timing.dead_time, needs_epsilon=True),
    HealthTest("independent rows", dependence.correlated_rows),
    HealthTest("loops with noise", loops.noisy_loop, is_search=True),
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


def objection(taken: Signals, unsifted: Signals | None = None) -> str | None:
    """To the bits that a round takes: one pass or fail, which is all that they may tell.

    The searches are run on `unsifted`, the rows that those bits came from, if it is given.
    """
    if stuck := stuck_stretches(taken):
        return f"{describe(stuck)}, {NOT_SECRET}"
    for test in _tests_for(taken):
        signals = unsifted if test.is_search else taken
        if signals and test.is_for_rounds and (found := test.run(signals)):
            return found
    return None


def warm_up() -> None:
    """Load every kernel, with rows that take each test the whole way."""
    bits, bases, gaps = np.random.default_rng(0).integers(0, 2, (3, 2048), np.uint8)
    signals = Signals("alice", bits, bases, index=np.cumsum(gaps + 1, dtype=np.int64))
    survey(signals)
    timing.telling_index(signals)


def _tests_for(signals: Signals) -> list[HealthTest]:
    tests = [test for test in TESTS if signals.has_epsilon or not test.needs_epsilon]
    return tests if len(signals) else []
