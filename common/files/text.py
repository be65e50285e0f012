"""The one place that opens users' files and turns their bytes into text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import stat
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from qke.common.errors import InputError

HEAD_BYTES = 4096
# A spreadsheet's error value, such as #DIV/0! or #N/A, is a bad cell and no comment.
COMMENT_MARK = r"(?:#(?!(?:[^\W\d_a-z][\w/]*[!?]|N/[AD]|NV)(?![^\s,;|\"]))|%|//)"
_CHUNK_CHARACTERS = 1 << 22
_QUOTED_CHARACTERS = 24

# The mark of UTF-32-LE starts with that of UTF-16-LE, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CONTAINERS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or an Office document; save it as CSV",
    b"\x1f\x8b\x08": "compressed with gzip; unpack it",
    b"\xfd7zXZ\x00": "compressed with xz; unpack it",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it",
    b"\x89HDF\r\n": "an HDF5 file; export its data as text",
    b"%PDF-": "a PDF document; check that it is the right file",
    b"\x89PNG\r\n": "an image; check that it is the right file",
    b"MATLAB 5.0": "a MATLAB file; export its data as text",
    b"MATLAB 7.3": "a MATLAB file; export its data as text",
}
_UNPACKERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"BZh91AY&SY": bz2.open,
}
_COMMENT = re.compile(COMMENT_MARK + ".*")
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_RUN_OF_BITS = re.compile(r"(?:(?:[01](?:\.0+)?|true|false|[hvda])[\W_]*){8}", re.IGNORECASE)


def file_error(path: Path, cause: str, line: int | None = None) -> InputError:
    return InputError(f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}")


def quoted(cell: str, longest: int = _QUOTED_CHARACTERS) -> str:
    """A bad cell for a message, unless it could be a run of secret bits."""
    if len(cell) > longest or _RUN_OF_BITS.search(cell):
        return f"a value of {len(cell):,} characters"
    return repr(cell)


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """Open a regular file that is not empty. Failures, also while reading, become InputError."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise file_error(path, "this is a directory; name a file")
        if not stat.S_ISREG(status.st_mode):
            raise file_error(path, "this is a pipe or a device; save its content to a file")
        if status.st_size == 0:
            raise file_error(path, "the file is empty; check that it was saved in full")
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        raise file_error(path, "no such file; check the path") from None
    except OSError as error:
        raise file_error(
            path, f"cannot read it ({error.strerror}); check the path and its permissions"
        ) from None


@contextmanager
def open_unpacked(path: Path) -> Iterator[BinaryIO]:
    """As `open_bytes`, through gzip, xz or bzip2. Only for readers whose memory is bounded."""
    with open_bytes(path) as file:
        head = file.read(HEAD_BYTES)
        file.seek(0)
        unpack = next((each for magic, each in _UNPACKERS.items() if head.startswith(magic)), None)
        try:
            yield unpack(file) if unpack else file
        except (EOFError, lzma.LZMAError, zlib.error, gzip.BadGzipFile):
            raise file_error(path, "the compressed data is cut or damaged; copy it again") from None


@contextmanager
def create_bytes(path: Path, *, private: bool) -> Iterator[BinaryIO]:
    """Create or replace a file, if private for its owner alone. Failures become InputError."""
    try:
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
        with os.fdopen(os.open(path, flags, 0o600 if private else 0o666), "wb") as file:
            # A file that was there before keeps its mode otherwise.
            if private and stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                os.fchmod(file.fileno(), 0o600)
            yield file
    except OSError as error:
        raise file_error(
            path, f"cannot write it ({error.strerror}); check its folder and the free space"
        ) from None


def read_head(path: Path) -> bytes:
    with open_bytes(path) as file:
        return file.read(HEAD_BYTES)


def describe_container(head: bytes) -> str | None:
    """What the file is and what to do, if it starts like a well-known binary format."""
    return next((what for magic, what in _CONTAINERS.items() if head.startswith(magic)), None)


