"""What the values of a table mean: notations, lost qubits and intensities."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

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
WORDS = spelled(LEVELS, "signal decoy vacuum")


@pytest.mark.parametrize(
    "states",
    [
        "0 90 45 -45",
        "0.0 90.0 +45.0 135.0",
        "0° 90° 45° −45°",
        "0deg 90deg 45deg 135deg",
        "H V +45 -45",
        "0 1.5707963 0.7853982 2.3561945",
        "0 π/2 π/4 3π/4",
        "|0> |1> |+> |->",
        "|0⟩ |1⟩ |+⟩ |−⟩",
        "|H⟩ |V⟩ |D⟩ |A⟩",
        "0 1 + -",
        "H V + -",
        "Horizontal Vertical Diagonal Anti-diagonal",
        "↔ ↕ ↗ ↘",
        "Z0 Z1 X0 X1",
    ],
)
def test_states_in_each_notation(read, states):
    cells = spelled(BOB_STATES, states)
    assert_holds(read(table("Polarization", cells)), "bob")
    assert_holds(read(table("basis,state", BOB_BASES, cells)), "bob")
    headerless = read(table("Run five", cells))
    assert_holds(headerless, "bob")
    assert (headerless.columns_used, headerless.columns_ignored) == ({}, ())


@pytest.mark.parametrize("name", ["state", "detector", "Bob_Measured"])
@pytest.mark.parametrize("bits", ["0 1", "|0> |1>"])
def test_zero_or_one_beside_a_basis_is_the_bit(read, name, bits):
    assert_holds(read(table(f"{name},basis", spelled(BOB_BITS, bits), BOB_BASES), "bob"), "bob")


@pytest.mark.parametrize(
    "bases", ["Z H", "+ H", "I H", "computational Hadamard", "H D", "H X", "R D", "0° 45°", "⊕ ⊗"]
)
def test_bases_in_each_notation(read, bases):
    assert_holds(read(table("bit,basis", BOB_BITS, spelled(BOB_BASES, bases))), "bob")


def test_a_notation_may_show_only_in_the_last_row(read):
    for last, basis_of_h in (("Z", 1), ("X", 0)):
        bases = read("bit,basis\n" + "0,H\n" * 1200 + f"1,{last}\n").bases
        assert bases.tolist() == [basis_of_h] * 1200 + [1 - basis_of_h]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("bit,basis\n0,Z\n0,X\n1,H\n", "line 4: the basis is 'H', which does not go with 'x', 'z'"),
        ("state\n0\n1\n0\n", "line 1: states of 0 and 1 alone do not tell the basis"),
        ("state\n0\n1\n45\n", "line 4: the state is '45', which does not go with '0', '1'"),
        ("state\nH\nD\n-\n", "line 4: the state is '-'"),
        ("angle\n0\n90\n180\n270\n", "line 4: the state is '180'"),
        ("state,basis\n0,0\n1,1\n2,1\n", "line 4: the state is '2'"),
        ("state,basis\n90,Z\n\n0,X\n", "line 4: the basis contradicts the state"),
        ("angle\n45\n0..\n", "line 3: the state is '0..'"),
        ("bit,basis\n0,Z\n1,X\n-,X\n", "line 4: the bit is '-'"),
    ],
)
def test_a_notation_that_is_ambiguous_is_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


LOSSES = {
    "a flag": ("bit,basis,bob_click", *BOB, DETECTED.astype(int)),
    "a flag in words": ("bit,basis,Photon detected?", *BOB, spelled(DETECTED, "no Yes")),
    "a flag for losses": ("bit,basis,is_lost", *BOB, ~DETECTED),
    "a flag for disclosed rows": ("bit,basis,sacrificed", *BOB, ~DETECTED),
    "a flag and gaps": ("detected,bit,basis", DETECTED, *(where_detected(x, "") for x in BOB)),
    "-1 as the bit": ("bit,basis", where_detected(BOB_BITS, "-1"), BOB_BASES),
    "-1.0 in both": ("bit,basis", *(where_detected(x, "-1.0") for x in BOB)),
    "-1 as the state": ("state", where_detected(spelled(BOB_STATES, "H V D A"), "-1")),
    "a word": ("result,basis", where_detected(BOB_BITS, "No click"), BOB_BASES),
    "no header": ("", where_detected(spelled(BOB_STATES, "H V D A"), "lost")),
}


@pytest.mark.parametrize("form", LOSSES)
def test_bobs_lost_rows_are_dropped_and_the_rest_keep_their_places(read, form):
    recording = read(table(*LOSSES[form]), "bob")
    assert_holds(recording, "bob", DETECTED)
    assert_array_equal(recording.index, np.flatnonzero(DETECTED), strict=True)
    assert_array_equal(recording.detections.places, recording.index)
    assert recording.detections.listed == COUNT


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["sorted", "reversed"])
def test_lost_rows_beside_an_index(read, order):
    columns = (INDEX, where_detected(BOB_BITS, "-1"), BOB_BASES)
    recording = read(table("pulse,bit,basis", *(each[order] for each in columns)), "bob")
    assert_holds(recording, "bob", DETECTED)
    assert_array_equal(recording.index, INDEX[DETECTED])
    assert_array_equal(recording.detections.places, np.flatnonzero(DETECTED))


def test_a_lost_qubit_needs_no_time_tag(read):
    content = table("time tag,bit,basis,click", where_detected(INDEX, ""), *BOB, DETECTED)
    assert_array_equal(read(content, "bob").index, INDEX[DETECTED])


def test_without_a_loss_the_rows_stay_as_they_are(read):
    recording = read(table("bit,basis,click", *BOB, [1] * COUNT), "bob")
    assert (recording.index, recording.detections) == (None, None)


def test_in_a_shared_table_alice_keeps_the_rows_that_bob_lost(read):
    content = table("alice_bit,alice_basis,bob_bit,bob_basis,click", *ALICE, *BOB, DETECTED)
    assert_holds(read(content, "alice"), "alice")
    assert_holds(read(content, "bob"), "bob", DETECTED)


def test_a_flag_can_be_chosen_or_left_out(read):
    content = table("bit,basis,ok", *BOB, DETECTED)
    assert read(content, "bob", "ignore=ok").columns_ignored == ("ok",)
    assert_holds(read(content, "bob", "detected=ok"), "bob", DETECTED)
    content = table("bit,basis,click", *ALICE, DETECTED)
    assert_holds(read(content, "alice", "alice.ignore=click"), "alice")


@pytest.mark.parametrize(
    ("content", "party", "cause"),
    [
        ("bit,basis\n1,Z\n-1,X\n", "alice", "line 3: the bit is '-1'"),
        ("bit,basis,click\n1,Z,1\n0,X,0\n", "alice", "line 3: 'click' marks a row of Alice's"),
        ("bit,basis,click\n1,Z,0\n-1,X,1\n", "bob", "line 3: the bit is '-1'"),
        ("bit,basis,clicks\n1,Z,0\n1,X,7\n", "bob", "line 3: the flag 'clicks' is '7'"),
        ("bit,basis\n-1,Z\n1,-1\n", "bob", "line 3: the basis is '-1'"),
        ("bit,basis\n-1,Z\n,X\n", "bob", "line 3: the bit is missing; .* -1"),
        ("bit,basis\n-1,Z\n-1,X\n", "bob", "every row is marked as lost"),
        ("bit,basis\n" + "1,Z\n-1,X\n" * 40, "bob", "the bits are -1 and 1"),
        ("bit,click\n1,1\n0,0\n", "bob", "line 3: a row to be left out, but sifted bits"),
        ("id,bit,basis\n1,-1,Z\n2,0,Z\n3,1,Z\n2,0,Z\n", "bob", "line 5: .* that of line 3"),
        ("id,bit,basis\n1,-1,Z\nx,0,Z\n", "bob", "line 3: the index is 'x'"),
    ],
)
def test_a_loss_that_makes_no_sense_is_refused(read, content, party, cause):
    with pytest.raises(InputError, match=cause):
        read(content, party)


@pytest.mark.parametrize(
    ("name", "levels", "values"),
    [
        ("intensity", "signal decoy vacuum", None),
        ("Pulse type", "S D V", None),
        ("decoy_state", "Signal Decoy-1 Decoy-2", None),
        ("kind", "signal decoy vacuum", None),
        ("state", "signal decoy vacuum", None),
        ("alice_intensity", "mu nu omega", None),
        ("μ", "0.5 0.1 0", (0.5, 0.1, 0)),
        ("Mean photon number", "1 1.5e-1 2E-4", (1, 0.15, 0.0002)),
        ("tx_laser_intensity (photons)", '"0,6" "0,2" "0,0"', (0.6, 0.2, 0)),
    ],
)
def test_intensities_are_alices_alone(read, name, levels, values):
    columns = (INDEX, *ALICE, spelled(LEVELS, levels))
    content = table(f"id,bit,basis,{name}", *(each[::-1] for each in columns))
    recording = read(content, "alice")
    assert_holds(recording, "alice")
    assert_array_equal(recording.intensities, LEVELS, strict=True)
    assert recording.intensity_values == values
    assert recording.columns_used["intensity"] == name
    recording = read(content, "bob")
    assert (recording.intensities, recording.columns_ignored) == (None, (name,))


def test_any_small_number_of_intensities_is_passed_on(read):
    recording = read("bit,basis,mu\n0,Z,0.1\n1,X,0.50\n1,X,.5\n", "alice")
    assert (recording.intensities.tolist(), recording.intensity_values) == ([1, 0, 0], (0.5, 0.1))
    assert read("bit,basis,mu\n0,Z,0.1\n", "alice").intensity_values == (0.1,)


def test_whole_numbers_are_labels_only_if_the_user_says_which(read):
    content = table("bit,basis,intensity", *ALICE, 2 - LEVELS)
    with pytest.raises(InputError, match="are 0, 1, 2, which could be labels"):
        read(content, "alice")
    recording = read(content, "alice", "signal=2,decoy=1,vacuum=0")
    assert_array_equal(recording.intensities, LEVELS)
    assert recording.intensity_values is None


@pytest.mark.parametrize(
    ("content", "columns", "cause"),
    [
        (table("bit,intensity", ALICE_BITS, WORDS), None, "'intensity' shows laser pulses"),
        (table("bit,kind", ALICE_BITS, WORDS), None, "'kind' shows laser pulses"),
        (table("bit,basis,mu", *ALICE, WORDS), "ignore=mu", "cannot be ignored"),
        (table("bit,basis,kind", *ALICE, WORDS), "ignore=kind", "cannot be ignored"),
        (table("bit,basis,is_decoy", *ALICE, LEVELS > 0), None, "could be labels"),
        (table("bit,basis,photons", *ALICE, LEVELS), None, "numbers of photons"),
        (table("bit,basis,mu", *ALICE, INDEX / 1000), None, "line 10: more than 8 different"),
        (table("bit,basis", *ALICE), "signal=1", "no intensity column"),
        ("bit,basis,mu\n0,Z,1\n0,Z,3\n", "signal=1", "line 3: .* only to '1'"),
        ("bit,basis,mu\n0,Z,0.5\n0,Z,vacuum\n", None, "line 3: .* rows above have numbers"),
        ("bit,basis,mu\n0,Z,signal\n0,Z,0\n", None, "line 3: .* rows above have words"),
        ("bit,basis,mu\n0,Z,0.5\n0,Z,-30\n", None, "line 3: the intensity is '-30'"),
        ("bit,basis,mu\n0,Z,0.5\n0,Z,\n", None, "line 3: the intensity is missing"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_intensities_are_never_ignored_or_guessed(read, content, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(content, "alice", columns)


def test_stating_that_bits_are_sifted_does_not_hide_their_intensities(read):
    for header in ("bit,decoy", "q,decoy"):
        with pytest.raises(InputError, match=r"laser pulses|no bit"):
            read(table(header, ALICE_BITS, LEVELS % 2), "alice", format="text")
