"""Runs of BB84 on equipment that is sound or broken in a chosen way, and their files."""

from dataclasses import dataclass, field, replace

import numpy as np

from qke.common.files.recordings.measurements import Measurements
from qke.common.security.health.signals import Signals

DECOYS = {"intensities": [0.6, 0.2, 0.0], "intensity_shares": [0.6, 0.3, 0.1]}


@dataclass(frozen=True)
class Run:
    """A row for each click. `more` holds other columns, by the name in their header."""

    bits: np.ndarray
    bases: np.ndarray
    outcomes: np.ndarray
    chosen: np.ndarray
    index: np.ndarray | None = None
    levels: np.ndarray | None = None
    more: dict = field(default_factory=dict)

    def __getitem__(self, rows):
        columns = {name: each[rows] for name, each in vars(self).items() if np.ndim(each)}
        return replace(self, **columns, more={name: each[rows] for name, each in self.more.items()})

    @property
    def sifted_rows(self):
        return np.flatnonzero(self.bases == self.chosen)

    @property
    def tables(self):
        hers = Measurements(self.bits, self.bases, self.index, self.levels)
        return hers, Measurements(self.outcomes, self.chosen, self.index)

    def signals(self, party="alice"):
        if party == "alice":
            return Signals(party, self.bits, self.bases, self.levels, self.index)
        return Signals(party, self.outcomes, self.chosen, None, self.index)

    def write(self, folder, is_one_table, index_name="slot"):
        """Alice's path and Bob's. Columns in `more` are in his file, unless they say `alice`."""
        shared = {} if self.index is None else {index_name: self.index}
        hers = {"alice_bit": self.bits, "alice_basis": self.bases}
        if self.levels is not None:
            hers["intensity"] = np.array(["signal", "decoy", "vacuum"])[self.levels]
        his = {"bob_bit": self.outcomes, "bob_basis": self.chosen}
        for name, values in self.more.items():
            (hers if "alice" in name else his)[name] = values
        if is_one_table:
            return (write_columns(folder / "both.csv", shared | hers | his),) * 2
        return (
            write_columns(folder / "alice.csv", shared | hers),
            write_columns(folder / "bob.csv", shared | his),
        )


def write_columns(path, columns):
    rows = zip(*(map(str, np.asarray(each).tolist()) for each in columns.values()), strict=True)
    path.write_text("\n".join(map(",".join, (columns, *rows))) + "\n")
    return path


def coins(random, chance, count):
    return (random.random(count) < chance).astype(np.uint8)


def measured(random, bits, bases, chosen, qber):
    flips, count = coins(random, qber, len(bits)), len(bits)
    return np.where(bases == chosen, bits ^ flips, coins(random, 0.5, count))


def bb84(count, seed=1, qber=0.01, x_share=0.5, click_rate=None, **given):
    """`given` holds the columns that are not left to chance."""
    random = np.random.default_rng([seed, 22])
    chances = {"bits": 0.5, "bases": x_share, "chosen": x_share}
    columns = {name: coins(random, chance, count) for name, chance in chances.items()} | given
    if click_rate:
        columns["index"] = np.cumsum(random.geometric(click_rate, count))
    outcomes = measured(random, columns["bits"], columns["bases"], columns["chosen"], qber)
    return Run(**{"outcomes": outcomes} | columns)


def pulses(count, seed=1, means=DECOYS["intensities"], transmission=0.01, shares=None, **settings):
    """The clicks of laser pulses, whose true `means` and `shares` may not be those stated."""
    shares = DECOYS["intensity_shares"] if shares is None else shares
    clicks = np.multiply(shares, 1 - (1 - 2e-6) * np.exp(-transmission * np.array(means)))
    levels = np.random.default_rng([seed, 23]).choice(len(means), count, p=clicks / clicks.sum())
    return bb84(count, seed, click_rate=clicks.sum(), levels=levels.astype(np.uint8), **settings)


def register(count, taps, seed=1):
    """Each bit is the sum of those at these distances before it."""
    bits = np.zeros(count + max(taps), np.uint8)
    bits[: max(taps)] = np.random.default_rng(seed).integers(0, 2, max(taps))
    bits[0], start, stride = 1, max(taps), 1
    while start < len(bits):
        # The rule holds with its taps doubled too, which makes long strings quickly.
        stride *= 2 if start >= 2 * stride * max(taps) else 1
        stop = min(start + stride * min(taps), len(bits))
        for tap in taps:
            bits[start:stop] ^= bits[start - stride * tap : stop - stride * tap]
        start = stop
    return bits[:count]


def with_dead_time(run, slots, detectors=range(4)):
    """Without the clicks that come while their detector is dead."""
    alive, kept = dict.fromkeys(range(4), 0), []
    fired = (2 * run.chosen + run.outcomes).tolist()
    for row, (slot, detector) in enumerate(zip(run.index.tolist(), fired, strict=True)):
        if slot >= alive[detector]:
            alive[detector] = slot + slots * (detector in detectors)
            kept.append(row)
    return run[kept]


def time_tags(run, period, delays, jitter, seed=1):
    """The slots as times, with a delay for each of Bob's detectors."""
    noise = np.random.default_rng(seed).normal(0, jitter, len(run.index))
    late = np.array(delays)[2 * run.chosen + run.outcomes]
    return replace(run, index=np.rint(run.index * period + late + noise).astype(np.int64))