def detect_encoding(head: bytes) -> str | None:
    """The encoding of a file that starts with these bytes, or None if it is not text."""
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS if head.startswith(mark)]
    if marked or b"\0" not in head:
        encoding = marked[0] if marked else "utf-8"
        return None if _CONTROL_CHARACTER.search(head.decode(encoding, "replace")) else encoding
    # Every format here is mostly ASCII, which only the right width and byte order reveal.
    for _, encoding in _BYTE_ORDER_MARKS:
        text = head.decode(encoding, "replace")
        mostly_ascii = 2 * len(text.encode("ascii", "ignore")) > len(text)
        if mostly_ascii and not _CONTROL_CHARACTER.search(text):
            return encoding
    return None


def stream_text(path: Path, unpack: bool = False) -> Generator[str, None, None]:
    """The text in pieces of a few megabytes, with LF line ends and no byte-order mark.

    A legacy code page cannot be told from its bytes, so what is not UTF-8 becomes U+FFFD. That is
    harmless in a comment or a title, and never passes for a number or a keyword.
    """
    with (open_unpacked if unpack else open_bytes)(path) as file:
        head = file.read(HEAD_BYTES)
        if container := describe_container(head):
            raise file_error(path, f"this is {container}")
        encoding = detect_encoding(head)
        if encoding is None:
            raise file_error(path, "this is binary data, not text; check that it is the right file")
        file.seek(0)
        with io.TextIOWrapper(file, encoding, errors="replace", newline=None) as reader:
            line = 1
            while text := reader.read(_CHUNK_CHARACTERS):
                if (position := text.find("\0")) >= 0:
                    raise file_error(
                        path,
                        "binary data in a text file; it is damaged or mixes encodings, so save "
                        "it again",
                        line + text.count("\n", 0, position),
                    )
                line += text.count("\n")
                # Joining files leaves marks in the middle, too.
                yield text.replace("\ufeff", "")


def stream_lines(
    path: Path, longest: int | None = None, unpack: bool = False
) -> Iterator[tuple[int, str]]:
    """Blocks of whole lines, each ending in LF, with the number of the block's first line.

    A line of more than `longest` characters is refused before the rest of it is read.
    """
    line = 1
    unfinished: list[str] = []
    for text in stream_text(path, unpack):
        if longest is not None:
            _check_line_lengths(path, text, line, sum(map(len, unfinished)), longest)
        whole, newline, rest = text.rpartition("\n")
        if newline:
            block = "".join((*unfinished, whole, newline))
            unfinished.clear()
            yield line, block
            line += block.count("\n")
        unfinished.append(rest)
    if last := "".join(unfinished):
        yield line, last + "\n"


def _check_line_lengths(path: Path, text: str, line: int, carried: int, longest: int) -> None:
    """The first line of `text` began `carried` characters before it."""
    start = -carried
    while start + longest < len(text):
        end = text.rfind("\n", max(start, 0), start + longest + 1)
        if end < 0:
            raise file_error(
                path,
                f"the line has more than {longest:,} characters; check that it is the right file",
                line + text.count("\n", 0, max(start, 0)),
            )
        start = end + 1


def may_hold_comments(block: str) -> bool:
    """Far quicker than the pattern."""
    return any(character in block for character in "#%/")


def without_comments(block: str) -> str:
    """Cut each line at its comment mark. The lines keep their numbers."""
    return _COMMENT.sub("", block) if may_hold_comments(block) else block


def read_text(path: Path, limit_bytes: int) -> str:
    """The whole text of a file of at most `limit_bytes`, decoded as by `stream_text`."""
    with open_bytes(path) as file:
        size = file.seek(0, io.SEEK_END)
    if size > limit_bytes:
        raise file_error(
            path,
            f"the file has {size:,} bytes and the limit is {limit_bytes:,}; check that it is "
            "the right file",
        )
    text = "".join(stream_text(path))
    if not text or text.isspace():
        raise file_error(path, "the file is empty; check that it was saved in full")
    return text
