"""How a demo's pool grows from its seed, round by round."""

from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocols import PROTOCOLS
from qke.common.report import RoundReport

_ROUNDS_SHOWN = 12
_HEADINGS = ("Round", "Blocks", "κ spent", "Key made", "Pool")


class Growth:
    def __init__(self, seed_bits: int) -> None:
        self._pool, self._rounds = seed_bits, 0
        self._rows: list[tuple[object, ...]] = [("seed", "", "", "", seed_bits)]

    def add(self, report: RoundReport) -> None:
        if report.outcome in ("calibrated", "aligned"):
            return
        traits = PROTOCOLS.get(report.protocol or "")
        kept = report.key_bits if traits and traits.verifies_key else 0
        self._pool += kept - report.preshared_bits_spent
        self._rounds += 1
        # Of a long run, the first rounds and the last.
        if self._rounds > _ROUNDS_SHOWN:
            self._rows[_ROUNDS_SHOWN - 1 :] = [("…", "", "", "", "")]
        made = report.key_bits if report.outcome == "committed" else "aborted"
        spent = report.preshared_bits_spent
        self._rows.append((self._rounds, report.blocks, spent, made, self._pool))

    def render(self) -> str:
        rows = [[f"{c:,}" if isinstance(c, int) else str(c) for c in row] for row in self._rows]
        widths = [max(map(len, column)) for column in zip(_HEADINGS, *rows, strict=True)]
        lines = ["  " + "   ".join(map(str.rjust, row, widths)) for row in (_HEADINGS, *rows)]
        tags = f"The tags cost {TAG_KEY_BITS} bits a round besides, from a reserve of their own."
        return "\n".join(["The pool, in bits", "", *map(str.rstrip, lines), "", tags, ""])
