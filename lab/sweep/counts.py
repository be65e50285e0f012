"""What a sweep counts, and what makes two counts comparable."""

import hashlib
from dataclasses import dataclass

from qke.common.codes.assisted import Parameters
from qke.common.decoding.layered import MOST_ITERATIONS
from qke.common.decoding.sum_product import ITERATIONS

# Spreadsheets keep 15 digits, so an error rate with fewer survives them.
_QBER_DIGITS = 12


@dataclass(frozen=True)
class SweptCode(Parameters):
    """A code as a sweep file knows it. Two matrices of one name differ in `fingerprint`."""

    name: str
    fingerprint: str


@dataclass(frozen=True)
class SweptMatrix:
    """One that is too long for making key: only its blocks are counted."""

    n: int
    name: str
    fingerprint: str


@dataclass(frozen=True)
class Setting:
    """One point of a sweep. Counts add up only within a setting."""

    code: SweptCode | SweptMatrix
    decoder: str
    qber: float
    iterations: int = ITERATIONS

    @property
    def stored_decoder(self) -> str:
        """Such as `spa-1000`. So the iterations need no column, and older files no conversion."""
        is_usual = self.iterations == ITERATIONS
        return self.decoder if is_usual else f"{self.decoder}-{self.iterations}"

    @property
    def decoder_text(self) -> str:
        """For tables and figures. `fast` has two passes."""
        layered = f"{min(self.iterations, MOST_ITERATIONS)} + " * (self.decoder == "fast")
        return f"{self.decoder}, at most {layered}{self.iterations} iterations"

    @property
    def digest(self) -> str:
        """Shows whether a stored setting was altered. The letter keeps it from being a number."""
        code = self.code
        key = (code.m, code.c, code.rank) if isinstance(code, SweptCode) else ()
        facts = (code.fingerprint, code.n, *key, self.stored_decoder, self.qber)
        return "s" + hashlib.sha256(" ".join(map(str, facts)).encode()).hexdigest()[:6]


@dataclass(frozen=True)
class Counts:
    """Blocks, and the bits in which the two keys differ after each kind of block error."""

    samples: int = 0
    failed_syndrome: int = 0
    undetected: int = 0
    failed_key_errors: int = 0
    undetected_key_errors: int = 0

    @property
    def errors(self) -> int:
        return self.failed_syndrome + self.undetected

    def __add__(self, other: "Counts") -> "Counts":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Counts(*(mine + theirs for mine, theirs in pairs))


@dataclass(frozen=True)
class Row:
    """The counts of consecutive samples from one seed."""

    setting: Setting
    seed: int
    first_sample: int
    counts: Counts

    @property
    def end(self) -> int:
        return self.first_sample + self.counts.samples


def rounded_qber(qber: float) -> float:
    return abs(float(f"{qber:.{_QBER_DIGITS}g}"))


def totals(rows: list[Row]) -> dict[Setting, Counts]:
    """Each setting's counts, over all seeds."""
    added: dict[Setting, Counts] = {}
    for row in rows:
        added[row.setting] = added.get(row.setting, Counts()) + row.counts
    return added
