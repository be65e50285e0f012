"""Which columns each party reads."""

import numpy as np
import pytest

from qke.common.bits import Bits
from qke.common.errors import InputError
from qke.common.files.recordings.column_choice import ColumnChoice
from qke.common.files.recordings.readers import holds_both_parties, open_recording
from support.tables import (
    ALICE_BASES,
    ALICE_BITS,
    ALICE_STATES,
    BOB_BASES,
    BOB_BITS,
    COUNT,
    INDEX,
    TRUTH,
    assert_holds,
    spelled,
    table,
)

BOTH = (ALICE_BITS, ALICE_BASES, BOB_BITS, BOB_BASES)


def is_shared(path, columns):
    return holds_both_parties(path, "auto", dict.fromkeys(TRUTH, ColumnChoice.parse(columns)))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


@pytest.mark.parametrize(
    "header",
    [
        "alice_bit,alice_basis,bob_result,bob_measurement_basis",
        "Alice's bit,Alice's basis,Bob's outcome,Bob's basis",
        "Bit (Alice),Basis (Alice),Bit (Bob),Basis (Bob)",
        "AliceBit,AliceBasis,BobMeasured,BobBasis",
        "txbit,txbasis,RXBIT,RXBASIS",
        "tx_state,tx_basis,rx_state,rx_basis",
        "sender bit,sender basis,receiver bit,receiver basis",
        "bit_a,basis_a,bit_b,basis_b",
        "result A,basis A,result B,basis B",
        "sent_bit,sent_basis,measured_bit,measured_basis",
        "alice_bit,alice_basis,result,measurement_basis",
        "alice_bit,alice_basis,bob_bit,basis",
    ],
)
@pytest.mark.parametrize("party", ["alice", "bob"])
def test_each_party_reads_its_own_columns(read, path, header, party):
    recording, names = read(table(header, *BOTH), party), header.split(",")
    assert_holds(recording, party)
    own, others = (names[:2], names[2:]) if party == "alice" else (names[2:], names[:2])
    assert sorted(recording.columns_used.values()) == sorted(own)
    assert recording.columns_ignored == tuple(others)
    assert is_shared(path, None)


def test_the_other_partys_cells_are_not_looked_at(read):
    header, junk = "alice_bit,alice_basis,bob_bit,bob_basis", spelled(BOB_BITS, "-1 ?")
    assert_holds(read(table(header, ALICE_BITS, ALICE_BASES, junk, junk), "alice"), "alice")
    assert_holds(read(table(header, junk, junk, BOB_BITS, BOB_BASES), "bob"), "bob")


def test_a_simulators_table_with_an_eavesdropper(read):
    header = "ID,Alice_Bit,Alice_Basis,Alice_State,Eve_Basis,Eve_Bit,Bob_Basis,Bob_Bit,Key"
    kets, eve = spelled(ALICE_STATES, "|0> |1> |+> |->"), ALICE_BITS[::-1]
    content = table(header, INDEX, *BOTH[:2], kets, eve, eve, BOB_BASES, BOB_BITS, eve)
    for party in TRUTH:
        recording = read(content, party)
        assert_holds(recording, party)
        np.testing.assert_array_equal(recording.index, INDEX)
        assert {"Eve_Basis", "Eve_Bit", "Key"} < set(recording.columns_ignored)


@pytest.mark.parametrize("header", ["alice_bit,bob_bit", "Alice,Bob", "tx,rx"])
def test_both_parties_sifted_bits_in_one_table(read, header):
    for party, (bits, _) in TRUTH.items():
        recording = read(table(header, ALICE_BITS, BOB_BITS), party)
        assert recording.read(0, COUNT) == Bits.pack(bits)
        assert len(recording.columns_used) == len(recording.columns_ignored) == 1


def test_an_index_of_one_party_alone_does_not_reorder_a_shared_table(read):
    content = table("alice_bit,alice_basis,bob_bit,bob_basis,bob_time_tag", *BOTH, INDEX[::-1])
    recording = read(content, "bob")
    assert_holds(recording, "bob")
    assert recording.index is None


def test_two_detectors_are_not_two_parties(read):
    header = "bit,basis,detector_a,detector_b,click_a,click_b"
    recording = read(table(header, BOB_BITS, BOB_BASES, *[1 - BOB_BITS, BOB_BITS] * 2), "bob")
    assert_holds(recording, "bob")
    assert len(recording.columns_ignored) == 4


