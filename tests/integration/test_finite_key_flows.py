import math
from contextlib import closing

import pytest
from scipy.stats import hypergeom

from qke.common.errors import InputError
from qke.common.keys.store import KeyStore
from support.live import LiveLink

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
def link(request, tmp_path_factory):
    settings = FINITE | request.param
    return LiveLink(tmp_path_factory.mktemp("link"), qber=0.03, **settings).run(rounds=2)


def committed(side):
    reports = [report for report in side.rounds if report.outcome == "committed"]
    assert reports
    return reports


def test_it_makes_equal_keys_and_needs_no_kappa(link):
    assert link.alice.key == link.bob.key
    assert link.alice.after == link.bob.after
    assert link.alice.after["kappa"] == link.alice.before["kappa"]
    assert [len(key) for key in link.alice.key] == [
        report.bound["key_bits"] for report in committed(link.alice)
    ]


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
        for _sender, message in link.heard:
            if message.get("round") != report.round:
                continue
            kind = message["type"]
            names = message.keys() - {"version", "type", "round"} - INDEPENDENT.get(kind, set())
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
def test_too_much_noise_makes_no_key_and_spends_none(tmp_path, conditions):
    link = LiveLink(tmp_path, protocol="finite-key", **conditions).run(rounds=2)

    for side in (link.alice, link.bob):
        assert [report.reason for report in side.rounds] == ["too_many_errors"] * 2
        assert side.after == side.before


def test_the_link_resumes_when_eve_leaves(tmp_path):
    link = LiveLink(tmp_path, protocol="finite-key", round_bits=200_000, qber=0.01)
    eve_from_round = {2: 0.5, 4: 0.0}

    async def come_and_go(message):
        if message["type"] == "proposal" and message["round"] in eve_from_round:
            await link.set_conditions(eve=eve_from_round[message["round"]])

    reasons = [report.reason for report in link.run(5, come_and_go).alice.rounds]

    assert reasons[:2] == ["too_many_errors"] * 2
    assert None in reasons[2:]


def test_a_wrong_hash_aborts_before_any_key_is_spent(tmp_path):
    async def alter(message):
        if message["type"] == "verification":
            message["hash"] = bytes([message["hash"][0] ^ 1]) + message["hash"][1:]

    link = LiveLink(tmp_path, protocol="finite-key", round_bits=200_000).run(3, alter)

    assert "verification" in {report.reason for report in link.bob.rounds}
    assert link.bob.after == link.bob.before == link.alice.after
    attempts = sum(report.sample_bits > 0 for report in link.bob.rounds)
    for role in ("alice", "bob"):
        with closing(KeyStore.inspect(tmp_path / role / "keys.db")) as store:
            assert store.state.epsilon_sum == pytest.approx(attempts * 1e-10, rel=1e-6, abs=0)


def test_bob_refuses_a_weaker_bound(tmp_path):
    link = LiveLink(tmp_path, epsilon=1e-6, **FINITE).run(1, bob_settings={"epsilon": 1e-10})

    assert "Bob requires ε of at most 1e-10" in link.alice.rounds[0].detail


def test_a_round_that_is_too_small_is_refused_with_a_size_that_works(tmp_path):
    settings = {"protocol": "finite-key", "qber": 0.05}
    with pytest.raises(InputError, match="too small") as refusal:
        LiveLink(tmp_path / "small", round_bits=5000, **settings).run(rounds=1)
    size = int(str(refusal.value).split("--round-bits ")[1].split()[0])

    assert LiveLink(tmp_path / "enough", round_bits=size, **settings).run(rounds=3).alice.key
