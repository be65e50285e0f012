"""Links that stop and start again: how they get an ε, keep it and drop it, and what κ they need."""

import shutil
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from qke.channel.fibre import Fibre
from qke.channel.simulator import ChannelSimulator
from qke.cli.commands.status import describe_status
from qke.cli.run_report import render_summary
from qke.common.errors import InputError
from qke.common.keys import commit
from qke.common.keys.preshared import add_key
from qke.common.keys.seeding import seed_stores
from qke.common.keys.store import KeyStore
from qke.common.log import describe
from qke.common.monitoring.status import status
from qke.common.monitoring.summary import Summary
from qke.common.settings import AliceRules
from support.relay import Relay, open_parties, seeded

SAMPLES = Path(__file__).parents[1] / "samples"
FIXED_E1 = {"code": "PG1(2,5)", "round_bits": 20_000}
FINITE = {"protocol": "finite-key", "round_bits": 400_000}


class Link:
    def __init__(self, stores):
        self.stores, self._connections = stores, 0

    @classmethod
    def new(cls, seed_bits=1 << 19, rounds_of_tags=8, preshared=None):
        return cls(
            seed_stores((None, None), seeded("init"), seed_bits, 512 * rounds_of_tags, preshared)
        )

    def run(self, rounds=1, qber=0.02, bobs=None, **settings):
        """Alice's summary of a run, which reconnects as the services do."""
        settings = {"round_bits": 100_000} | settings
        self.rules, bobs = AliceRules(**settings), AliceRules(**settings | (bobs or {}))
        parties, self.reports = open_parties(self.stores, self.rules, rounds, bobs_rules=bobs), []
        for _ in range(4):
            self._connections += 1
            seed = str(self._connections)
            relay = Relay(parties, seed, ChannelSimulator(Fibre(qber), seeded(seed))).run()
            self.reports += relay.reports["alice"]
            if not relay.error:
                break
            # Her last words arrive before the connection ends.
            for frame in list(relay.on_the_way):
                relay.deliver(frame)
        summary = Summary()
        for report in self.reports:
            summary.add(report)
        return summary.as_json(self.rules.protocol)

    def add_key(self, size):
        for store in self.stores:
            add_key(store, seeded(f"file {self._connections}").token(size), "the file")

    def status(self):
        hers, his = (status(store, self.rules) for store in self.stores)
        same = ("pool_bits", "preshared_bits", "has_epsilon", "needs_preshared_key")
        assert [hers[name] for name in same] == [his[name] for name in same]
        return hers


def has_epsilon(summary):
    assert summary["key_bits"]
    return not summary["key_bits_without_epsilon"] and summary["last_round"]["epsilon"] == 1e-10


def test_only_none_at_both_parties_drops_it():
    link = Link.new()
    assert has_epsilon(link.run())
    with pytest.raises(InputError, match=r'would lose it.*"none" at both'):
        link.run(**FIXED_E1)
    assert (
        '"none" at both' in link.run(epsilon="none", bobs={"epsilon": "auto"})["last_abort_detail"]
    )
    assert has_epsilon(link.run(bobs={"epsilon": "none"}))
    assert link.run(protocol="original")["key_bits"] and has_epsilon(link.run())

    assert not has_epsilon(link.run(3, epsilon="none"))
    assert link.status()["has_epsilon"] is False
    # What is left of the key with an ε starts it again.
    assert has_epsilon(link.run(10))
    assert link.status()["auth_bits_without_epsilon"] == 0 < link.status()["pool_bits"]


@pytest.mark.parametrize("sample", ["store-v1", "store-v2"])
def test_an_upgraded_store_keeps_the_fixed_E1_until_it_gets_new_preshared_key(tmp_path, sample):
    with ExitStack() as stack:
        paths = (
            Path(shutil.copy(SAMPLES / sample / f"{r}.db", tmp_path)) for r in ("alice", "bob")
        )
        link = Link([stack.enter_context(closing(KeyStore.open(path))) for path in paths])
        assert "an earlier qke" in link.run(2)["why_no_epsilon"]
        before = link.status()
        assert "qke preshare add" in before["why_no_epsilon"]
        assert before["pool_by_protocol"]["improved"]["epsilon"] is None

        link.add_key(65_536)
        assert has_epsilon(link.run(3))
        after = link.status()
        assert after["has_epsilon"] and not after["auth_bits_without_epsilon"]
        assert after["pool_bits_without_epsilon"] == before["pool_bits_without_epsilon"]


