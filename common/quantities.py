"""Numbers as people type them, in flags, configs and the environment."""

import math
from decimal import Decimal, InvalidOperation

from qke.common.errors import InputError


def parse_rate(value: object, highest: float = 1.0) -> float:
    """`0.02` or `2%`, from 0 to `highest`."""
    text = str(value).strip()
    rate = _number(text.removesuffix("%"))
    if rate is not None and text.endswith("%"):
        rate /= 100
    if rate is None or not 0 <= float(rate) <= highest:
        raise InputError(
            f"{text!r} is not a rate from 0 to {highest:.0%}; write it like 0.02 or 2%"
        )
    return float(rate)


def parse_qber(value: object) -> float:
    """At 50% the qubits are fully depolarized."""
    return parse_rate(value, highest=0.5)


def parse_count(value: object, lowest: int = 1, highest: int = 10**15) -> int:
    """`1000000`, `1_000_000` or `1e6`."""
    text = str(value).strip()
    count = _number(text)
    if count is None or not lowest <= count <= highest or count != int(count):
        raise InputError(f"{text!r} is not a whole number from {lowest:,} to {highest:,}")
    return int(count)


def parse_epsilon(value: object) -> float:
    text = str(value).strip()
    epsilon = _number(text)
    if epsilon is None or not 1e-20 <= float(epsilon) <= 0.01:
        raise InputError(f"{text!r} is not a bound from 1e-20 to 0.01; write it like 1e-10")
    return float(epsilon)


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
        return number if math.isfinite(number) else None
    except (InvalidOperation, ValueError):
        return None
