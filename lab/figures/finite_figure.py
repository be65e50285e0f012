"""The figure that sets finite-key beside the paper's codes and the limit."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from qke.alice.planning.code_choice import CODE_TABLE
from qke.common.defaults import DEFAULT_MU
from qke.common.files.text import create_bytes, file_error
from qke.common.security.parameter_estimation import rate_limit
from qke.lab.figures.finite_rate import Bias, Forecast, forecast
from qke.lab.sweep.counts import totals
from qke.lab.sweep.rates import Check, rates
from qke.lab.sweep.sweep_file import read_sweep

_FORMATS = ("png", "svg", "pdf")
# The limit reaches zero at 11%.
_LAST_PERCENT = 11.5
_FINITE_COLOUR, _PAPER_COLOUR = "#332288", "#CC6677"


def save_figure(path: Path, figure: Figure) -> None:
    form = path.suffix.removeprefix(".").lower()
    if form not in _FORMATS:
        raise file_error(path, "cannot tell the figure's format; end it in .png, .svg or .pdf")
    # With a fixed salt and no date, the same figure gives the same bytes.
    undated = {"CreationDate" if form == "pdf" else "Date": None}
    with matplotlib.rc_context({"svg.hashsalt": "qke"}), create_bytes(path, private=False) as file:
        figure.savefig(file, format=form, dpi=200, metadata=undated)


def paper_rates() -> dict[float, float]:
    """By rising error rate, the best secret net rate (eq. 9) among the codes of `--code auto`.

    It is per block bit: unlike a forecast, it pays for neither the sample nor the tags.
    """
    best: dict[float, float] = {}
    for setting, counts in totals(read_sweep(CODE_TABLE).rows).items():
        point = rates(setting, counts, Check(mu=DEFAULT_MU))
        best[setting.qber] = max(best.get(setting.qber, 0.0), point.r_net.value * point.secret)
    return dict(sorted(best.items()))


def draw(round_bits: int, epsilon: float, marked: Sequence[Forecast], bias: Bias = None) -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.add_subplot()
    percents = np.linspace(0, _LAST_PERCENT, 116)
    limits = [rate_limit(percent / 100) for percent in percents]
    axes.plot(percents, limits, "k--", linewidth=1, label="limit, 1 − 2h")

    rates = [forecast(round_bits, percent / 100, epsilon, bias).net_rate for percent in percents]
    label = f"finite-key, {round_bits:,} sifted bits a round, ε = {epsilon:g}"
    axes.plot(percents, rates, color=_FINITE_COLOUR, label=label)
    points = [100 * point.qber for point in marked], [point.net_rate for point in marked]
    axes.plot(*points, "o", color=_FINITE_COLOUR, markersize=4)

    paper = paper_rates()
    label = "best of the paper's codes, before the sample, no ε"
    axes.plot([100 * qber for qber in paper], [*paper.values()], color=_PAPER_COLOUR, label=label)

    axes.set(xlabel="Error rate (%)", ylabel="Net key a sifted bit")
    axes.set(xlim=(0, _LAST_PERCENT), ylim=(0, 1), xticks=range(12))
    axes.grid(color="0.9", linewidth=0.5)
    axes.legend(fontsize=9, edgecolor="none", framealpha=1)
    return figure
