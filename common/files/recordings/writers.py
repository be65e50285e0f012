"""Writing a recording, a piece at a time, in each form that the readers take."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from qke.common.bits import Bits
from qke.common.files.recordings.binary import BitOrder, reverse_each_byte
from qke.common.files.recordings.measurements import Measurements

SUFFIXES = {
    "table": ".csv",
    "states": ".csv",
    "text": ".txt",
    "lines": ".txt",
    "npy": ".npy",
    "packed": ".bin",
}
UNSIFTED_FORMS = ("table", "states")


def header(form: str, length: int, indexed: bool) -> bytes:
    if form in UNSIFTED_FORMS:
        return b"index," * indexed + (b"bit,basis\n" if form == "table" else b"state\n")
    buffer = io.BytesIO()
    if form == "npy":
        fields = {"descr": "|u1", "fortran_order": False, "shape": (length,)}
        np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


def encode_rows(form: str, rows: Measurements) -> bytes:
    columns = {} if rows.index is None else {"index": rows.index}
    if form == "table":
        columns |= {"bit": pa.array(rows.bits), "basis": pa.array(list("ZX")).take(rows.bases)}
    else:
        columns["state"] = pa.array(list("HVDA")).take(2 * rows.bases + rows.bits)
    buffer = io.BytesIO()
    options = arrow_csv.WriteOptions(include_header=False, batch_size=1 << 16, quoting_style="none")
    arrow_csv.write_csv(pa.table(columns), buffer, options)
    return buffer.getvalue()


def encode_bits(form: str, bits: Bits, bit_order: BitOrder) -> bytes:
    if form == "packed":
        return reverse_each_byte(bits.data) if bit_order == "big" else bits.data
    if form == "npy":
        return bits.unpack().tobytes()
    if form == "text":
        return (bits.unpack() + ord("0")).tobytes() + b"\n"
    return np.array([b"0\n", b"1\n"]).take(bits.unpack()).tobytes()
