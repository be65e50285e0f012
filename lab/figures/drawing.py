"""Draws the figures, and writes the numbers behind them."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qke.common.files.text import create_bytes
from qke.common.security.parameter_estimation import rate_limit
from qke.lab.figures.curves import Chart, Curve, Point, best_points
from qke.lab.sweep.rates import BlockRates, Check, Estimate, Rates
from qke.lab.sweep.sweep_format import as_text

# Paul Tol's muted scheme and black, which colour-blind readers tell apart. Markers serve in grey.
_COLOURS = (
    *("#332288", "#CC6677", "#117733", "#88CCEE", "#882255"),
    *("#999933", "#44AA99", "#AA4499", "#DDCC77", "#222222"),
)
_MARKERS = "osD^Pph<>*H"
_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.6,
    "lines.markeredgewidth": 0.7,
    "savefig.dpi": 300,
    # With no date either, the same counts give the same bytes.
    "svg.hashsalt": "qke",
}
_INCHES = (5.8, 3.5)
_LEGEND_ROWS = 15
_LEGEND_INCHES = 1.4


def write_figures(
    charts: Sequence[Chart[Any]], check: Check, folder: Path, form: str
) -> list[Path]:
    paths = []
    for chart in charts:
        paths.append(folder / f"{chart.name}.{form}")
        with matplotlib.rc_context(_STYLE), create_bytes(paths[-1], private=False) as file:
            draw(chart, check).savefig(file, format=form, metadata={"Date": None})
    return paths


def write_rates(points: Sequence[BlockRates], path: Path) -> None:
    records = [point.record() for point in points]
    records.sort(key=itemgetter("code", "decoder", "iterations", "qber"))
    for record in records:
        record["code"] = as_text(str(record["code"]))
    lines = [",".join(records[0]), *(",".join(map(_cell, row.values())) for row in records)]
    with create_bytes(path, private=False) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def draw(chart: Chart[Any], check: Check) -> Figure:
    figure = Figure(figsize=_INCHES, layout="constrained")
    axes = figure.add_subplot()
    if chart.kind == "blocks":
        title = "Binary symmetric channel"
        axes.set_ylabel(r"Block error rate $R_\mathrm{blk}$")
        handles = _draw_errors(axes, chart, attrgetter("r_blk"), top=1.3)
    elif chart.kind == "errors":
        title = "Original protocol"
        axes.set_ylabel("Bit error rate of the key")
        handles = _draw_errors(axes, chart, attrgetter("original_ber"), top=1)
    else:
        title = f"Improved protocol, {_check_text(check)}"
        handles = _draw_rates(axes, chart)
    title += f": {chart.subject}" if chart.subject else ""
    title += f"\nDecoder {_plain(chart.shared_decoder)}" if chart.shared_decoder else ""
    axes.set_title(title)
    axes.set_xlabel("Channel error rate $P_e$ (%)")
    axes.margins(x=0.02)
    columns = math.ceil(
        len(handles) / (_LEGEND_ROWS if chart.shared_decoder else _LEGEND_ROWS // 2 + 1)
    )
    figure.set_figwidth(_INCHES[0] + _LEGEND_INCHES * (columns - 1))
    axes.legend(
        handles=handles, ncols=columns, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0
    )
    return figure


def _draw_errors(
    axes: Axes, chart: Chart[Point], rate: Callable[[Point], Estimate], top: float
) -> list[Artist]:
    axes.set_yscale("log")
    handles: list[Artist] = []
    has_bounds = False
    for curve, style in _styled(chart):
        # A log scale has no zero. The curve starts from the bound of the last clean point.
        clean = [point for point in curve.points if not rate(point).value]
        start = curve.points.index(clean[-1]) + 1 if clean else 0
        seen = curve.points[start:]
        handles.append(_line(axes, seen, [rate(point) for point in seen], style))
        for stray in curve.points[:start]:
            if rate(stray).value:
                _line(axes, [stray], [rate(stray)], style)
        if clean and (clean[-1].setting.qber or not seen):
            has_bounds = True
            ends = [clean[-1], *seen[:1]]
            heights = [rate(end).value or rate(end).high for end in ends]
            axes.plot(_percent(ends), heights, ":", color=style["color"], linewidth=0.8)
            axes.plot(_percent(ends[:1]), heights[:1], "v", color=style["color"], mfc="white")
    values = [line.get_ydata() for line in axes.lines]
    axes.set_ylim(min(np.concatenate([[0.01], *values])) / 2.5, top)
    if has_bounds:
        handles.append(_key("no error seen:\nupper bound", marker="v", mfc="white"))
    return handles


def _draw_rates(axes: Axes, chart: Chart[Rates]) -> list[Artist]:
    axes.set_ylabel(r"Net key rate $R_\mathrm{net}$")
    handles: list[Artist] = []
    has_exposed = False
    for curve, style in _styled(chart):
        points = _until_no_key(curve.points)
        exposed = [point for point in points if point.r_net.value and not point.secret]
        marked = [point not in exposed for point in points]
        rates = [point.r_net for point in points]
        handles.append(_line(axes, points, rates, style | {"markevery": marked}))
        heights = [point.r_net.value for point in exposed]
        axes.plot(_percent(exposed), heights, "x", color=style["color"], markersize=5.5, mew=1.1)
        has_exposed |= bool(exposed)
    if chart.kind == "best":
        best = best_points(chart.curves)
        rates_reached = [point.r_net.value for point in best]
        handles += axes.plot(
            _percent(best), rates_reached, color="0.8", lw=4.5, zorder=1, label="best secret rate"
        )
    swept = _percent([point for curve in chart.curves for point in curve.points])
    margin = 0.5 if min(swept) == max(swept) else 0
    grid = np.linspace(max(0, min(swept) - margin), max(swept) + margin, 80)
    limit = [rate_limit(percent / 100) for percent in grid]
    handles += axes.plot(grid, limit, "k--", linewidth=0.9, label="limit $1 - 2h(P_e)$")
    axes.set_ylim(bottom=-0.015)
    if has_exposed:
        handles.append(_key("not secret:\n$h(P_e) \\geq (n-k)/n$", marker="x", markersize=5.5))
    return handles


def _until_no_key(points: list[Rates]) -> list[Rates]:
    """Further zeros, with their bands, would only pile up on the axis."""
    gaining = [index for index, point in enumerate(points) if point.r_net.value]
    return points[: gaining[-1] + 2] if gaining else points


def _line(
    axes: Axes, points: Sequence[BlockRates], values: list[Estimate], style: dict[str, Any]
) -> Line2D:
    """A curve with its band. A lone point has a bar instead."""
    percent = _percent(points)
    middle, low, high = np.array(values).reshape(-1, 3).T
    if len(points) == 1:
        axes.vlines(percent, low, high, color=style["color"], alpha=0.4)
    else:
        axes.fill_between(percent, low, high, color=style["color"], alpha=0.2, linewidth=0)
    axes.plot(percent, middle, **style)
    return Line2D([], [], color=style["color"], marker=style["marker"], label=style["label"])


def _styled(chart: Chart[Point]) -> Iterator[tuple[Curve[Point], dict[str, Any]]]:
    """The legend names each curve's decoder, unless the title does."""
    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    for curve, (colour, marker) in zip(chart.curves, styles, strict=False):
        label = curve.label if chart.shared_decoder else f"{curve.label}\n{curve.decoder}"
        yield curve, {"color": colour, "marker": marker, "label": _plain(label)}


def _plain(text: str) -> str:
    """A file's text stays so, whatever a dollar sign or a first underscore means to matplotlib."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _key(label: str, **marker: Any) -> Line2D:
    return Line2D([], [], color="0.2", linestyle="none", label=label, **marker)


def _percent(points: Sequence[BlockRates]) -> list[float]:
    return [100 * point.setting.qber for point in points]


def _check_text(check: Check) -> str:
    if check.mu is not None:
        return rf"$\mu = {check.mu}$"
    digits, exponent = f"{check.epsilon:.2e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g} \times "
    return rf"$\epsilon = {factor}10^{{{int(exponent)}}}$"


def _cell(value: str | float | None) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return "" if value is None else str(value)
