"""The figure of key a pulse against distance, for several sizes of round."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from qke.lab.figures.distance_rate import DistanceForecast

_COLOURS = ("#88CCEE", "#44AA99", "#332288", "#CC6677", "#DDCC77")


def draw_distances(curves: Mapping[int, Sequence[DistanceForecast]], title: str) -> Figure:
    """`curves` has one for each number of sifted bits a round."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.add_subplot()
    limits = [(point.distance, point.limit) for point in next(iter(curves.values())) if point.limit]
    if limits:
        label = "repeaterless limit, −log₂(1 − η)"
        axes.plot(*zip(*limits, strict=True), "k--", linewidth=1, label=label)
    for (bits, points), colour in zip(sorted(curves.items()), _COLOURS, strict=False):
        with_key = [point for point in points if point.net_rate]
        rates = [point.distance for point in with_key], [point.net_rate for point in with_key]
        axes.plot(*rates, ".-", color=colour, label=f"{bits:,} sifted bits a round")
    axes.set(xlabel="Distance (km)", ylabel="Net key a pulse", yscale="log")
    axes.set_title(title, fontsize=9)
    axes.grid(color="0.9", linewidth=0.5)
    axes.legend(fontsize=9, edgecolor="none", framealpha=1)
    return figure
