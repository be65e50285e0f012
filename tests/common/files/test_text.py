import os

import pytest

from qke.common.errors import InputError
from qke.common.files import text
from qke.common.files.text import quoted, read_text, stream_lines

WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", *WIDE])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, newline):
    content = "# κ für Bob\nqber = 0.02\n"
    path = tmp_path / "config.toml"
    path.write_bytes(content.replace("\n", newline).encode(encoding))
    assert read_text(path, 1000) == content


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    path = tmp_path / "config.toml"
    path.write_bytes("# für\nqber = 0.02\n".encode("cp1252"))
    assert read_text(path, 1000) == "# f\ufffdr\nqber = 0.02\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (bytes(range(256)), "binary data"),
        (bytes(64), "binary data"),
        (b"a\n" * 3000 + b"\0", "line 3001: binary data"),
        (b"PK\x03\x04....", "spreadsheet"),
        (b"a" * 10_001, "limit is 10,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_text_is_refused(tmp_path, content, cause):
    path = tmp_path / "config.toml"
    path.write_bytes(content)
    with pytest.raises(InputError, match=rf"config\.toml.*{cause}"):
        read_text(path, 10_000)


def test_what_is_not_a_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    for name, cause in [("gone", "no such file"), ("", "a directory"), ("fifo", "a pipe")]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name, 1000)


def test_blocks_hold_whole_numbered_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_CHARACTERS", 4)
    path = tmp_path / "lines.txt"
    path.write_bytes(b"a\r\nb\r\na long line\r\nend")
    assert list(stream_lines(path)) == [(1, "a\nb\n"), (3, "a long line\n"), (4, "end\n")]


@pytest.mark.parametrize("cell", ["01101001", "0 1 1 0 1 0 0 1", "HVDAHHVD", "7" * 40])
def test_runs_of_bits_are_never_quoted(cell):
    assert quoted(cell) == f"a value of {len(cell)} characters"


@pytest.mark.parametrize("chunk", [3, 7, 1000])
def test_a_line_past_the_limit_is_refused_by_its_number(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(text, "_CHUNK_CHARACTERS", chunk)
    path = tmp_path / "lines.txt"
    path.write_text("12345\n\n12345\n123456\n1\n")
    assert "".join(block for _, block in stream_lines(path, 6)) == path.read_text()
    with pytest.raises(InputError, match="line 4: the line has more than 5 characters"):
        list(stream_lines(path, 5))
