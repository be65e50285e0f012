"""The wire protocol: two seeded rounds, which later releases must repeat exactly.

The one with the fixed E1 is from version 2, and has changed in nothing but that number.
"""

import hashlib
import hmac
import json
import math
from pathlib import Path

import msgpack
import numpy as np
import pytest
from cryptography.hazmat.primitives.poly1305 import Poly1305
from scipy.linalg import toeplitz

from qke.cli.main import run as main
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import wire
from support.relay import run_lockstep, seeded
from support.shuffling import specified_order, specified_sample

SAMPLES = Path(__file__).parents[1] / "samples"
FIXED_E1 = {"code": "PG1(2,5)", "round_bits": 3 * 1057, "epsilon": "none"}
WITH_EPSILON = {"code": "PG1(2,5,3,1)", "round_bits": 4 * 3171}


def play(seed_bits, settings):
    stores = seed_stores((None, None), seeded("init"), seed_bits, reserve_bits=1024)
    preshared = {
        "secret": stores[0].state.secret,
        "tags": stores[0].read("tags", 0, 512).data.hex(),
        "kappa": stores[0].read("kappa", 0, seed_bits).data.hex(),
    }
    frames, keys = run_lockstep(stores, 1, **settings)
    return preshared, frames, keys


def pinned_form(preshared, frames, keys):
    """Short frames whole, and long ones by their digest."""
    return {
        "preshared": preshared,
        "frames": [
            {"from": sender, "to": receiver, "type": msgpack.unpackb(frame)["type"]}
            | (
                {"hex": frame.hex()}
                if len(frame) < 400
                else {"sha256": hashlib.sha256(frame).hexdigest()}
            )
            for sender, receiver, frame in frames
        ],
        "key": keys["bob"][0].data.hex(),
    }


@pytest.fixture(scope="module")
def fixed():
    return play(64, FIXED_E1)


@pytest.fixture(scope="module")
def bounded():
    return play(4224, WITH_EPSILON)


def flips_by_gaps(p, size, randomness):
    """The seeded noise that version 2's round met, which is no part of the wire protocol."""
    flips, last = np.zeros(64 * size, np.uint8), -1
    while last < len(flips):
        draws = randomness.words(min(math.ceil(p * (len(flips) - last)) + 256, 1 << 13))
        gaps = np.log(1 - (draws >> 12) / 2**52) / math.log1p(-p)
        places = last + np.cumsum(gaps.astype(int) + 1)
        flips[places[places < len(flips)]], last = 1, places[-1]
    return np.packbits(flips, bitorder="little").view(np.uint64)


def test_the_round_with_the_fixed_E1_is_the_pinned_one(monkeypatch):
    monkeypatch.setattr(wire, "VERSION", 2)
    monkeypatch.setattr("qke.channel.qubits._flips", flips_by_gaps)
    assert pinned_form(*play(64, FIXED_E1)) == json.loads((SAMPLES / "round-v2.json").read_text())


def test_the_round_with_an_epsilon_is_the_pinned_one(bounded):
    assert pinned_form(*bounded) == json.loads((SAMPLES / "round-v3.json").read_text())


@pytest.mark.parametrize("kind", ["fixed", "bounded"])
def test_the_seals_and_tags_follow_from_the_specification(request, kind):
    preshared, frames, keys = request.getfixturevalue(kind)
    between = [frame for sender, receiver, frame in frames if "channel" not in (sender, receiver)]
    hello, welcome, *_, tag, commit = map(msgpack.unpackb, between)
    (calibrated,) = (each for each in map(msgpack.unpackb, between) if each["type"] == "calibrated")
    sealed = [(hello, b""), (welcome, hello["nonce"])]
    if kind == "bounded":
        sealed.append((calibrated, hello["nonce"] + welcome["nonce"]))
    for message, context in sealed:
        blank = msgpack.packb(message | {"seal": bytes(32)})
        secret = bytes.fromhex(preshared["secret"])
        assert message["seal"] == hmac.digest(secret, context + blank, "sha256")

    parts = [
        hello["nonce"] + welcome["nonce"],
        *(frame for frame in between[:-2] if msgpack.unpackb(frame).get("round") == tag["round"]),
        keys["alice"][0].data,
    ]
    covered = b"".join(len(part).to_bytes(8, "little") + part for part in parts)
    one_time_keys = bytes.fromhex(preshared["tags"])
    assert tag["tag"] == Poly1305.generate_tag(one_time_keys[:32], covered)
    assert commit["tag"] == Poly1305.generate_tag(one_time_keys[32:], covered)


def bits(data, count=None):
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count, bitorder="little")


def last_messages(frames):
    """By type, and Alice's sifted bits."""
    last = {(each := msgpack.unpackb(frame))["type"]: each for _, _, frame in frames}
    return last, bits(last["prepare"]["bits"])[np.flatnonzero(bits(last["kept"]["kept"]))]


def exported(name, folder):
    assert main(["code", name, "--export", str(folder / "code.npz")]) == 0
    return (np.load(folder / "code.npz")[part].astype(int) for part in ("H1p", "E1"))


def test_the_key_of_the_fixed_E1_follows_from_the_specification(fixed, tmp_path):
    preshared, frames, keys = fixed
    (last, sifted), (H1p, E1) = last_messages(frames), exported("PG1(2,5)", tmp_path)
    shuffled = sifted[specified_order(len(sifted), last["sample"]["seed"])]
    blocks, kappa = (
        shuffled[: 3 * 1057].reshape(1057, 3),
        bits(bytes.fromhex(preshared["kappa"]), 3),
    )
    key = np.delete(E1 @ np.vstack([blocks, kappa]) % 2, last["check"]["positions"], axis=0)

    syndromes = H1p[:, :1057] @ blocks % 2
    assert bits(last["syndromes"]["bits"], syndromes.size).tolist() == syndromes.ravel().tolist()
    assert keys["bob"][0].unpack().tolist() == key.ravel().tolist()


def test_the_key_with_an_epsilon_follows_from_the_specification(bounded, tmp_path):
    preshared, frames, keys = bounded
    (last, sifted), (H1p, E1) = last_messages(frames), exported("PG1(2,5,3,1)", tmp_path)
    assert last["proposal"]["terms"]["bound"] == {"epsilon": 1e-10, "shuffled": False}
    picked = specified_sample(len(sifted), len(sifted) - 4 * 3171, last["sample"]["seed"])
    assert bits(last["sample"]["bits"], len(picked)).tolist() == sifted[picked].tolist()

    blocks = np.delete(sifted, picked).reshape(3171, 4)
    s = H1p[-1055:, :3171] @ blocks % 2
    z = np.delete(E1 @ np.vstack([blocks, s]) % 2, last["check"]["positions"], axis=0).ravel()
    kappa = bits(bytes.fromhex(preshared["kappa"]), 4 * 1055)
    seed = bits(last["spread"]["seed"], len(z) - 1)
    T = toeplitz(seed[len(kappa) - 1 :], seed[len(kappa) - 1 :: -1])
    assert keys["bob"][0].unpack().tolist() == (z ^ np.concatenate((kappa, T @ kappa % 2))).tolist()
