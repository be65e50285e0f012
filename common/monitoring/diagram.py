"""A trace as a sequence diagram: in plain text, for Mermaid, or as SVG."""

import re
from collections.abc import Callable, Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qke.common.monitoring.trace import TraceEntry

Trace = Sequence["TraceEntry"]
_COLUMNS = ("alice", "channel", "bob", "operator")
_SPENT = {"kappa": "κ", "tags": "tag keys"}
_TEXT_GAP = 26
_SVG_MARGIN, _SVG_GAP, _SVG_ROW = 150, 240, 28


def render(entries: Trace, form: str) -> str:
    """`form` is one of FORMS."""
    present = {end for entry in entries for end in (entry.sender, entry.receiver)}
    columns = [name for name in _COLUMNS if name in present or name != "operator"]
    return "\n".join(FORMS[form](entries, columns))


def _label(entry: "TraceEntry") -> str:
    reason = entry.fields.get("reason")
    remarks = [each for each in (reason, entry.note) if isinstance(each, str) and each]
    label = f"{entry.type} ({', '.join(remarks)})" if remarks else entry.type
    return "".join(filter(str.isprintable, label))


def _place(entry: "TraceEntry") -> str:
    parts = [f"round {entry.round}"] * (entry.round is not None)
    return ", ".join(parts + [f"step {entry.step}"] * (entry.step != "-"))


def _spending(entry: "TraceEntry") -> str:
    spent = " and ".join(_SPENT[name] for name in entry.spends)
    return spent and f"{entry.sender.title()} spends {spent}"


def _text(entries: Trace, columns: list[str]) -> Iterator[str]:
    lifelines = (" " * (_TEXT_GAP - 1)).join("|" * len(columns))
    names = "".join(name.title().ljust(_TEXT_GAP) for name in columns[:-1]) + columns[-1].title()
    yield f"{'Seconds':>9} {'Round':>6} {'Step':>5} {'Bytes':>11}  {names}"
    for entry in entries:
        start, end = (_TEXT_GAP * columns.index(name) for name in (entry.sender, entry.receiver))
        left, right = sorted((start, end))
        shaft = f" {_label(entry)} ".center(right - left - 2, "-")
        arrow = f"{shaft}>" if start < end else f"<{shaft}"
        row = (
            f"{entry.time - entries[0].time:9.3f} {'' if entry.round is None else entry.round:>6} "
            f"{entry.step.strip('-'):>5} {entry.bytes:>11,}  "
            f"{lifelines[: left + 1]}{arrow}{lifelines[right:]}"
        )
        yield f"{row}  * {_spending(entry)}" if entry.spends else row


def _mermaid(entries: Trace, columns: list[str]) -> Iterator[str]:
    yield "sequenceDiagram"
    yield from (f"    participant {name.title()}" for name in columns)
    for entry in entries:
        if entry.spends:
            yield f"    Note over {entry.sender.title()}: {_spending(entry)}"
        words = ", ".join(filter(None, (_label(entry), _place(entry))))
        # Mermaid reads #N; as the character N, and much other punctuation as syntax.
        words = re.sub(r"[^\w ,()-]", lambda match: f"#{ord(match[0])};", words)
        yield f"    {entry.sender.title()}->>{entry.receiver.title()}: {words}"


def _svg(entries: Trace, columns: list[str]) -> Iterator[str]:
    def text(x: float, y: float, words: str, style: str = 'text-anchor="middle"') -> str:
        return f'<text x="{x:g}" y="{y:.0f}" {style}>{escape(words)}</text>'

    xs = {name: _SVG_MARGIN + _SVG_GAP * index for index, name in enumerate(columns)}
    last, height = max(xs.values()), _SVG_ROW * (len(entries) + 2)
    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{last + 210}" height="{height}" '
        f'viewBox="0 0 {last + 210} {height}" font-family="sans-serif" font-size="12" role="img">'
        '<title>The messages of a qke link</title><rect width="100%" height="100%" fill="#fff"/>'
    )
    for name, x in xs.items():
        yield text(x, 20, name.title(), 'text-anchor="middle" font-weight="bold"')
        yield f'<path d="M{x} {_SVG_ROW}V{height}" stroke="#ddd"/>'
    for row, entry in enumerate(entries, start=2):
        start, end, y = xs[entry.sender], xs[entry.receiver], _SVG_ROW * row
        back = -7 if start < end else 7
        colour = "#b2182b" if entry.note or entry.type in ("abort", "unreadable") else "#333"
        arrow = f"M{start} {y}H{end}m{back} -4l{-back} 4l{back} 4"
        yield f'<path d="{arrow}" fill="none" stroke="{colour}"/>'
        # Beside the sender, where no lifeline crosses it.
        words, anchor = f"{_label(entry)}, {entry.bytes:,} bytes", "start" if back < 0 else "end"
        yield text(start - 2 * back, y - 5, words, f'text-anchor="{anchor}" fill="{colour}"')
        yield text(8, y + 4, _place(entry), 'fill="#666"')
        if entry.spends:
            yield f'<circle cx="{start}" cy="{y}" r="5" fill="#b35806"/>'
            yield text(last + 14, y + 4, _spending(entry), 'fill="#b35806" font-weight="bold"')
    yield "</svg>"


FORMS: dict[str, Callable[[Trace, list[str]], Iterator[str]]] = {
    "text": _text,
    "mermaid": _mermaid,
    "svg": _svg,
}