def test_a_link_without_one_gets_it_when_asked_if_its_preshared_key_still_has_one():
    link = Link.new()
    assert not has_epsilon(link.run(**FIXED_E1))
    assert not has_epsilon(link.run()), "it was settled at the first calibration"
    assert has_epsilon(link.run(epsilon=1e-10))
    assert has_epsilon(link.run())


def test_a_refill_passes_over_key_without_one():
    link = Link.new(rounds_of_tags=2)
    link.run(2, epsilon="none", round_bits=400_000)
    link.add_key(1 << 15)
    assert has_epsilon(link.run(8))
    unproved = link.status()["pool_bits_without_epsilon"]
    for store in link.stores:
        with store.transaction() as state:
            commit.take(store, state, "tags", state.level("tags"))
            state.tags_counted = state.heads["tags"]
    assert has_epsilon(link.run(2))
    assert link.status()["pool_bits_without_epsilon"] == unproved > 0


def test_a_small_file_on_a_noisy_channel_names_kappa_as_the_cause():
    link = Link.new(1024, preshared=seeded("file").token(256))
    summary = link.run(qber=0.05)
    assert summary["abort_reasons"] == {"too_little_kappa": 1}
    assert "κ and the pool can give 1,024" in summary["last_abort_detail"]
    assert link.status()["needs_preshared_key"]
    assert "qke preshare add" in describe_status(link.status())

    link.add_key(4096)
    assert has_epsilon(link.run(qber=0.05))
    assert not link.status()["needs_preshared_key"]


@pytest.mark.parametrize("epsilon", ["auto", "none"])
def test_a_link_switched_from_finite_key_takes_the_kappa_that_it_needs_from_its_pool(epsilon):
    link = Link.new(1024, preshared=seeded("file").token(256))
    link.run(qber=0.05, **FINITE)
    pool_bits = link.status()["pool_bits"]
    summary = link.run(2, qber=0.05, epsilon=epsilon)
    assert has_epsilon(summary) == (epsilon == "auto") and not summary["rounds_aborted"]
    assert 0 < link.status()["totals"]["refilled_bits"] < pool_bits / 2 + 1
    assert summary["net_key_bits"] > 5000


def test_a_rise_in_noise_refills_kappa_or_names_it_and_the_link_goes_on_when_it_falls():
    link = Link.new(seed_bits=2200)
    assert has_epsilon(link.run(qber=0.005))
    assert link.run(qber=0.06)["abort_reasons"] == {"too_little_kappa": 1}
    assert has_epsilon(link.run(qber=0.005))


@pytest.mark.parametrize("rounds_of_tags", [2, 3], ids=["none is left", "the next is one"])
def test_nothing_shows_an_epsilon_for_key_whose_tag_keys_had_none(rounds_of_tags):
    link = Link.new(rounds_of_tags=rounds_of_tags)
    link.run(rounds_of_tags + 1, **FIXED_E1)
    if rounds_of_tags == 3:
        # Its tag keys with an ε come after those without, so the round cannot know in advance.
        for store in link.stores:
            with store.transaction() as state:
                commit.take(store, state, "tags", state.level("tags") - 1024)
                state.tags_counted = state.heads["tags"]
        link.add_key(256)
    summary = link.run(**FINITE)
    assert summary["key_bits_without_epsilon"] == summary["key_bits"] > 0
    assert summary["last_round"]["epsilon"] is None
    found = link.status()
    assert found["pool_by_protocol"]["finite-key"]["epsilon"] is None
    assert found["has_epsilon"] is False
    for text in (render_summary(summary), describe(link.reports[-1]), describe_status(found)):
        assert "ε = " not in text and "ε ≤" not in text
    assert "its tag keys had none" in render_summary(summary)
    assert bool(found["epsilon_sum"]) == (rounds_of_tags == 3)
