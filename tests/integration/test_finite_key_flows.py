import math
from types import SimpleNamespace

import pytest
from scipy.stats import hypergeom

from qke import InputError
from qke.testing import MemoryLink
from support.flows import altering, assert_equal_stores, flipped, run_rounds, stores

FINITE = {"protocol": "finite-key", "round_bits": 1_500_000}
# Fields that are fixed before the bits exist, are fresh randomness, concern bases or detection
# alone, or are masked by a one-time key.
INDEPENDENT = {
    "proposal": {"raw", "terms"},
    "measured": {"nonce", "sent", "detected"},
    "reconciled": {"nonce"},
    # Functions of what the samples have made public.
    "leak_cap": {"qber", "leak_bits", "first_rows"},
    "bases": {"bases"},
    "kept": {"kept"},
    "sifted_levels": {"levels"},
    "basis_sample": {"seed", "shares"},
    "verification": {"seed", "extractor_seed"},
    "ready": {"tag_offset", "kappa_offset", "shares"},
    "tag": {"tag"},
    "commit": {"tag"},
}


def h(p):
    return -p * math.log2(p) - (1 - p) * math.log2(1 - p)


@pytest.fixture(
    scope="module",
    params=[{"z_basis": 0.5}, {}, {"source": "decoy", "distance": 50}],
    ids=["equal bases", "biased", "pulses"],
)
def link(request):
    link = MemoryLink(qber=0.03, **FINITE | request.param)
    run_rounds(link, 2)
    return link


def committed(party):
    reports = [SimpleNamespace(**each) for each in party.rounds if each["outcome"] == "committed"]
    assert reports
    return reports


def test_it_makes_equal_keys_and_needs_no_kappa(link):
    assert link.alice.key == link.bob.key
    assert_equal_stores(link)
    assert link.alice.preshared_bits_spent == 0
    bound = sum(report.bound["key_bits"] for report in committed(link.alice))
    assert len(link.alice.key) == (bound + 7) // 8


def test_anyone_can_check_the_length(link):
    for report in committed(link.bob):
        m, k, nu, t, eps_pa = (report.bound[name] for name in ("m", "k", "nu", "t", "eps_pa"))
        entropy = (m - k) * (1 - h(report.bound["threshold"] + nu))
        length = entropy - report.bound["leak_bits"] - t + 2 * math.log2(2 * eps_pa)
        z, x = report.bound["bases"].values()
        tail = report.bound["tail"]
        keyed = [(own, other) for own, other in ((z, x), (x, z)) if own["bits"]]
        decoy = report.bound.get("decoy")
        for own, other in [] if decoy else keyed:
            seen, drawn = other["test_errors"], other["test_bits"]
            too_many = round(own["phase_error_bound"] * own["bits"]) + seen + 1
            assert hypergeom.cdf(seen, own["bits"] + drawn, too_many, drawn) <= tail / len(keyed)
        certified = sum(own["bits"] * (1 - h(own["phase_error_bound"])) for own, _ in keyed)
        if decoy:
            certified = decoy["single_photon_bits"] * (1 - h(z["phase_error_bound"]))
            assert sum(decoy["test_errors"]) == x["test_errors"]

        assert entropy == pytest.approx(certified, abs=1e-3)
        assert z["bits"] + x["bits"] == m - k
        assert report.key_bits == math.floor(length)
        assert 2 * math.sqrt(tail) + 2.0**-t + eps_pa <= report.epsilon <= 1e-10
        assert report.sample_bits == k


def test_the_messages_disclose_no_more_than_is_charged(link):
    for report in committed(link.alice):
        disclosed, trips, open_blocks = 0, 0, report.blocks
        for heard in link.messages:
            if heard.round != report.round or "channel" in (heard.sender, heard.receiver):
                continue
            kind, message = heard.type, heard.fields
            names = message.keys() - {"round"} - INDEPENDENT.get(kind, set())
            if kind == "request":
                disclosed += open_blocks
                open_blocks = int.from_bytes(message["bits"]).bit_count()
            elif kind == "sample_reply":
                # Bob's bits at the sample's positions, which never become key.
                assert len(message["bits"]) == math.ceil(report.bound["k"] / 8)
            else:
                disclosed += sum(8 * len(message[name]) for name in names)
            trips += kind == "disclosure"
        charged = sum(report.bound[name] for name in ("leak_bits", "t", "k"))
        padding = -report.bound["k"] % 8 + -report.bound["t"] % 8

        assert 0.9 * charged < disclosed - padding <= charged
        assert 1 <= trips <= 8


@pytest.mark.parametrize("conditions", [{"qber": 0.12}, {"eve": 0.5}])
def test_too_much_noise_makes_no_key_and_spends_none(conditions):
    link = MemoryLink(**FINITE | conditions)
    before = stores(link)

    assert [outcome.reason for outcome in run_rounds(link, 2)] == ["too_many_errors"] * 2
    assert stores(link) == before


def test_the_link_resumes_when_eve_leaves():
    link = MemoryLink(protocol="finite-key", qber=0.01)
    assert link.run_round().committed
    link.set(eve=0.5)
    assert [outcome.reason for outcome in run_rounds(link, 2)] == ["too_many_errors"] * 2
    link.set(eve=0.0)

    assert any(outcome.committed for outcome in run_rounds(link, 3))


def test_a_wrong_hash_aborts_before_any_key_is_spent():
    link = altering("verification", "hash", flipped, protocol="finite-key")
    before = stores(link)

    assert [outcome.reason for outcome in run_rounds(link, 3)] == ["verification"] * 3
    assert stores(link) == before
    for party in (link.alice, link.bob):
        assert party.status["epsilon_sum"] == pytest.approx(3e-10, rel=1e-6, abs=0)


def test_bob_refuses_a_weaker_bound():
    link = MemoryLink(epsilon=1e-6, bob_settings={"epsilon": 1e-10}, **FINITE)

    assert "Bob requires ε of at most 1e-10" in link.run_round().detail


def test_a_round_that_is_too_small_is_refused_with_a_size_that_works():
    settings = {"protocol": "finite-key", "qber": 0.05}
    with pytest.raises(InputError, match="too small") as refusal:
        MemoryLink(round_bits=5000, **settings).run_round()
    size = int(str(refusal.value).split("--round-bits ")[1].split()[0])

    assert any(each.committed for each in run_rounds(MemoryLink(round_bits=size, **settings), 3))
