"""Double clicks, public rows, counters that wrap, and columns of unknown meaning."""

import numpy as np
import pytest

from qke.common.errors import InputError
from support.tables import (
    ALICE_BASES,
    ALICE_BITS,
    BOB_BASES,
    BOB_BITS,
    BOB_STATES,
    COUNT,
    DETECTED,
    INDEX,
    LEVELS,
    assert_holds,
    spelled,
    table,
    where_detected,
)

ALICE, BOB = (ALICE_BITS, ALICE_BASES), (BOB_BITS, BOB_BASES)
SINGLE, DOUBLE = DETECTED, 1 * ~DETECTED
ROW = np.arange(COUNT)


def assert_random_where_double(recording):
    np.testing.assert_array_equal(recording.bits[SINGLE], BOB_BITS[SINGLE])
    np.testing.assert_array_equal(recording.bases[SINGLE], BOB_BASES[SINGLE])
    assert 0.15 < recording.bits[~SINGLE].mean() < 0.85
    assert 0.15 < (recording.bits != BOB_BITS)[~SINGLE].mean() < 0.85


@pytest.mark.parametrize(
    ("header", "filler", "marks"),
    [
        ("double_click,valid", "0", (DOUBLE, 1 - DOUBLE)),
        ("Multi hit", "-1", (spelled(DOUBLE, "False True"),)),
        ("is_double,lost", "", (DOUBLE, DOUBLE)),
        ("clicks", "1", (1 + DOUBLE,)),
        ("n_clicks,valid", "0", (1 + DOUBLE, 1 - DOUBLE)),
        ("note", "both", (ROW,)),
    ],
)
def test_a_double_click_gets_a_random_bit_however_it_is_marked(read, header, filler, marks):
    content = table(f"bit,basis,{header}", where_detected(BOB_BITS, filler), BOB_BASES, *marks)
    assert_random_where_double(recording := read(content, "bob"))
    np.testing.assert_array_equal(recording.bases, BOB_BASES)


def test_a_double_click_without_a_state_gets_a_random_basis(read):
    states = where_detected(spelled(BOB_STATES, "H V D A"), "HV")
    recording = read(table("state,double", states, DOUBLE), "bob")
    assert_random_where_double(recording)
    assert 0.15 < recording.bases[~SINGLE].mean() < 0.85


@pytest.mark.parametrize("other", [1, 2], ids=["one basis", "both bases"])
def test_two_rows_for_one_slot_are_a_double_click(read, other):
    rows = np.repeat(ROW, 1 + DOUBLE)
    states = BOB_STATES[rows] ^ other * (np.diff(rows, prepend=-1) == 0)
    recording = read(table("pulse,detector", INDEX[rows], spelled(states, "H V D A")), "bob")
    assert_random_where_double(recording)
    np.testing.assert_array_equal(recording.index, INDEX)
    assert (recording.bases != BOB_BASES).any() == (other == 2)


def test_a_pulse_may_be_listed_twice_only_with_one_state(read):
    rows = np.repeat(ROW, 1 + DOUBLE)
    columns = INDEX[rows], ALICE_BITS[rows], ALICE_BASES[rows]
    levels = spelled(LEVELS[rows], "signal decoy vacuum")
    assert_holds(read(table("pulse,bit,basis,mu", *columns, levels), "alice"), "alice")
    with pytest.raises(InputError, match="keep one row a qubit"):
        read(table("pulse,bit,basis,mu", *columns, np.roll(levels, 1)), "alice")


