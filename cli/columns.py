"""Plain tables, which a pipe does not wrap or cut."""

from collections.abc import Iterable, Mapping, Sequence


def columns(fields: Sequence[str], rows: Iterable[Mapping[str, object]]) -> str:
    lines = [[field.upper() for field in fields]]
    lines += [[str(row[field]) for field in fields] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
