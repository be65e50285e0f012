import numpy as np
import pytest

from qke.common.bits import Bits
from qke.common.errors import InputError
from qke.common.files import text
from qke.common.files.recordings import binary, bit_text
from qke.common.files.recordings.readers import open_recording

COUNT = 400
BITS, BASES = np.random.default_rng(1).integers(0, 2, (2, COUNT), np.uint8)
INDEX = np.cumsum(np.random.default_rng(2).integers(1, 9, COUNT))
DIGITS = "".join(map(str, BITS))


def lines(row):
    return "".join(
        row.format(
            index=index,
            bit=bit,
            basis=basis,
            zx="ZX"[basis],
            sign="+x"[basis],
            state="HVDA"[2 * basis + bit],
            truth=["FALSE", "True"][bit],
            note=["", ",a note"][index % 2],
        )
        + "\n"
        for index, bit, basis in zip(INDEX.tolist(), BITS.tolist(), BASES.tolist(), strict=True)
    )


def assert_measurements(recording, index):
    np.testing.assert_array_equal(recording.bits, BITS, strict=True)
    np.testing.assert_array_equal(recording.bases, BASES, strict=True)
    np.testing.assert_array_equal(recording.index, index, strict=True)


def assert_sifted(recording):
    assert recording.length == COUNT
    for start, count in [(0, COUNT), (3, 70), (13, 2), (COUNT, 0)]:
        assert recording.read(start, count) == Bits.pack(BITS[start : start + count])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("bit,basis", "{bit},{basis}"),
        ("Basis;BIT;Index", "{zx};{bit},0;{index},0"),
        ("time tag\toutcome\tbasis", "{index}\t{truth}\t{sign}"),
        (" index , bit , basis ", " {index} , {bit}.0 , {zx} "),
        ("  index   bit basis", "{index:7}   {bit}  {zx} "),
        ('"index","bit","basis"', '"{index}" , "{bit}" , "{zx}"'),
        ("# index bit basis", "{index:.18e} {bit:.18e} {basis:.18e}"),
        ("Each bit and basis of run 5\nsep=,\n# lab\n\nbit,basis\n# bit basis", "{bit},{zx}"),
        ("index,bit,basis", "{index},{bit},{zx}\n\n,,\n  \n# a, comment"),
        ("index,bit,basis", "{index},{bit},{zx},"),
        ("index,bit,basis,note", "{index},{bit},{zx}{note}"),
        ("note,index,bit,basis", '"one,\ntwo\nthree",{index},{bit},{zx}'),
        ("time,value,Alice's bit,alice_basis", "12:00,7.5,{bit},{zx}"),
        ("pulse,Polarisation", "{index},{state}"),
        ("basis,result", "{zx},{state}"),
        ("state\tmeasurement basis", "{state}\t{zx}"),
        ("state", "{state}"),
        ("Run five", "{state}"),
    ],
)
def test_tables_as_people_save_them(path, header, row):
    path.write_text(f"{header}\n{lines(row)}")
    assert_measurements(open_recording(path), INDEX if "{index" in row else None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_table_is_known_by_its_content_in_any_encoding(tmp_path, encoding):
    path = tmp_path / "alice.dat"
    path.write_text("Größe\nbit;basis\n" + lines("{bit};{zx}"), encoding, newline="\r\n")
    assert_measurements(open_recording(path), None)


def test_rows_are_sorted_by_an_index_too_large_for_floats(path):
    index = INDEX + 2**62
    rows = [f"{i},{bit},{basis}\n" for i, bit, basis in zip(index, BITS, BASES, strict=True)]
    path.write_text("index,bit,basis\n" + "".join(np.random.default_rng(3).permutation(rows)))
    assert_measurements(open_recording(path), index)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("9000,2,Z", "the bit is '2'"),
        ("9000,0.5,Z", "the bit is '0.5'"),
        ("9000,1,Y", "the basis is 'Y'"),
        ("#REF!,1,Z", "the index is '#REF!'"),
        ("Total", "the index is 'Total'"),
        ("9000,,Z", "the bit is missing"),
        ("9000,1", "the basis is missing"),
        ("9000,1,0,Z", "the row has 4 cells"),
        ("9000.5,1,Z", "the index is '9000.5'"),
        ("-1,1,Z", "the index is '-1'"),
        ("1.23457E+11,1,Z", "the index is '1.23457E"),
        (f"{2**63},1,Z", "the index is '92233"),
        (f"{INDEX[7]},1,Z", f"index {INDEX[7]} repeats that of line 18"),
        ('"9000,1,Z', "a quotation mark"),
        (f"9000,{DIGITS[:12]},Z", "the bit is a value of 12 characters"),
    ],
)
def test_a_wrong_row_names_its_line_and_the_cause(path, row, cause):
    good = lines("{index},{bit},{zx}\n")
    path.write_text(f"# a comment\n\nindex,bit,basis\n{good}{row}\n9001,0,X\n")
    with pytest.raises(InputError, match=rf"alice\.csv, line {2 * COUNT + 4}: {cause}"):
        open_recording(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("bit,basis\n2,Z\n1,X\n", "line 2: the bit is '2'"),
        ("bit,basis\n#DIV/0!,Z\n1,X\n", "line 2: the bit is '#DIV/0!'"),
        ('bit;basis\n0;Z\n"#WERT!";X\n', "line 3: the bit is '#WERT!'"),
        ("bit\n0\n#N/A\n1\n", "line 3: the bit is '#N/A'"),
        ("#VALUE!\n0\n1\n", "line 1: '#VALUE!' is not a bit"),
        ("0\n1\n#N/A\n", "line 3: '#N/A' is not a bit"),
        ("bit,basis\n1,Q\n", "line 2: the basis is 'Q'"),
        ("bit,basis\n", "line 1: no rows"),
        ("1,Z\nbit,basis\n0,X\n", "line 1: data above the header"),
        ("bit,Bits,basis\n1,1,Z\n", "line 1: both 'bit' and 'Bits'"),
        ("click,basis\n1,Z\n", "line 1: the header has no bit column"),
        ("bit,setting\n" + lines("{bit},{zx}"), "line 1: no column is named basis"),
        ("bit,state\n0,H\n0,V\n", "line 3: the bit contradicts"),
        ("Run 5, Alice\n" + lines("{index},{state}"), "line 1: the header has no bit"),
        ("H\nV\nR\n", "line 3: the state is 'R'"),
        (lines("{bit},{basis}"), "line 1: columns without a header"),
        ("bit\n0\n1\n2\n", "line 4: the bit is '2'"),
        ("2\n0\n1\n", "line 1: '2' is not a bit"),
        ("NaN\n0\n1\n", "line 1: 'NaN' is not a bit"),
        ("0\n1\n10\n1\n", "line 3: several digits"),
        (f"{DIGITS}\n{DIGITS}2{DIGITS}\n", "line 2: '2' is not a bit"),
        (f"key {DIGITS}\n{DIGITS}\n", "line 1: 'key' is not a bit"),
        ("Nothing but words\n", "no bits found"),
        ("\x01\x02\x00\x03\x7f", "binary data"),
        ("", "is empty"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_wrong_or_ambiguous_is_refused(path, content, cause):
    path.write_text(content)
    with pytest.raises(InputError, match=cause) as raised:
        open_recording(path)
    assert DIGITS[:8] not in str(raised.value).removeprefix(str(path))


@pytest.mark.parametrize(
    "content",
    [
        DIGITS,
        f"Sifted bits, 2026-01-05\n{DIGITS[:333]}\n\n# more\n{DIGITS[333:]}\n",
        str(BITS.tolist()),
        str(BITS.astype(float)),
        lines("{bit}"),
        lines("{bit:.18e}"),
        lines(" {truth} \n"),
        "Bit\n" + lines("{bit},0"),
        "channel bit\n" + lines("{index} {bit}"),
        ",bit\n" + lines("{index},{bit}"),
        "index;bit;comment\n" + lines("{index};{bit}.0;fine"),
    ],
    ids=lambda content: content[:12],
)
def test_sifted_text_as_people_save_it(path, content):
    path.write_text(content, newline="\r\n")
    assert_sifted(open_recording(path))


def test_a_stated_format_settles_what_is_ambiguous(path):
    path.write_text("".join(f"{first},{second}\n" for first, second in BITS.reshape(-1, 2)))
    assert_sifted(open_recording(path, "text"))
    with pytest.raises(InputError, match="no header names"):
        open_recording(path, "table")
    path.write_bytes(np.packbits(BITS).tobytes())
    assert_sifted(open_recording(path, "packed"))


@pytest.mark.parametrize("dtype", [bool, "u1", ">i4", "f8"])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_npy(tmp_path, monkeypatch, dtype, shape):
    monkeypatch.setattr(binary, "_ELEMENTS_AT_ONCE", 64)
    np.save(tmp_path / "bits.npy", BITS.astype(dtype).reshape(shape))
    assert_sifted(open_recording(tmp_path / "bits.npy"))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([0, 1, 2]), "element 2 "),
        (np.array([0, np.nan]), "element 1 "),
        (np.packbits(BITS), "choose the format 'packed'"),
        (BITS.reshape(-1, 2), r"shape \(200, 2\)"),
        (BITS.astype(object), "plain numbers"),
        (BITS[:0], "is empty"),
    ],
)
def test_a_wrong_npy_is_refused_when_opened(tmp_path, array, cause):
    np.save(tmp_path / "bits.npy", array)
    with pytest.raises(InputError, match=cause):
        open_recording(tmp_path / "bits.npy")


