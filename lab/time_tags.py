"""A simulated source of entangled pairs, as the time tags that Alice and Bob would each record."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qke.channel.fibre import Fibre, physical_noise
from qke.channel.qubits import transmit
from qke.common.coincidences.cleaning import Cleaning, Tally, true_clicks
from qke.common.files.apparatus import PARTIES, Detectors
from qke.common.files.recordings.spellings import Party
from qke.common.files.tags.tag_file import NO_TAGS, Tags
from qke.common.randomness import Randomness

TICKS_A_SECOND = 10**12
FIRST_CHANNEL: dict[Party, int] = {"alice": 1, "bob": 5}
_PAIRS_AT_ONCE = 1 << 18
# Standard deviations of a pair's time difference within the window.
_WINDOW_DEVIATIONS = 3.5


@dataclass(frozen=True)
class Experiment:
    """Times are in seconds, and rates in counts a second. Bob's photon crosses the fibre."""

    pair_rate: float
    jitter: float  # each detector's standard deviation
    background: float  # each party's clicks that belong to no pair
    dead_time: float
    clock_offset: float  # Bob's clock is so far ahead, and gains `clock_drift` a second
    clock_drift: float
    z_basis: float = 0.5

    def detectors(self, party: Party) -> Detectors:
        dead_time = round(self.dead_time * TICKS_A_SECOND)
        window = max(8, round(_WINDOW_DEVIATIONS * 2**0.5 * self.jitter * TICKS_A_SECOND))
        channels = {str(FIRST_CHANNEL[party] + state): state for state in range(4)}
        return Detectors(
            party, channels, dead_times=(dead_time,) * 4, veto=dead_time, window=window
        )


def record_tags(
    experiment: Experiment, fibre: Fibre, pairs: int, party: Party, seed: bytes
) -> Iterator[Tags]:
    """One party's clicks, in picoseconds, with its detectors as the codes. One `seed` gives both
    parties' parts of one run."""
    dead = Cleaning.of(experiment.detectors(party))
    return true_clicks(_arrivals(experiment, fibre, pairs, party, seed), dead, Tally())


def _arrivals(
    experiment: Experiment, fibre: Fibre, pairs: int, party: Party, seed: bytes
) -> Iterator[Tags]:
    randomness, side, x_share = Randomness(seed), PARTIES.index(party), 1 - experiment.z_basis
    offset, drift = side * experiment.clock_offset * TICKS_A_SECOND, side * experiment.clock_drift
    jitter, held, now = experiment.jitter * TICKS_A_SECOND, NO_TAGS, 0
    at_once = max(1, round(_PAIRS_AT_ONCE / (1 + experiment.background / experiment.pair_rate)))
    for start in range(0, pairs, at_once):
        count = min(at_once, pairs - start)
        # Measuring her half of a pair leaves his in the state that she finds.
        bits, bases, chosen = (randomness.coins(share, count) for share in (0.5, x_share, x_share))
        outcomes, arrived = transmit(fibre, bits, bases, chosen, randomness)
        source, *own = (physical_noise(randomness) for _ in range(3))
        born = np.cumsum(source.exponential(TICKS_A_SECOND / experiment.pair_rate, count))
        noise, span = own[side], round(born[-1])
        if side:
            seen = arrived.unpack().view(np.bool_)
            born, states = born[seen], (2 * chosen.unpack() + outcomes.unpack())[seen]
        else:
            states = 2 * bases.unpack() + bits.unpack()
        stray = noise.poisson(experiment.background * span / TICKS_A_SECOND)
        stray_states = 2 * (noise.random(stray) < x_share) + noise.integers(0, 2, stray)
        since = np.append(born + noise.normal(0, jitter, len(born)), noise.uniform(0, span, stray))
        times = now + round(offset) + np.rint(since + drift * (now + since)).astype(np.int64)
        held = (held + Tags(times, np.append(states, stray_states).astype(np.uint8))).in_order()
        now += span
        # Jitter may put the next clicks before the last of these.
        settled = np.searchsorted(held.times, round(now * (1 + drift) + offset - 10 * jitter))
        yield held[:settled]
        held = held[settled:]
    yield held
