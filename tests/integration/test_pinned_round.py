"""Version 2 of the wire protocol: one seeded round, which later releases must repeat exactly."""

import hashlib
import hmac
import json
from pathlib import Path

import msgpack
import numpy as np
import pytest
from cryptography.hazmat.primitives.poly1305 import Poly1305

from qke.cli.main import run as main
from qke.common.keys.seeding import seed_stores
from support.relay import run_lockstep, seeded
from support.shuffling import specified_order

SAMPLE = Path(__file__).parents[1] / "samples" / "round-v2.json"


def play():
    stores = seed_stores((None, None), seeded("init"), seed_bits=64, reserve_bits=1024)
    preshared = {
        "secret": stores[0].state.secret,
        "tags": stores[0].read("tags", 0, 512).data.hex(),
        "kappa": stores[0].read("kappa", 0, 64).data.hex(),
    }
    frames, keys = run_lockstep(stores, 1, code="PG1(2,5)", round_bits=3 * 1057)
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
def played():
    return play()


def test_the_round_is_the_pinned_one(played):
    assert pinned_form(*played) == json.loads(SAMPLE.read_text())


def test_the_seals_and_tags_follow_from_the_specification(played):
    preshared, frames, keys = played
    between = [frame for sender, receiver, frame in frames if "channel" not in (sender, receiver)]
    hello, welcome, *_, tag, commit = map(msgpack.unpackb, between)
    for message, context in ((hello, b""), (welcome, hello["nonce"])):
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


def test_the_key_follows_from_the_specification(played, tmp_path):
    preshared, frames, keys = played
    last = {(sender, (each := msgpack.unpackb(frame))["type"]): each for sender, _, frame in frames}
    assert main(["code", "PG1(2,5)", "--export", str(tmp_path / "code.npz")]) == 0
    H1p, E1 = (np.load(tmp_path / "code.npz")[name].astype(int) for name in ("H1p", "E1"))

    def bits(data, count=None):
        return np.unpackbits(np.frombuffer(data, np.uint8), count=count, bitorder="little")

    sifted = bits(last["alice", "prepare"]["bits"])[bits(last["bob", "kept"]["kept"]) == 1]
    shuffled = sifted[specified_order(len(sifted), last["alice", "sample"]["seed"])]
    blocks, kappa = (
        shuffled[: 3 * 1057].reshape(1057, 3),
        bits(bytes.fromhex(preshared["kappa"]), 3),
    )
    key = np.delete(
        E1 @ np.vstack([blocks, kappa]) % 2, last["alice", "check"]["positions"], axis=0
    )

    syndromes = H1p[:, :1057] @ blocks % 2
    assert (
        bits(last["alice", "syndromes"]["bits"], syndromes.size).tolist()
        == syndromes.ravel().tolist()
    )
    assert keys["bob"][0].unpack().tolist() == key.ravel().tolist()