@pytest.mark.parametrize(
    ("header", "party", "cause"),
    [
        ("alice_bit,alice_basis,x,y", "bob", "only Alice's columns, such as 'alice_bit'"),
        ("rx_state,rx_basis,x,y", "alice", "only Bob's columns, such as 'rx_state'"),
        ("alice_bit,alice_basis,key,state", "bob", "only Alice's columns"),
        ("bit,alice_basis,x,bob_basis", "bob", "no bit column of Bob's"),
        ("alice_bit,alice_basis,bob_bit,y", "bob", "no basis column of Bob's, only 'alice_bit'"),
        ("alice_bit,alice_basis,bob_bit,bob_basis", None, "both parties' columns"),
        ("q1,m1,q2,m2", "alice", "no bit and no basis column, only 'q1', 'm1', 'q2', 'm2'"),
        ("q,basis,x,y", "alice", "no bit column, only 'q', 'basis'.*--columns bit=NAME$"),
        ("bit,setting,x,y", "alice", "if 'setting' is it, say so with --columns basis=NAME"),
    ],
)
def test_a_refusal_names_what_it_found_and_what_it_lacks(read, header, party, cause):
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read(f"Run five\n{table(header, *BOTH)}", party)


def test_many_unknown_columns_of_bits_are_not_one_string(read):
    content = table(",".join(f"ch{number}" for number in range(20)), *BOTH * 5)
    with pytest.raises(InputError, match="'ch15' and 4 more"):
        read(content)
    assert read(content.replace("ch0", "channel"), format="text").length == 20 * COUNT


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("q1,m1,q2,m2", "alice.bit=q1,alice.basis=m1,bob.bit=q2,bob.basis=m2"),
        ('A,B,"c, d",E', "tx_bit = a, tx_basis=B, rx.bit=C, D,rx.basis=e"),
        ("alice_bit,alice_basis,q,bob_basis", "bob.bit=q"),
        ("1,2,3,4", "alice.bit=1,alice.basis=2,bob.state=3,bob.basis=4"),
    ],
)
def test_chosen_columns_for_both_parties(read, path, header, columns):
    for party in TRUTH:
        assert_holds(read(table(header, *BOTH), party, columns), party)
    assert is_shared(path, columns)


def test_a_chosen_column_wins_over_a_usual_name(read):
    content = table("bit,basis,Wert,Basis 2,", *BOTH, INDEX).replace("2,\n", "2,n\n", 1)
    recording = read(content, "bob", "bit=wert,basis=Basis 2,index=n")
    assert_holds(recording, "bob")
    assert recording.columns_used == {"bit": "Wert", "basis": "Basis 2", "index": "n"}
    assert recording.columns_ignored == ("bit", "basis")


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("bit", "takes ROLE=NAME"),
        ("bti=q", "the roles are bit, basis"),
        ("bit=q,bit=r", "the bit twice"),
        ("bit=q,bob.basis=Q", "two roles"),
        ("signal=1,decoy=1.0", "two intensities"),
        ("bit=nothing", "names 'nothing', but the header has only 'alice_bit', 'alice_basis'"),
        ("bit=alice_bit", "'alice_bit' is Alice's column"),
        ("bob.bit=alice_bit", "'alice_bit' is Alice's column"),
    ],
)
def test_a_wrong_choice_is_refused(read, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(table("alice_bit,alice_basis,bob_bit,bob_basis", *BOTH), "bob", columns)


def test_columns_cannot_be_chosen_without_a_header(read, tmp_path):
    with pytest.raises(InputError, match="names 'q', but the file has no header"):
        read("0110\n1001\n", "bob", "bit=q")
    assert read("0110\n1001\n", "bob", "alice.bit=q").columns_used == {}
    np.save(tmp_path / "bits.npy", BOB_BITS)
    with pytest.raises(InputError, match="no header"):
        open_recording(tmp_path / "bits.npy", columns="bit=q")


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (table("bit,basis", *BOTH[:2]), None),
        (table("q,m,r,n", *BOTH), "bit=q,basis=m"),
        (table("q,m,r,n", *BOTH), "alice.bit=q,bob.state=q,alice.basis=m,bob.basis=n"),
        ("0110\n", None),
    ],
    ids=["one party's table", "one choice", "one column chosen twice", "sifted bits"],
)
def test_one_partys_bits_are_not_both_parties(path, content, columns):
    path.write_text(content)
    assert not is_shared(path, columns)
