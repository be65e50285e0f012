"""Which curves go into which of the paper's figures."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from qke.common.codes.names import PAPER_TABLES
from qke.lab.sweep.counts import SweptCode
from qke.lab.sweep.rates import Rates

# More are not told apart by colour and marker.
MOST_CURVES = 10
_FAMILIES = {
    "I": r"PG1(2,$s$)",
    "II": r"EG1(2,5,$c_\mathrm{sp}$,$r_\mathrm{sp}$)",
    "III": r"PG1(2,5,$c_\mathrm{sp}$,$r_\mathrm{sp}$)",
}


@dataclass(frozen=True)
class Curve:
    """One code and decoder, at rising error rates."""

    label: str
    code: SweptCode
    points: list[Rates]


@dataclass(frozen=True)
class Chart:
    """`best` shows net rates, and traces the highest secret one."""

    name: str
    kind: Literal["errors", "rate", "best"]
    subject: str
    curves: list[Curve]


def charts(points: Iterable[Rates]) -> list[Chart]:
    """Those of Figures 1 to 7 that have data, and a pair for each ten codes outside the paper."""
    curves = _curves(points)
    found = []
    listed: set[str] = set()
    for index, (table, names) in enumerate(PAPER_TABLES.items()):
        members = {str(name) for name in names}
        family = [curve for curve in curves if curve.code.name in members]
        # PG1(2,5) is in Tables I and III. Alone, it makes no second pair of figures.
        if own := [curve for curve in family if curve.code.name not in listed]:
            shown = _selected(_from(min(curve.points[0].setting.qber for curve in own), family))
            found.append(Chart(f"figure{2 * index + 1}", "errors", _FAMILIES[table], shown))
            found.append(Chart(f"figure{2 * index + 2}", "rate", _FAMILIES[table], shown))
        listed |= members
    if winners := _winners([curve for curve in curves if curve.code.name in listed]):
        found.append(Chart("figure7", "best", "the best codes", winners))
    others = [curve for curve in curves if curve.code.name not in listed]
    for page, start in enumerate(range(0, len(others), MOST_CURVES), 1):
        shown = others[start : start + MOST_CURVES]
        found.append(Chart(f"other{page}-errors", "errors", "", shown))
        found.append(Chart(f"other{page}-rate", "rate", "", shown))
    return found


def best_points(curves: Iterable[Curve]) -> list[Rates]:
    """At each error rate, the point with the highest rate of secret key."""
    best: dict[float, Rates] = {}
    for curve in curves:
        for point in curve.points:
            held = best.get(point.setting.qber)
            if _secret_rate(point) > (_secret_rate(held) if held else 0):
                best[point.setting.qber] = point
    return [best[qber] for qber in sorted(best)]


def _secret_rate(point: Rates) -> float:
    return point.r_net.value if point.secret else 0


def _curves(points: Iterable[Rates]) -> list[Curve]:
    groups: defaultdict[tuple[SweptCode, str], list[Rates]] = defaultdict(list)
    for point in sorted(points, key=lambda point: point.setting.qber):
        groups[point.setting.code, point.setting.decoder].append(point)
    curves = []
    for (code, decoder), members in groups.items():
        label = code.name
        if any(other.name == code.name and other != code for other, _ in groups):
            label += f" {code.fingerprint[:7]}"
        if any(other != decoder for _, other in groups):
            label += f", {decoder}"
        curves.append(Curve(label, code, members))
    return sorted(curves, key=lambda curve: (-curve.code.net_rate, curve.label))


def _from(qber: float, curves: list[Curve]) -> list[Curve]:
    return [
        Curve(curve.label, curve.code, points)
        for curve in curves
        if (points := [point for point in curve.points if point.setting.qber >= qber])
    ]


def _winners(curves: list[Curve]) -> list[Curve]:
    """The curves that are best somewhere, from the lowest error rate at which all were swept."""
    start = max((curve.points[0].setting.qber for curve in curves), default=0)
    if all(curve.points[-1].setting.qber > start for curve in curves):
        curves = _from(start, curves)
    best = best_points(curves)
    return [curve for curve in curves if any(point in best for point in curve.points)]


def _selected(family: list[Curve]) -> list[Curve]:
    """The paper draws selected codes: here, those that come closest to the best somewhere."""
    best = {point.setting.qber: point.r_net.value for point in best_points(family)}

    def closeness(curve: Curve) -> tuple[float, float]:
        shares = [_secret_rate(point) / best.get(point.setting.qber, 1) for point in curve.points]
        return max(shares), sum(shares)

    chosen = sorted(family, key=closeness, reverse=True)[:MOST_CURVES]
    return [curve for curve in family if curve in chosen]
