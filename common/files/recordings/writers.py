"""Writing a recording, a piece at a time, in each format that the readers take."""

import io
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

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
    "time-tags": ".csv",
}
SIFTED_FORMATS = ("text", "lines", "npy", "packed")
TAG_HEADER = b"time_ps,channel\n"


def header(file_format: str, length: int, indexed: bool, pulses: bool = False) -> bytes:
    if file_format not in SIFTED_FORMATS:
        state = b"bit,basis" if file_format == "table" else b"state"
        return b"index," * indexed + state + b",intensity" * pulses + b"\n"
    buffer = io.BytesIO()
    if file_format == "npy":
        fields = {"descr": "|u1", "fortran_order": False, "shape": (length,)}
        np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


def encode_rows(file_format: str, rows: Measurements) -> bytes:
    columns = {} if rows.index is None else {"index": rows.index}
    if file_format == "table":
        columns |= {"bit": pa.array(rows.bits), "basis": pa.array(list("ZX")).take(rows.bases)}
    else:
        columns["state"] = pa.array(list("HVDA")).take(2 * rows.bases + rows.bits)
    if rows.intensities is not None:
        columns["intensity"] = pa.array(["signal", "decoy", "vacuum"]).take(rows.intensities)
    return _as_csv(columns)


def encode_tags(times: NDArray[np.int64], channels: NDArray[np.uint8]) -> bytes:
    return _as_csv({"time": times, "channel": channels})


def _as_csv(columns: Mapping[str, object]) -> bytes:
    buffer = io.BytesIO()
    options = arrow_csv.WriteOptions(include_header=False, batch_size=1 << 16, quoting_style="none")
    arrow_csv.write_csv(pa.table(columns), buffer, options)
    return buffer.getvalue()


def encode_bits(file_format: str, bits: Bits, bit_order: BitOrder) -> bytes:
    if file_format == "packed":
        return reverse_each_byte(bits.data) if bit_order == "big" else bits.data
    if file_format == "npy":
        return bits.unpack().tobytes()
    if file_format == "text":
        return (bits.unpack() + ord("0")).tobytes() + b"\n"
    return np.array([b"0\n", b"1\n"]).take(bits.unpack()).tobytes()