@pytest.mark.parametrize("bit_order", ["big", "little"])
def test_packed_bytes(tmp_path, bit_order):
    packed = np.packbits(BITS, bitorder=bit_order)
    packed.tofile(tmp_path / "bits.bin")
    assert_sifted(open_recording(tmp_path / "bits.bin", bit_order=bit_order))
    np.save(tmp_path / "bits.npy", packed)
    assert_sifted(open_recording(tmp_path / "bits.npy", "packed", bit_order))


def test_a_byte_for_each_bit_is_not_taken_for_packed(tmp_path):
    BITS.tofile(tmp_path / "bits.bin")
    assert_sifted(open_recording(tmp_path / "bits.bin"))


def test_packed_bytes_may_start_like_a_byte_order_mark(tmp_path):
    (tmp_path / "bits.bin").write_bytes(b"\xff\xfe" + np.packbits(BITS).tobytes())
    assert open_recording(tmp_path / "bits.bin").read(16, COUNT) == Bits.pack(BITS)


def test_a_streamed_file_must_not_change_or_be_overread(tmp_path):
    path = tmp_path / "bits.bin"
    np.packbits(BITS).tofile(path)
    recording = open_recording(path)
    with pytest.raises(ValueError, match="2 bits from bit 399"):
        recording.read(COUNT - 1, 2)
    np.packbits(BITS[8:]).tofile(path)
    with pytest.raises(InputError, match="changed while in use"):
        recording.read(0, 8)


