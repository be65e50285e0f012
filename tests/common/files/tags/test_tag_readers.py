import bz2
import gzip
import lzma

import numpy as np
import pytest

from qke.common.errors import InputError
from qke.common.files import text
from qke.common.files.apparatus import Detectors
from qke.common.files.tags import array_tags
from qke.common.files.tags.readers import open_tags
from qke.common.files.tags.tag_file import NO_TAGS

RNG = np.random.default_rng(5)
TIMES, CHANNELS = 10**13 + np.cumsum(RNG.integers(1, 10**6, 3000)), RNG.integers(1, 5, 3000)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_CHARACTERS", 9000)
    monkeypatch.setattr(array_tags, "_ROWS_AT_ONCE", 700)


def lines(form, header=""):
    return header + "".join(form.format(t=t, c=c) for t, c in zip(TIMES, CHANNELS, strict=True))


def read(path, window=100, columns=()):
    file = open_tags(path, Detectors("bob", window=window, columns=columns))
    tags = sum(file.tags(), NO_TAGS)
    return tags.times.tolist(), [int(file.channels[code]) for code in tags.codes]


@pytest.mark.parametrize(
    ("header", "form", "columns"),
    [
        ("timestamp_ps,channel\n", "{t},{c}\n", ()),
        ("Run 7, 2024\n\nChannel;Time tag [ps];Note\r\n", "{c};{t};ok\r\n", ()),
        ("time,channel\nps,-\n", "{t},{c}\n", ()),
        ("# time ch\n", "{t} {c}\n", ()),
        ('"Detector"\t"Time (ps)"\n', '"{c}"\t"{t}"\n', ()),
        ("time,channel\n", "{t}.0,{c}.0\n", ()),
        ("", "{c:2} {t:16}\n", ("channel", "time")),
        ("", "{t}, {c}\n", ()),
        ("Zeit,x,Kanal\n", "{t},0,{c}\n", ("time", "other", "channel")),
    ],
)
def test_text_is_read_as_people_write_it(tmp_path, header, form, columns):
    (tmp_path / "a.txt").write_text(lines(form, header), newline="")
    assert read(tmp_path / "a.txt", columns=columns) == (TIMES.tolist(), CHANNELS.tolist())


@pytest.mark.parametrize("module", [gzip, lzma, bz2])
def test_compressed_text_is_read_and_refused_once_cut(tmp_path, module):
    path, packed = tmp_path / "a.z", module.compress(lines("{c} {t}\n").encode())
    path.write_bytes(packed)
    assert read(path)[0] == TIMES.tolist()
    path.write_bytes(packed[:-100])
    with pytest.raises(InputError, match="cut or damaged"):
        read(path)


@pytest.mark.parametrize(
    "array",
    [
        np.stack((TIMES, CHANNELS), 1),
        np.stack((CHANNELS, TIMES)).astype(np.uint64),
        np.stack((CHANNELS, TIMES)).T.astype(">f8"),
        np.rec.fromarrays((CHANNELS.astype(np.uint8), TIMES), names="channel,timestamp"),
    ],
)
def test_arrays_are_read_in_any_layout_and_refused_once_cut(tmp_path, array):
    np.save(path := tmp_path / "a.npy", array)
    assert read(path) == (TIMES.tolist(), CHANNELS.tolist())
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_fractions_of_a_second_keep_their_digits(tmp_path):
    rows = "".join(f"{t / 1e12:.12f},{c}\n" for t, c in zip(TIMES, CHANNELS, strict=True))
    (path := tmp_path / "a.csv").write_text("time_s,channel\n" + rows)
    assert read(path, window=1e-11)[0] == TIMES.tolist()


def test_rows_that_are_slightly_out_of_order_are_sorted(tmp_path):
    order = np.argsort(np.arange(3000) + RNG.uniform(0, 30, 3000))
    np.save(path := tmp_path / "a.npy", np.stack((TIMES, CHANNELS), 1)[order])
    assert read(path) == (TIMES.tolist(), CHANNELS.tolist())


@pytest.mark.parametrize(
    ("form", "spoil", "message"),
    [
        ("{t},{c}\n", lambda rows: rows[:-8], "line 3000: the channel is missing; .*cut"),
        ("{c},{t}\n", lambda rows: rows[:-8], "line 3000: the time goes back, .*cut"),
        ("{c},{t}\n", lambda rows: rows[:-15], "line 3000: the time is missing"),
        ("{c},{t}\n", lambda rows: rows + rows, "line 3001: the time goes back"),
        ("{c},{t}\n", lambda rows: rows + "1,12ns\n", "line 3001: the time is '12ns'"),
        ("{t},{c}\n", lambda rows: "time,channel\n5,\n" + rows, "line 2: the channel is missing"),
        ("{t},{c}\n", lambda rows: rows + "99999999999999,n/a", "line 3001: .*among numbers"),
        ("{c},{t}\n", lambda rows: rows + "1,nan\n", "line 3001: this time is no number"),
        ("{c},{t}\n", lambda rows: rows + "1,1e17\n", "line 3001: .*too many digits"),
    ],
)
def test_a_damaged_file_is_refused_at_its_line(tmp_path, form, spoil, message):
    (path := tmp_path / "a.csv").write_text(spoil(lines(form)))
    with pytest.raises(InputError, match=message):
        read(path)


def test_swapped_columns_are_named(tmp_path):
    (path := tmp_path / "a.csv").write_text(lines("{t},{c}\n"))
    with pytest.raises(InputError, match="swapped"):
        read(path, columns=("channel", "time"))


def test_a_file_that_changes_between_two_passes_is_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text(lines("{t},{c}\n"))
    file = open_tags(path, Detectors("bob", window=100))
    path.write_text(lines("{t},{c}\n") + "99999999999999,1\n")
    with pytest.raises(InputError, match="changed while it was read"):
        list(file.tags())


@pytest.mark.parametrize(
    "content",
    [
        "timetag,detector\n" + "5,H\n9,V\n",
        "time,channel,bit,basis\n" + "5,1,0,1\n",
        "timetag,channel,state\n" + "5,1,H\n",
        "0101\n1100\n" * 50,
        "".join(f"{n},{n * n // 7 % 2}\n" for n in range(100)),
    ],
)
def test_tables_and_bits_are_not_taken_for_time_tags(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert open_tags(tmp_path / "a.csv", Detectors("bob")) is None
