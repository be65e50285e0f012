"""Recordings with known content, and a link that runs on them in memory."""

import itertools

import numpy as np

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.keys.seeding import seed_stores
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules
from qke.lab.memory import End, LinkInMemory
from qke.lab.party import open_party


def sifted_pair(length, qber=0.02, seed=1):
    random = np.random.default_rng(seed)
    bits = random.integers(0, 2, length, np.uint8)
    return bits, bits ^ (random.random(length) < qber)


def table_pair(length, qber=0.02, seed=1):
    hers, his = sifted_pair(length, qber, seed)
    bases, chosen, coins = np.random.default_rng([seed, 1]).integers(0, 2, (3, length), np.uint8)
    return Measurements(hers, bases), Measurements(np.where(bases == chosen, his, coins), chosen)


def biased_pair(length, z_basis, qber=0.02, seed=1, eve_in_z=False):
    """Alice's table and Bob's, and the bits of an Eve who measures in Z, or would."""
    random = np.random.default_rng([seed, 2])
    hers, coins, other_coins = random.integers(0, 2, (3, length), np.uint8)
    bases, chosen = (random.random((2, length)) >= z_basis).astype(np.uint8)
    eves = np.where(bases, coins, hers)
    arriving, axes = (eves, 0) if eve_in_z else (hers, bases)
    his = np.where(chosen == axes, arriving ^ (random.random(length) < qber), other_coins)
    return Measurements(hers, bases), Measurements(his, chosen), eves


def rows_of(table, rows, index=None):
    return Measurements(table.bits[rows], table.bases[rows], index)


class RecordedLink:
    """Two stores that outlive each run, as they do when the commands are run again."""

    def __init__(self, seed_bits=1 << 19, allow_no_errors=False, **rules):
        self.allow_no_errors = allow_no_errors
        self.rules = rules
        self._seeds = (Randomness(bytes([seed]) * 32) for seed in itertools.count())
        self.stores = seed_stores((None, None), next(self._seeds), seed_bits)

    def run(self, hers, his, rounds=None, bobs_rules=None):
        """Alice's summary, with the reason and the words that both parties ended on."""
        rules, bobs = AliceRules(**self.rules), AliceRules(**self.rules | (bobs_rules or {}))
        hers, his = (
            reader_of(hers, "a.csv", self.allow_no_errors),
            reader_of(his, "b.csv", self.allow_no_errors),
        )
        alice = End(open_party("alice", rules, self.stores[0], rounds, hers), next(self._seeds))
        bob = End(open_party("bob", bobs, self.stores[1], reader=his), next(self._seeds))
        LinkInMemory(alice, bob).run()
        summary = alice.summary().as_json(rules.protocol)
        assert alice.done == bob.done
        assert alice.keys == bob.keys
        assert len(Bits.join(alice.keys)) == summary["key_bits"]
        return summary | {"reason": alice.done.reason, "detail": alice.done.detail}

    def fail(self, hers, his, **options):
        """The reason and the words of a run that must neither make key nor spend any."""
        before = self._pools()
        outcome = self.run(hers, his, **options)
        assert self._pools() == before
        assert not outcome["key_bits"]
        return f"{outcome['reason']}: {outcome['detail']}"

    def _pools(self):
        return [(dict(store.state.heads), dict(store.state.tails)) for store in self.stores]


def reader_of(recording, name, allow_no_errors=False):
    if isinstance(recording, np.ndarray):
        recording = SiftedBits.of(Bits.pack(recording))
    return RecordingReader(recording, name, allow_no_errors)
