"""Plain tables, which a pipe does not wrap or cut."""

from collections.abc import Iterable, Mapping, Sequence


def columns(fields: Sequence[str], rows: Iterable[Mapping[str, object]]) -> str:
    lines = [[field.upper() for field in fields]]
    lines += [[str(row[field]) for field in fields] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


class SpeedColumn:
    """What --clock adds to a table of key rates: nothing, or each row's bits a second."""

    def __init__(self, clock: float | None, bits_a_signal: Sequence[float]) -> None:
        self._clock = clock
        self._speeds = [(clock or 0) * bits for bits in bits_a_signal]

    def added_to(self, rates: list[dict[str, object]]) -> dict[str, object]:
        if not self._clock:
            return {"rates": rates}
        pairs = zip(rates, self._speeds, strict=True)
        return {"clock": self._clock, "rates": [row | {"bits_per_second": s} for row, s in pairs]}

    def beside(self, heading: str, rows: list[str]) -> str:
        lines = [heading, *rows]
        if self._clock:
            cells = [
                "Bits a second",
                *(f"{s:,.0f}" if s >= 100 else f"{s:.3g}" for s in self._speeds),
            ]
            width = max(len(heading), *map(len, rows))
            lines = [
                f"{line:<{width}}  {cell:>13}" for line, cell in zip(lines, cells, strict=True)
            ]
        return "\n".join(lines)
