"""TOML files as people type them, with errors that name the line."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from qke.common.errors import InputError
from qke.common.files.text import file_error, read_text

_LIMIT_BYTES = 1 << 16
# Quoted text, which is left alone, or a space that TOML does not know.
_ODD_SPACE = re.compile(r"""("(?:\\.|[^"\\])*"|'[^']*')|[^\S\t]""")


def read_toml(
    path: Path, keys: Collection[str], limit_bytes: int = _LIMIT_BYTES
) -> tuple[dict[str, Any], str]:
    """The file's table, and the text that gave it. A line that starts with a key is no title."""
    text = _tidy(read_text(path, limit_bytes), keys)
    try:
        return tomllib.loads(text), text
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise _syntax_error(path, str(error), text) from None


def plain_key(written: str) -> str:
    return re.sub(r"[-\s]", "_", written.strip().lower())


def key_of_line(line: str) -> str:
    return plain_key(re.split(r"[=.\]]", line)[0].strip(" \t\"'["))


def _tidy(text: str, keys: Collection[str]) -> str:
    """Without a title, other languages' comments, or pasted spaces. Lines keep their numbers."""
    lines, in_title = [], True
    for written in text.split("\n"):
        line = _ODD_SPACE.sub(lambda match: match[1] or " ", written).strip()
        if line.startswith(("#", ";", "//", "```")):
            line = ""
        # A setting that lacks its = must not pass for a title.
        first_word = plain_key(re.split(r"[\s:]", line)[0])
        if re.search(r"\w\W*=|^\[", line) or first_word in keys:
            in_title = False
        lines.append("" if in_title else line)
    return "\n".join(lines)


def _syntax_error(path: Path, message: str, text: str) -> InputError:
    cause, _, place = message.partition(" (at ")
    line = int(found[1]) if (found := re.match(r"line (\d+)", place)) else text.count("\n") + 1
    if "overwrite" in cause:
        return file_error(path, "this key is set twice; keep one", line)
    return file_error(
        path,
        f'{cause[0].lower()}{cause[1:]}; write each line like key = "value", with straight quotes '
        "and / in paths, and begin comments with #",
        line,
    )
