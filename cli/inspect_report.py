"""An inspection as people read it."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from qke.common.coincidences.timing import Timing
from qke.common.files.apparatus import STATE_NAMES, render_apparatus
from qke.lab.inspection.findings import Findings

_HEADINGS = {
    "channel": "Channel",
    "clicks": "Counts",
    "echoes": "Echoes",
    "vetoed": "Vetoed",
    "in_double_clicks": "In doubles",
    "least_gap": "Least gap",
    "followed_share": "Followed",
    "kept_share": "Thinned to",
}
_BARS, _BAR_COUNT = " ▁▂▃▄▅▆▇█", 48


def render_findings(findings: Findings) -> str:
    found = findings.as_json()
    parts = [_party(party, read) for party, read in findings.parties.items()]
    if findings.fitted:
        title = "These settings were fitted to the recording:"
        parts.append([title, *_indented(_without_marks(render_apparatus(*findings.fitted, "")))])
    if clock := findings.clock:
        offset, drift = clock["offset"], clock["drift"]
        parts.append([f"Bob's clock is {offset:,.12g} ticks ahead, and gains {drift:.2g} a tick."])
    if findings.timing:
        parts.append(_histograms(findings.timing, findings.scale))
    if "pairs" in found:
        parts += [_pairs(found), _errors(found)]
    parts.append(["Health tests", *_indented(_health(findings))])
    parts += [textwrap.wrap(f"Warning: {warning}.", 100) for warning in found["warnings"]]
    if (key_bits := findings.expected_key_bits) is None:
        parts.append(["With the other party's file too, this would show pairs, errors and key."])
    else:
        amount = f"about {float(f'{key_bits:.3g}'):,.0f} bits" if key_bits else "none"
        parts.append([f"Key to expect from finite-key: {amount}."])
    return "\n\n".join("\n".join(part) for part in parts)


def _party(party: str, read: dict[str, Any]) -> list[str]:
    span = f" over {read['span']:.4g} ticks" if "span" in read else ""
    lines = [f"{party.title()}: {read['file']!r}, {read['rows']:,} rows{span} ({read['read']})"]
    detectors = read["detectors"]
    fields = list(next(iter(detectors.values())))
    rows = [[name, *(_cell(key, own[key]) for key in fields)] for name, own in detectors.items()]
    lines += _table([["", *(_HEADINGS[key] for key in fields)], *rows])
    own = {detector.get("channel") for detector in detectors.values()}
    if others := [
        f"{name!r} ({n:,})" for name, n in read.get("channels", {}).items() if name not in own
    ]:
        lines.append(f"  Other channels: {', '.join(others)}")
    return lines


def _cell(key: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return "".join(filter(str.isprintable, value or "-"))
    return f"{value:.1%}" if key.endswith("share") else f"{value:,.12g}"


def _histograms(timing: Timing, scale: int) -> list[str]:
    peaks, middle = timing.peaks(), timing.histograms.shape[2] // 2
    reach = max((abs(peak.centre) for peak in peaks.values()), default=0) + 2 * timing.window
    group = min(int(2 * reach / timing.step / _BAR_COUNT) + 1, 2 * middle // _BAR_COUNT)
    half = group * _BAR_COUNT // 2
    rows = [["Alice", "Bob", f"±{half * timing.step / scale:g} ticks", "Centre", "Deviation"]]
    for hers, his in np.ndindex(4, 4):
        bars = timing.histograms[hers, his, middle - half : middle + half].reshape(-1, group).sum(1)
        heights = np.rint(bars * (len(_BARS) - 1) / max(bars.max(), len(_BARS))).astype(int)
        peak = peaks.get((hers, his))
        place = (
            [f"{peak.centre / scale:+.3g}", f"{peak.deviation / scale:.3g}"] if peak else ["", ""]
        )
        line = "".join(_BARS[height] for height in heights)
        rows.append([STATE_NAMES[hers], STATE_NAMES[his], f"|{line}|", *place])
    return ["Coincidences: Alice's time less Bob's, after the delays", *_table(rows)]


def _pairs(found: dict[str, Any]) -> list[str]:
    names = list(found["alice"]["detectors"])
    rows = [
        [name, *(f"{n:,}" for n in row)] for name, row in zip(names, found["pairs"], strict=False)
    ]
    title = f"{np.sum(found['pairs']):,} pairs, with Alice's as rows"
    return [
        title + ", before thinning" * (found["kind"] == "time tags"),
        *_table([["", *names], *rows]),
    ]


def _errors(found: dict[str, Any]) -> list[str]:
    headings = {"Z": "Errors"} if found["kind"] == "sifted bits" else {"Z": "In Z", "X": "In X"}
    stretches = [(f"{each['start']:.0%}", each["bases"]) for each in found["errors_along"]]
    rows = [
        [start, *(_cell("share", bases[name]["qber"]) for name in headings)]
        for start, bases in [*stretches, ("All", found["bases"])]
    ]
    return ["Errors along the file", *_table([["From", *headings.values()], *rows])]


def _health(findings: Findings) -> Iterator[str]:
    for party, verdicts in findings.health.items():
        failed = [name for name, objection in verdicts.items() if objection]
        passed = f"passed {', '.join(name for name in verdicts if name not in failed) or 'none'}"
        text = f"{party.title()}: " + f"FAILED {', '.join(failed)}; " * bool(failed) + passed
        yield from textwrap.wrap(text, 98, subsequent_indent="  ")


def _without_marks(apparatus: str) -> list[str]:
    return [line for line in apparatus.split("\n")[1:-1] if not line.startswith("fitted_to")]


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}".rstrip() for line in lines]


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return _indented("  ".join(map(str.rjust, row, widths)) for row in rows)
