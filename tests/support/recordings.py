"""Recordings with known content, and a link that runs on them in memory."""

import itertools

import numpy as np

from qke.alice.planning.recorded_planner import RecordedPlanner
from qke.bob.acceptance import Policy
from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.keys.seeding import seed_stores
from qke.common.protocol.agreed_code import fixed_code
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules
from qke.lab.memory import run_in_memory


def sifted_pair(length, qber=0.02, seed=1):
    random = np.random.default_rng(seed)
    bits = random.integers(0, 2, length, np.uint8)
    return bits, bits ^ (random.random(length) < qber)


def table_pair(length, qber=0.02, seed=1):
    hers, his = sifted_pair(length, qber, seed)
    bases, chosen, coins = np.random.default_rng([seed, 1]).integers(0, 2, (3, length), np.uint8)
    return Measurements(hers, bases), Measurements(np.where(bases == chosen, his, coins), chosen)


def rows_of(table, rows, index=None):
    return Measurements(table.bits[rows], table.bases[rows], index)


class RecordedLink:
    """Two stores that outlive each run, as they do when the commands are run again."""

    def __init__(self, seed_bits=1 << 19, **rules):
        self.rules = rules
        self._seeds = (Randomness(bytes([seed]) * 32) for seed in itertools.count())
        self.stores = seed_stores((None, None), next(self._seeds), seed_bits)

    def run(self, hers, his, rounds=None, bobs_rules=None):
        """Alice's summary, with the reason and the words that both parties ended on."""
        rules = AliceRules(**self.rules)
        planner = RecordedPlanner(rules, self.stores[0].state, _reader(hers, "a.csv"), rounds)
        rules = AliceRules(**self.rules | (bobs_rules or {}))
        policy = Policy(rules, fixed_code(rules), _reader(his, "b.csv"))
        alice, bob = run_in_memory(planner, policy, self.stores, lambda: next(self._seeds))
        summary = alice.summary.as_json(planner.rules.protocol)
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


def _reader(recording, name):
    if isinstance(recording, np.ndarray):
        recording = SiftedBits.of(Bits.pack(recording))
    return RecordingReader(recording, name)
