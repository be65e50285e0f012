"""Each message dropped, and a bit of each of its fields flipped, through the public API alone."""

import functools
import struct

import msgpack
import pytest

from qke.testing import MemoryLink
from support.flows import assert_equal_stores

PROTOCOLS = ("improved", "finite-key")


def new_link(protocol, seed=1, later_qber=None, **settings):
    link = MemoryLink(seed=seed, protocol=protocol, **settings)
    if later_qber:
        while link.step().type != "calibrated":
            pass
        link.set(qber=later_qber)
    return link


@functools.cache
def good_run(protocol):
    link = new_link(protocol)
    assert link.run_round().committed
    return link.messages


def places(value, path=()):
    """The path to each number, text and bit string, however deep."""
    if isinstance(value, dict):
        for name, each in value.items():
            yield from places(each, (*path, name))
    elif isinstance(value, list):
        if value:
            yield from places(value[0], (*path, 0))
    elif value not in (None, b"", ""):
        yield path


def with_a_bit_flipped(value, path):
    if path:
        changed = value.copy()
        changed[path[0]] = with_a_bit_flipped(value[path[0]], path[1:])
        return changed
    match value:
        case bool():
            return not value
        case int():
            return value ^ 1
        case float():
            return struct.unpack("<d", with_a_bit_flipped(struct.pack("<d", value), ()))[0]
        case str():
            return with_a_bit_flipped(value.encode(), ()).decode()
    return bytes([value[0] ^ 1]) + value[1:]


def flipping(path):
    def flip(message):
        fields = with_a_bit_flipped(msgpack.unpackb(message.frame), path)
        return message.replace(**{path[0]: fields[path[0]]})

    return flip


def run_with(protocol, index, fault, **settings):
    """The fault strikes one message, once."""
    link = new_link(protocol, **settings)
    link.intercept(lambda message: fault(message) if len(link.messages) == index else message)
    outcome = link.run_round()
    assert link.messages[index].fate in ("dropped", "altered")

    assert_equal_stores(link)
    assert link.alice.key == link.bob.key
    assert bool(link.alice.key) == outcome.committed
    kappa = outcome.report["preshared_bits_spent"] if outcome.committed else 0
    assert link.alice.preshared_bits_spent == kappa
    assert bool(kappa) == (outcome.committed and protocol == "improved")
    assert link.alice.auth_bits_spent in ((512,) if outcome.committed else (0, 512))
    return link, outcome


def targets(protocol):
    """The last message of each type, so the round's and not the calibration's."""
    return {message.type: (n, message) for n, message in enumerate(good_run(protocol))}.values()


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_dropping_any_message(protocol):
    for index, message in enumerate(good_run(protocol)):
        link, outcome = run_with(protocol, index, lambda _message: None)

        is_repeated = message.round in (None, 1) or message.type in ("tag", "commit")
        assert outcome.committed == is_repeated, message
        assert link.alice.auth_bits_spent == 512 * outcome.committed, message
        assert link.run_round().committed, message


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_flipping_a_bit_of_any_field(protocol):
    flips = 0
    for index, good in targets(protocol):
        for path in [("version",), ("type",), *places(good.fields)]:
            _link, outcome = run_with(protocol, index, flipping(path))
            flips += 1

            # The tags cover all that Alice and Bob say in a round, up to the tags themselves.
            if good.round == 2 and "channel" not in (good.sender, good.receiver):
                is_repeated = good.type in ("tag", "commit") and (good.type, *path) != (
                    "tag",
                    "tag",
                )
                assert outcome.committed == is_repeated, (good, path)
    assert flips > 100


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("fault", ["drop", "reason", "detail", "round"])
def test_a_fault_in_an_abort(protocol, fault):
    link = new_link(protocol)
    assert link.run_round().committed
    spent = link.alice.preshared_bits_spent

    @link.intercept
    def spoil(message):
        if message.type != "abort":
            return message
        if fault != "drop":
            return message.replace(**{fault: with_a_bit_flipped(message.fields[fault], ())})

    link.set(eve=1)
    assert not link.run_round().committed
    assert any(m.type == "abort" and m.fate != "delivered" for m in link.messages)
    assert_equal_stores(link)
    assert (link.alice.preshared_bits_spent, link.alice.auth_bits_spent) == (spent, 512)


def test_a_fault_in_a_request():
    """Bob asks for more of the syndrome when a round of several blocks is noisier than planned."""
    for seed in range(20):
        noisier = {"seed": seed, "qber": 0.03, "later_qber": 0.032, "round_bits": 600_000}
        link = new_link("finite-key", **noisier)
        if link.run_round().committed and "request" in (types := [m.type for m in link.messages]):
            break
    for fault in (lambda _message: None, flipping(["round"]), flipping(["bits"])):
        assert not run_with("finite-key", types.index("request"), fault, **noisier)[1].committed
