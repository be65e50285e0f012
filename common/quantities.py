"""Numbers as people type them, in flags, configs and the environment."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation

from qke.common.defaults import AUTO, NO_EPSILON
from qke.common.errors import InputError
from qke.common.limits import MAX_INTENSITY_ERROR

MAX_DISTANCE = 1000.0
MAX_ATTENUATION = 100.0
_MAX_INTENSITY = 2.0
_MOST_DISTANCES = 500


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


def parse_intensity_error(value: object) -> float:
    return parse_rate(value, highest=MAX_INTENSITY_ERROR)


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


def parse_speed(value: object) -> float:
    """So many a second: `2e6`, `2M`, `2 MHz` or `2 Mbit/s`."""
    text = str(value).strip()
    parts = re.fullmatch(r"(.*?)\s*([kKMG]?)(?i:hz|bit/s|bps)?", text, re.DOTALL)
    assert parts
    speed: float = float(_number(parts[1]) or 0) * 1000 ** " KMG".index(parts[2].upper() or " ")
    if not 1 <= speed <= 1e13:
        raise InputError(f"{text!r} is not from 1 to 1e13 a second; write it like 2e6 or 2M")
    return speed


def parse_epsilon(value: object) -> float:
    text = str(value).strip()
    epsilon = _number(text)
    if epsilon is None or not 1e-20 <= float(epsilon) <= 0.01:
        raise InputError(f"{text!r} is not a bound from 1e-20 to 0.01; write it like 1e-10")
    return float(epsilon)


def parse_leak_factor(value: object) -> float:
    factor = _number(text := str(value).strip())
    if factor is None or not 1 <= factor <= 10:
        raise InputError(f"{text!r} is not a factor from 1 to 10; write it like 1.16")
    return float(factor)


def parse_epsilon_setting(value: object) -> float | str:
    """A bound, "none" for the fixed E1, or "auto" for the default wherever it can be had."""
    word = str(value).strip().lower()
    if word in (AUTO, NO_EPSILON):
        return word
    try:
        return parse_epsilon(value)
    except InputError as error:
        raise InputError(f"{error}, or as {NO_EPSILON}") from None


def parse_distance(value: object) -> float:
    return _measure(value, "km", MAX_DISTANCE, "50")


def parse_attenuation(value: object) -> float:
    return _measure(value, "dB/km", MAX_ATTENUATION, "0.2")


def parse_seconds(value: object, lowest: float = 0.0, highest: float = 1e6) -> float:
    """Such as 1, 1s, 50 ns or 300ps."""
    text, prefix = str(value).strip().lower(), ""
    if unit := re.search(r"([pnuµμm]?)s$", text):
        text, prefix = text[: unit.start()], unit[1]
    number = _number(text)
    exponent = {"": 0, "m": -3, "n": -9, "p": -12}.get(prefix, -6)
    if number is None or not lowest <= (seconds := float(number.scaleb(exponent))) <= highest:
        raise InputError(
            f"{str(value)!r} is not a time from {lowest:g} s to {highest:g} s, such as 50ns"
        )
    return seconds


def parse_distances(value: object) -> list[float]:
    """`50`, or `0:200:10` for 0 to 200 in steps of 10."""
    if len(parts := [parse_distance(part) for part in str(value).split(":")]) == 1:
        return parts
    if (
        len(parts) != 3
        or not parts[2]
        or not 0 <= (parts[1] - parts[0]) / parts[2] < _MOST_DISTANCES
    ):
        raise InputError(
            f"{value!r} is not a range of up to {_MOST_DISTANCES} distances, like 0:200:10"
        )
    first, last, step = parts
    return [
        round(first + step * index, 9) for index in range(int((last - first) / step + 1e-9) + 1)
    ]


def parse_efficiency(value: object) -> float:
    if not (efficiency := parse_rate(value)):
        raise InputError("detectors with an efficiency of 0 see nothing; write it like 10%")
    return efficiency


def parse_z_basis(value: object) -> float | None:
    """None for `auto`."""
    if value is None or str(value).strip().lower() == "auto":
        return None
    if not 0.001 <= (chance := parse_rate(value)) <= 0.999:
        raise InputError(
            f"{value!r} leaves a single basis, which cannot show an eavesdropper; give a chance "
            "from 0.1% to 99.9%, or auto"
        )
    return chance


def parse_intensities(value: object) -> tuple[float, ...]:
    numbers = [_number(part) for part in _items(value)]
    if None in numbers:
        raise InputError(
            f"{value!r} is not a list of mean photon numbers; write it like 0.5,0.15,0"
        )
    check_intensities(intensities := tuple(float(number or 0) for number in numbers))
    return intensities


def parse_shares(value: object) -> tuple[float, ...]:
    """They may miss a sum of 1 by rounding."""
    check_shares(shares := tuple(map(parse_rate, _items(value))), tolerance=2e-3)
    total = math.fsum(shares)
    return shares if abs(total - 1) < 1e-12 else tuple(share / total for share in shares)


def check_intensities(intensities: Sequence[float]) -> None:
    if len(intensities) not in (2, 3):
        raise InputError(
            f"the decoy bound needs two or three intensities, not {len(intensities)}, like "
            "0.5,0.12 or 0.5,0.15,0; any other number needs another proof"
        )
    a, b, c, *_ = *intensities, 0.0
    if not (b >= c + 1e-6 and c >= 0 and b + c + 1e-6 <= a <= _MAX_INTENSITY):
        rule = "0, and the first must exceed the other two together; write them like 0.5,0.15,0"
        if len(intensities) == 2:
            rule = "a millionth; write them like 0.5,0.12"
        raise InputError(
            f"the intensities must fall, from at most {_MAX_INTENSITY:g} photons to no fewer than "
            + rule
        )


def check_shares(shares: Sequence[float], tolerance: float) -> None:
    if not (len(shares) in (2, 3) and min(shares) >= 1e-6 and abs(sum(shares) - 1) <= tolerance):
        raise InputError(
            "the intensities need two or three shares above 0 that add up to 1; write them like "
            "0.7,0.2,0.1"
        )


def check_one_share_each(intensities: Sequence[float], shares: Sequence[float]) -> None:
    if len(intensities) != len(shares):
        raise InputError(f"{len(intensities)} intensities need as many shares, not {len(shares)}")


def _items(value: object) -> list[str]:
    if isinstance(value, list | tuple):
        return list(map(str, value))
    return re.split(r"\s*[,;]\s*|\s+(?!%)", str(value).strip().strip("[]() "))


def _measure(value: object, unit: str, highest: float, example: str) -> float:
    text = str(value).strip()
    number = _number(text.lower().removesuffix(unit.lower()))
    if number is None or not 0 <= number <= highest:
        raise InputError(f"{text!r} is not from 0 to {highest:g} {unit}; write it like {example}")
    return float(number)


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
        return number if math.isfinite(number) else None
    except (InvalidOperation, ValueError):
        return None
