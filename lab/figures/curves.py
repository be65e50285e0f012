"""Which curves go into which figures."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Generic, Literal, TypeVar

from qke.common.codes.names import PAPER_TABLES
from qke.lab.sweep.counts import SweptCode, SweptMatrix
from qke.lab.sweep.rates import BlockRates, Rates

# More are not told apart by colour and marker.
MOST_CURVES = 10
_FAMILIES = {
    "I": r"PG1(2,$s$)",
    "II": r"EG1(2,5,$c_\mathrm{sp}$,$r_\mathrm{sp}$)",
    "III": r"PG1(2,5,$c_\mathrm{sp}$,$r_\mathrm{sp}$)",
}

Point = TypeVar("Point", bound=BlockRates)


@dataclass(frozen=True)
class Curve(Generic[Point]):
    """One code, decoder and iteration limit, at rising error rates."""

    label: str
    code: SweptCode | SweptMatrix
    points: list[Point]

    @property
    def decoder(self) -> str:
        return self.points[0].setting.decoder_text


@dataclass(frozen=True)
class Chart(Generic[Point]):
    """`best` shows net rates, and traces the highest secret one. Only `blocks` needs no key."""

    name: str
    kind: Literal["blocks", "errors", "rate", "best"]
    subject: str
    curves: list[Curve[Point]]

    @property
    def shared_decoder(self) -> str | None:
        first, *others = {curve.decoder for curve in self.curves}
        return None if others else first


def block_error_charts(points: Iterable[BlockRates]) -> list[Chart[BlockRates]]:
    """Every curve, ten to a chart."""
    curves = _curves(points)
    return [
        Chart(f"block-errors{page}", "blocks", "", curves[start : start + MOST_CURVES])
        for page, start in enumerate(range(0, len(curves), MOST_CURVES), 1)
    ]


def charts(points: Iterable[BlockRates]) -> list[Chart[Rates]]:
    """Those of Figures 1 to 7 that have data, and a pair for each ten codes outside the paper."""
    curves = _curves(point for point in points if isinstance(point, Rates))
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


def best_points(curves: Iterable[Curve[Rates]]) -> list[Rates]:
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


def _curves(points: Iterable[Point]) -> list[Curve[Point]]:
    groups: defaultdict[tuple[SweptCode | SweptMatrix, str, int], list[Point]] = defaultdict(list)
    for point in sorted(points, key=lambda point: point.setting.qber):
        setting = point.setting
        groups[setting.code, setting.decoder, setting.iterations].append(point)
    curves = []
    for (code, _, _), members in sorted(groups.items(), key=lambda group: group[0][1:]):
        label = code.name
        if any(other.name == code.name and other != code for other, _, _ in groups):
            label += f" {code.fingerprint[:7]}"
        curves.append(Curve(label, code, members))
    return sorted(curves, key=lambda curve: (-getattr(curve.code, "net_rate", -1), curve.label))


def _from(qber: float, curves: list[Curve[Rates]]) -> list[Curve[Rates]]:
    return [
        replace(curve, points=points)
        for curve in curves
        if (points := [point for point in curve.points if point.setting.qber >= qber])
    ]


def _winners(curves: list[Curve[Rates]]) -> list[Curve[Rates]]:
    """The curves that are best somewhere, from the lowest error rate at which all were swept."""
    start = max((curve.points[0].setting.qber for curve in curves), default=0)
    if all(curve.points[-1].setting.qber > start for curve in curves):
        curves = _from(start, curves)
    best = best_points(curves)
    return [curve for curve in curves if any(point in best for point in curve.points)]


def _selected(family: list[Curve[Rates]]) -> list[Curve[Rates]]:
    """The paper draws selected codes: here, those that come closest to the best somewhere."""
    best = {point.setting.qber: point.r_net.value for point in best_points(family)}

    def closeness(curve: Curve[Rates]) -> tuple[float, float]:
        shares = [_secret_rate(point) / best.get(point.setting.qber, 1) for point in curve.points]
        return max(shares), sum(shares)

    chosen = sorted(family, key=closeness, reverse=True)[:MOST_CURVES]
    return [curve for curve in family if curve in chosen]
