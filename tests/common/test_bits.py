import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qke.common.bits import Bits
from qke.common.keys.key_file import KeyFile
from qke.common.randomness import Randomness

lists = st.lists(st.integers(0, 1), max_size=300)
seeded = settings(derandomize=True, deadline=None, database=None)


def packed(values):
    return Bits.pack(np.array(values, np.uint8))


@seeded
@given(lists, st.integers(0, 320), st.integers(0, 320))
def test_slices_are_those_of_a_list(values, start, stop):
    assert packed(values)[start:stop] == packed(values[start:stop])


@pytest.mark.parametrize("start", [0, 3, 8, 69])
def test_a_long_slice_is_that_of_an_array(start):
    bits = Randomness(bytes(32)).bits(40_001)
    expected = bits.unpack()[start:39_998]
    assert bits[start:39_998] == Bits.pack(expected)
    assert bits[start:39_998].count() == expected.sum()


@seeded
@given(st.lists(lists, max_size=5))
def test_joining_is_concatenation(parts):
    assert Bits.join(map(packed, parts)) == packed([bit for part in parts for bit in part])


@seeded
@given(lists)
def test_inverting_leaves_the_padding_zero(values):
    assert ~packed(values) == packed([1 - bit for bit in values])
    assert (~packed(values)).count() == values.count(0)


def test_a_repr_shows_no_content():
    assert repr(Bits(b"secret", 48)) == "Bits(<48>)"


def test_a_key_file_packs_rounds_of_any_length_end_to_end(tmp_path):
    file, parts = KeyFile(tmp_path / "key"), [Randomness().bits(n) for n in (3, 0, 21, 64, 7)]
    for part in parts:
        file.append(part)

    expected = np.packbits(np.concatenate([part.unpack() for part in parts]), bitorder="little")
    assert (tmp_path / "key").read_bytes() == expected.tobytes()


def test_a_public_seed_gives_the_aes_ctr_stream():
    # AES-256 of the zero block under the zero key.
    assert Randomness(bytes(32)).token(16).hex() == "dc95c078a2408989ad48a21492842087"


def test_secret_randomness_never_repeats():
    one, other = Randomness(), Randomness()

    assert len({source.token() for source in (one, one, other, other)}) == 4
