"""Time tags made here, apart from the product's simulator, with each click's pair known."""

from dataclasses import dataclass

import numpy as np

from qke.common.coincidences.recording import TagRecording
from qke.common.files.apparatus import PARTIES, read_apparatus
from qke.common.files.tags.readers import open_tags
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import wire
from qke.common.protocol.world import Notice
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules
from qke.lab.memory import End, LinkInMemory
from qke.lab.party import open_party
from qke.lab.raw_data import RawForm, open_raw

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


class RawLink:
    """Two stores, and parties in memory that open their files or folders as the services do."""

    def __init__(self, folder, protocol="finite-key", **rules):
        self.folder, self.now = folder, 0.0
        self.rules = AliceRules(protocol=protocol, **rules)
        # A round's key follows the luck of its sample, so every start is seeded too.
        self._seeds = Randomness(bytes(32))
        self.stores = seed_stores((None, None), self._seeds, 1 << 19)
        self.sent, self.notices, self.hook = [], {"alice": [], "bob": []}, lambda frame: frame

    def start(self, hers, his, apparatus=None, bobs_apparatus=None):
        ends = []
        files = apparatus, bobs_apparatus or apparatus
        for role, path, store, file in zip(PARTIES, (hers, his), self.stores, files, strict=True):
            (home := self.folder / f"{role}-home").mkdir(exist_ok=True)
            form, secret = RawForm(apparatus=file and read_apparatus(file)), store.state.secret
            data = open_raw(path, role, form, home / "keys.db", bytes.fromhex(secret))
            ends.append(
                End(
                    open_party(role, self.rules, store, reader=data),
                    Randomness(self._seeds.token()),
                )
            )
        self.alice, self.bob = ends
        self.link = LinkInMemory(*ends, clock=lambda: self.now)
        self.link.hook, emit = self._relay, self.link.emit

        def listen(role, output):
            if isinstance(output, Notice):
                self.notices[role].append(output.message)
            emit(role, output)

        self.link.emit = listen
        self.link.connect()

    def wait(self, seconds=4, until=lambda: False):
        for _ in range(2 * seconds):
            while self.link.on_the_way:
                if until():
                    return
                self.link.step()
            self.now += 0.5
            for end in (self.alice, self.bob):
                end.session.advance(channel_is_up=False)

    def run(self, *files):
        """The bits of key, and why there is none or no more."""
        self.start(*files)
        self.wait(1)
        assert self.alice.done == self.bob.done
        return self.key_bits, self.alice.done.detail

    def fail(self, *files):
        before = [(dict(store.state.heads), dict(store.state.tails)) for store in self.stores]
        _, detail = self.run(*files)
        assert before == [(dict(s.state.heads), dict(s.state.tails)) for s in self.stores]
        return detail

    @property
    def key_bits(self):
        assert self.alice.keys == self.bob.keys
        return sum(map(len, self.alice.keys))

    def next_kind(self):
        return type(wire.decode(self.link.on_the_way[0].data).message).__name__

    def messages(self, kind):
        return [message for message in self.sent if isinstance(message, kind)]

    def _relay(self, frame):
        self.sent.append(wire.decode(frame.data).message)
        return [self.hook(frame)]
