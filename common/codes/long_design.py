"""The long codes' description: degree profiles by rate, and how much syndrome they need."""

import bisect
import functools
import math
from dataclasses import astuple, dataclass
from importlib import resources

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter


@dataclass(frozen=True)
class Profile:
    """Column degrees: a chain of degree 2, three heavier classes, and degree 3 for the rest.

    Shares are fractions of the columns outside the chain.
    """

    low_degree: float
    low_share: float
    middle_degree: float
    middle_share: float
    high_degree: float
    high_share: float

    def column_degrees(self, columns: int, rows: int) -> NDArray[np.int64]:
        """In ascending order."""
        chain = rows - 1
        degrees = [2] * chain
        for degree, share in (
            (self.high_degree, self.high_share),
            (self.middle_degree, self.middle_share),
            (self.low_degree, self.low_share),
        ):
            count = min(round(share * (columns - chain)), columns - len(degrees))
            # A fractional degree is a mix of its neighbours.
            degrees += [int(degree + (index + 0.5) / count) for index in range(count)]
        degrees += [3] * (columns - len(degrees))
        # Columns that meet in most rows cannot avoid short cycles.
        return np.sort(np.minimum(degrees, rows // 2))


@dataclass(frozen=True)
class Calibration:
    """The syndrome that one block needs, in multiples of block_bits·h(qber), by size and qber."""

    block_bits: list[int]
    qbers: list[float]
    medians: list[list[float]]
    deviations: list[list[float]]

    def need(self, block_bits: int, qber: float) -> tuple[float, float]:
        """The median and the standard deviation."""
        size, size_weight = _locate(self._log_sizes, math.log(block_bits))
        rate, rate_weight = _locate(self.qbers, qber)

        def interpolate(table: list[list[float]]) -> float:
            short, long = (_mix(row[rate], row[rate + 1], rate_weight) for row in table[size:][:2])
            return _mix(short, long, size_weight)

        return interpolate(self.medians), interpolate(self.deviations)

    @functools.cached_property
    def _log_sizes(self) -> list[float]:
        return [math.log(size) for size in self.block_bits]


@dataclass(frozen=True)
class Design:
    version: int
    # Ascending first_rows/columns, and the profile for each.
    syndrome_rates: list[float]
    profiles: list[Profile]
    calibration: Calibration

    def profile(self, syndrome_rate: float) -> Profile:
        """Interpolated with basic arithmetic alone, which rounds alike on every machine."""
        index, weight = _locate(self.syndrome_rates, syndrome_rate)
        below, above = astuple(self.profiles[index]), astuple(self.profiles[index + 1])
        return Profile(*(_mix(a, b, weight) for a, b in zip(below, above, strict=True)))


def _mix(first: float, second: float, weight: float) -> float:
    return first + weight * (second - first)


def _locate(grid: list[float], value: float) -> tuple[int, float]:
    """The interval of the grid nearest to `value`, and how far along it the value lies."""
    index = min(max(bisect.bisect(grid, value) - 1, 0), len(grid) - 2)
    return index, min(max((value - grid[index]) / (grid[index + 1] - grid[index]), 0.0), 1.0)


@functools.cache
def load_design() -> Design:
    """What scripts/design_long_codes.py wrote."""
    text = resources.files("qke.common.codes").joinpath("long_codes.json").read_bytes()
    return TypeAdapter(Design).validate_json(text)
