"""Time tags made here, apart from the product's simulator, with each click's pair known."""

from dataclasses import dataclass

import numpy as np

from qke.common.coincidences.recording import TagRecording
from qke.common.files.apparatus import read_apparatus
from qke.common.files.tags.readers import open_tags

APPARATUS = """\
version = 1
window = 800
{top}
[alice]
channels = {{ 0 = "H", 1 = "V", 2 = "D", 3 = "A" }}
{alice}
[bob]
channels = {{ 4 = "H", 5 = "V", 6 = "D", 7 = "A" }}
{bob}
"""


@dataclass
class Clicks:
    times: np.ndarray
    states: np.ndarray
    pairs: np.ndarray  # the pair's number, or -1 for a stray click

    def __getitem__(self, rows):
        return Clicks(self.times[rows], self.states[rows], self.pairs[rows])

    def in_order(self):
        return self[np.argsort(self.times, kind="stable")]

    def delayed(self, delays):
        return Clicks(
            self.times + np.array(delays)[self.states], self.states, self.pairs
        ).in_order()

    def thinned(self, shares, seed=0):
        return self[
            np.random.default_rng(seed).random(len(self.times)) < np.array(shares)[self.states]
        ]

    def with_dead_time(self, dead_time):
        last, kept = [-np.inf] * 4, []
        for row, (time, state) in enumerate(
            zip(self.times.tolist(), self.states.tolist(), strict=True)
        ):
            if time - last[state] >= dead_time:
                last[state] = time
                kept.append(row)
        return self[np.array(kept)]


def entangled(
    pairs=40_000, seen=(0.8, 0.8), gap=1e6, strays=0.05, qber=0.02, clock=None, seed=1, pulse=0
):
    """In picoseconds, with a jitter of 150 at each detector. `clock` gives Bob's time for hers."""
    rng = np.random.default_rng(seed)
    born = np.cumsum(
        pulse * rng.geometric(pulse / gap, pairs) if pulse else rng.exponential(gap, pairs)
    )
    hers, his = rng.integers(0, 4, (2, pairs))
    his = np.where(hers // 2 == his // 2, hers ^ (rng.random(pairs) < qber), his)
    sides = []
    for states, share, own_clock in zip((hers, his), seen, (None, clock), strict=True):
        rows, count = np.flatnonzero(rng.random(pairs) < share), int(strays * share * pairs)
        times = np.r_[born[rows] + rng.normal(0, 150, len(rows)), rng.uniform(0, born[-1], count)]
        clicks = Clicks(
            np.rint(own_clock(times) if own_clock else times).astype(np.int64),
            np.r_[states[rows], rng.integers(0, 4, count)].astype(np.uint8),
            np.r_[rows, np.full(count, -1)],
        )
        sides.append(clicks.in_order())
    return sides


def apart(times):
    return times * (1 + 1e-5) + 1e12


def write_tags(path, clicks, party):
    rows = np.stack((clicks.times, clicks.states + 4 * (party == "bob")), axis=1)
    if path.suffix == ".npy":
        np.save(path, rows)
    else:
        path.write_text("time,channel\n" + "".join(f"{t},{c}\n" for t, c in rows.tolist()))
    return path


def write_apparatus(folder, top="", alice="", bob=""):
    path = folder / "apparatus.toml"
    path.write_text(APPARATUS.format(top=top, alice=alice, bob=bob))
    return path


def surveyed(folder, clicks, party="bob", **settings):
    detectors = read_apparatus(write_apparatus(folder, **settings)).of(party)
    path = write_tags(folder / f"{party}.npy", clicks, party)
    return TagRecording(open_tags(path, detectors), detectors)
