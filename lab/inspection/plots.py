"""An inspection as one figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from qke.common.coincidences.timing import Timing
from qke.common.files.apparatus import STATE_NAMES
from qke.lab.inspection.findings import Comparison, Findings

_COLOURS = ("#332288", "#CC6677")


def draw_findings(findings: Findings) -> Figure:
    figure = Figure(figsize=(10, 9.5 if findings.timing else 3.2), layout="constrained")
    top: Figure | SubFigure = figure
    if findings.timing:
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(1, 2.2))[:, 0]
        _draw_histograms(bottom, findings.timing, findings.scale)
    axes = top.subplots(1, 3 if findings.comparison else 1, squeeze=False)[0]
    _draw_counts(axes[0], findings)
    if findings.comparison:
        _draw_pairs(axes[1], findings.comparison)
        _draw_errors(axes[2], findings.comparison, has_bases=findings.kind != "sifted bits")
    return figure


def _draw_counts(axes: Axes, findings: Findings) -> None:
    for side, (party, read) in enumerate(findings.parties.items()):
        clicks = [detector["clicks"] for detector in read["detectors"].values()]
        places = np.arange(len(clicks))
        axes.bar(places + 0.4 * side - 0.2, clicks, 0.4, color=_COLOURS[side], label=party.title())
        axes.set_xticks(places, list(read["detectors"]))
    axes.set(title="Counts")
    axes.margins(y=0.25)
    axes.legend(frameon=False, ncols=2)


def _draw_pairs(axes: Axes, comparison: Comparison) -> None:
    pairs = comparison.pairs
    axes.imshow(pairs, cmap="Blues", vmin=0, aspect="auto")
    for (row, column), count in np.ndenumerate(pairs):
        colour = "white" if count > 0.6 * pairs.max() else "black"
        axes.text(column, row, f"{count:,}", ha="center", va="center", color=colour, size=8)
    axes.set_xticks(range(4), list(STATE_NAMES))
    axes.set_yticks(range(4), list(STATE_NAMES))
    axes.set(title="Pairs", xlabel="Bob", ylabel="Alice")


def _draw_errors(axes: Axes, comparison: Comparison, has_bases: bool) -> None:
    stretches = comparison.along_the_file()
    edges = [100 * stretch["start"] for stretch in stretches] + [100]
    for basis, colour in zip("ZX" if has_bases else "Z", _COLOURS, strict=False):
        rates = np.array([stretch["bases"][basis]["qber"] for stretch in stretches], np.float64)
        axes.stairs(100 * rates, edges, baseline=None, color=colour, label=basis, linewidth=1.5)
    axes.set(title="Errors along the file", xlabel="% of the pairs", ylabel="Error rate (%)")
    axes.set_ylim(bottom=0)
    if has_bases:
        axes.legend(frameon=False, ncols=2)


def _draw_histograms(figure: SubFigure, timing: Timing, scale: int) -> None:
    bins = timing.histograms.shape[2]
    edges = (np.arange(bins + 1) - bins // 2) * timing.step / scale
    window = timing.window / scale
    farthest = max((abs(peak.centre) / scale for peak in timing.peaks().values()), default=0)
    grid = figure.subplots(4, 4, sharex=True)
    for (hers, his), axes in np.ndenumerate(grid):
        axes.axvspan(-window, window, color="0.9")
        axes.stairs(timing.histograms[hers, his], edges, fill=True, color=_COLOURS[0])
        axes.set_title(f"Alice's {STATE_NAMES[hers]}, Bob's {STATE_NAMES[his]}", size=9)
        axes.set_xlim(-farthest - 3 * window, farthest + 3 * window)
        axes.tick_params(labelsize=8)
    figure.supxlabel(
        "Alice's time less Bob's, in ticks, after the delays. The window is grey.", size=10
    )