def test_more_rows_than_detectors_are_no_double_click(read):
    with pytest.raises(InputError, match="index 0 repeats"):
        read(table("id,bit,basis", ROW // 5, *BOB), "bob")


def test_double_clicks_cannot_be_ignored(read):
    with pytest.raises(InputError, match="cannot be ignored"):
        read(table("bit,basis,double_click", *BOB, DOUBLE), "bob", "ignore=double_click")


@pytest.mark.parametrize("party", ["alice", "bob"])
@pytest.mark.parametrize(
    ("name", "words", "columns"),
    [
        ("is_test", "0 1", None),
        ("Used for QBER", "no yes", None),
        ("public", "False True", None),
        ("sample", "0 1", None),
        ("usage", "key test", "disclosed=usage"),
    ],
)
def test_public_rows_are_dropped(read, party, name, words, columns):
    content = table(
        f"bit,basis,{name}", *{"alice": ALICE, "bob": BOB}[party], spelled(DOUBLE, words)
    )
    assert_holds(recording := read(content, party, columns), party, SINGLE)
    assert recording.detections.detected == COUNT


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("level", spelled(LEVELS, "0.8 0.1 0")),
        ("k", spelled(LEVELS, "S D V")),
        ("mode", spelled(DOUBLE, "strong weak")),
        ("type", LEVELS),
        ("x", DOUBLE),
        ("laser power", 0.5 / (1 + LEVELS) + ROW / 1e4),
        ("att_dB", 7 * ALICE_BASES),
        ("level", [0.5] * COUNT),
        ("c", np.where(ROW < 200, 0, LEVELS)),
    ],
)
def test_a_column_that_might_hold_intensities_gets_a_question(read, name, cells):
    content = table(f"bit,basis,{name}", *ALICE, cells)
    with pytest.raises(InputError, match=f"does '{name}'.* intensities.* intensity=NAME"):
        read(content, "alice")
    assert_holds(read(content, "alice", f"ignore={name}"), "alice")


def test_bobs_question_of_a_shared_table_names_intensities_too(read):
    header = "alice_bit,alice_basis,bob_bit,bob_basis,mode"
    with pytest.raises(InputError, match="intensity=NAME"):
        read(table(header, *ALICE, *BOB, spelled(LEVELS, "strong weak off")), "bob")


def test_so_does_one_beside_sifted_bits_and_a_second_flag_on_public_rows(read):
    with pytest.raises(InputError, match="does 'level'"):
        read(table("bit,level", ALICE_BITS, spelled(LEVELS, "0.8 0.1 0")), "alice")
    with pytest.raises(InputError, match="does 'is_test'"):
        read(table("bit,basis,disclosed,is_test", *BOB, DOUBLE, ALICE_BITS), "bob")


def test_the_answer_reads_them_as_intensities(read):
    content = table("bit,basis,k", *ALICE, spelled(LEVELS, "S D V"))
    np.testing.assert_array_equal(read(content, "alice", "intensity=k").intensities, LEVELS)


def test_a_column_that_says_why_rows_are_lost_gets_a_question(read):
    content = table("bit,basis,why", where_detected(BOB_BITS, "-1"), BOB_BASES, DOUBLE)
    with pytest.raises(InputError, match=r"does 'why'.* double clicks"):
        read(content, "bob")
    assert_random_where_double(read(content, "bob", "double=why"))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("run", ROW // 80),
        ("sample", ROW),
        ("apd", 1 + BOB_STATES),
        ("bases_match", DOUBLE),
        ("voltage", INDEX % 97),
        ("site", ["lab"] * COUNT),
    ],
)
def test_other_columns_get_none(read, name, cells):
    assert read(table(f"bit,basis,{name}", *BOB, cells), "bob").columns_ignored == (name,)


@pytest.mark.parametrize("modulus", [64, 100, 512])
def test_a_counter_is_unwrapped(read, modulus):
    recording = read(table("index,bit,basis", INDEX % modulus, *BOB), "bob")
    np.testing.assert_array_equal(recording.index, INDEX)
    assert_holds(recording, "bob")


def test_a_counter_of_unknown_size_is_named(read):
    with pytest.raises(InputError, match=r"line \d+: the index falls back .* wraps near 3\d\d"):
        read(table("index,bit,basis", INDEX % 333, *BOB), "bob")


@pytest.mark.parametrize("rows", [np.roll(ROW, 100), np.append(ROW[::2], ROW[1::2])])
def test_parts_in_another_order_are_no_wrap(read, rows):
    assert_holds(read(table("id,bit,basis", INDEX[rows], *np.array(BOB)[:, rows]), "bob"), "bob")