@pytest.mark.parametrize(
    ("start", "unit", "cause"),
    [
        ("", "letters", "line 1: more than 10,000 characters"),
        ("", "some words\n", "no bits found in 1,000 lines"),
        ("0 1 ", "letters ", "line 1: 'letters' is not a bit"),
        ("0 1 # ", "remark ", "line 1: a comment in a line"),
        ("bit,basis\n0,Z\n1,", "letters", "line 3: the line has more than 100,000"),
        ("bit,basis\n0,Z\n", "1,Q\n", "line 3: the basis is 'Q'"),
    ],
)
def test_a_wrong_file_is_refused_from_its_start(tmp_path, monkeypatch, start, unit, cause):
    monkeypatch.setattr(text, "_CHUNK_CHARACTERS", 1 << 17)
    # A reader that got as far as the zero byte would complain of that.
    path = tmp_path / "wrong.txt"
    path.write_text(start + unit * (1_500_000 // len(unit)) + "\0")
    with pytest.raises(InputError, match=cause):
        open_recording(path)


@pytest.mark.parametrize("separator", ["", " ", ".0, "])
def test_a_long_line_of_bits_is_read_in_pieces(path, monkeypatch, separator):
    monkeypatch.setattr(text, "_CHUNK_CHARACTERS", 101)
    monkeypatch.setattr(bit_text, "_LONG_LINE", 150)
    path.write_text(f"A title\n{separator.join(DIGITS)}")
    assert_sifted(open_recording(path))
    path.write_text(f"{separator.join(DIGITS)}\n\n2\n")
    with pytest.raises(InputError, match="line 3: '2' is not a bit"):
        open_recording(path)
