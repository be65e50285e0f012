"""GF(2^degree) as tables of powers and logarithms."""

from itertools import count

import numpy as np

from qke.common.codes.gf2 import Indices


class Field:
    """α is a root of the first primitive polynomial, such as x^10 + x^3 + 1 or x^15 + x + 1."""

    def __init__(self, degree: int) -> None:
        self.order = 2**degree - 1
        cycles = (_powers_of_x(polynomial, degree) for polynomial in count(2**degree + 1, 2))
        self._powers = np.array(next(cycle for cycle in cycles if len(cycle) == self.order))
        self._logarithms = np.zeros(self.order + 1, np.int64)
        self._logarithms[self._powers] = np.arange(self.order)

    def line_through_one(self, j: int, s: int) -> Indices:
        """The exponents of 1 + βα^j for each β in GF(2^s), with β = 0 first."""
        subfield = np.arange(0, self.order, self.order // (2**s - 1))
        return np.append(0, self._logarithms[1 ^ self._powers[(subfield + j) % self.order]])


def _powers_of_x(polynomial: int, degree: int) -> list[int]:
    powers, element = [1], 2
    while element != 1:
        powers.append(element)
        element <<= 1
        if element >> degree:
            element ^= polynomial
    return powers
