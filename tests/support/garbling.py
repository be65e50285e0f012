"""Hypothesis strategies that spoil a real frame."""

import math

import msgpack
from hypothesis import strategies as st

from qke.common.limits import MAX_LIST, MAX_QUBITS, MAX_ROUND_BITS
from qke.common.protocol import wire

_EDGES = (-1, 0, 1, 2, 255, MAX_ROUND_BITS + 1, MAX_QUBITS + 1, 2**31, 2**62 - 1, 2**63, 2**64 - 1)
_integers = st.sampled_from(_EDGES) | st.integers(0, 10_000)
_floats = st.sampled_from((0.0, 5e-324, 0.5, 1.0, 1e308, math.inf, math.nan)) | st.floats(0, 1)
_texts = st.text(max_size=8) | st.sampled_from(
    ("PG1(2,3)", "PG1(9,9)", "EG1(2,0)", "../keys.db", "original", "stretch", "\x1b[2J", "a " * 999)
)
_anything = st.recursive(
    st.none() | st.booleans() | _integers | _floats | _texts | st.binary(max_size=40),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=5,
)


def _like(value):
    """Another value of the same type, which gets past the first line of defence."""
    match value:
        case bool():
            return st.just(not value)
        case int():
            return _integers | st.sampled_from((value - 1, value + 1, value + 512, 2 * value))
        case float():
            return _floats
        case str():
            return _texts
        case bytes():
            size = len(value)
            others = (bytes(size), b"\xff" * size, value[::-1], value[1:], value + b"\0", b"")
            return st.sampled_from((*others, value + bytes(1 << 16)))
        case list():
            too_long = (value[:1] or [0]) * (MAX_LIST + 1)
            return st.sampled_from(([], value[::-1], value[1:], value * 2, too_long, [2**62 - 1]))
    return _anything


def _places(tree):
    """Each container in the tree, with each of its keys."""
    for key in list(tree) if isinstance(tree, dict) else range(min(len(tree), 1)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from _places(tree[key])


@st.composite
def _with_a_field_spoilt(draw, frame):
    fields = msgpack.unpackb(frame)
    # The last fields come first, as Hypothesis favours the front of a list.
    holder, key = draw(st.sampled_from(list(_places(fields))[:1:-1]))
    match draw(st.sampled_from(("like", "like", "like", "anything", "missing", "extra"))):
        case "like":
            holder[key] = draw(_like(holder[key]))
        case "anything":
            holder[key] = draw(_anything)
        case "missing":
            del holder[key]
        case "extra":
            fields[draw(st.text(max_size=8))] = draw(_anything)
    return msgpack.packb(fields)


def _with(frame, **changes):
    return msgpack.packb(msgpack.unpackb(frame) | changes)


def of_another_version(frame):
    versions = st.sampled_from((0, wire.VERSION + 1, -1, True, 1.0, "1", None, [1]))
    return versions.map(lambda version: _with(frame, version=version))


def unreadable(frame):
    return st.one_of(
        st.binary(max_size=60),
        st.text(max_size=20),
        _anything.map(msgpack.packb),
        st.integers(0, len(frame) - 1).map(lambda size: frame[:size]),
        st.just(frame + b"\0"),
    )


def altered(frame):
    """It may still be a message."""

    def flipped(bit):
        return frame[: bit // 8] + bytes([frame[bit // 8] ^ 1 << bit % 8]) + frame[bit // 8 + 1 :]

    retyped = st.sampled_from(list(wire.NAMES.values())).map(lambda name: _with(frame, type=name))
    others = retyped | st.integers(0, 8 * len(frame) - 1).map(flipped)
    return st.integers(0, 4).flatmap(lambda n: others if n == 4 else _with_a_field_spoilt(frame))


def spoilt(frame):
    return st.sampled_from((altered, altered, unreadable, of_another_version)).flatmap(
        lambda strategy: strategy(frame)
    )
