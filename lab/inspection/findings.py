"""What an inspection found, in one form for time tags, tables and sifted bits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qke.common.coincidences.timing import Timing
from qke.common.files.apparatus import Detectors
from qke.common.files.recordings.spellings import Party
from qke.common.files.tags.tag_file import Codes
from qke.common.security.health.suite import Survey

_STRETCHES = 16
_LEAST_STRETCH = 500
_SUBJECTS = {"alice": "Alice's file", "bob": "Bob's file", "both": "The recording"}


class Comparison:
    """Alice's states against Bob's, in the order of time."""

    def __init__(self) -> None:
        self._parts: list[NDArray[np.int64]] = [np.zeros((0, 4, 4), np.int64)]

    def add(self, hers: Codes, his: Codes) -> None:
        """Keeps a table for each small part, since the length of the whole is not yet known."""
        if len(hers):
            parts = np.arange(len(hers)) // max(_LEAST_STRETCH // 4, len(hers) // (8 * _STRETCHES))
            size = 16 * (int(parts[-1]) + 1)
            self._parts.append(
                np.bincount(16 * parts + 4 * hers + his, None, size).reshape(-1, 4, 4)
            )
        if len(self._parts) > 16 * _STRETCHES:
            self._parts = [self._merged(16 * _STRETCHES)]

    @property
    def pairs(self) -> NDArray[np.int64]:
        table: NDArray[np.int64] = np.concatenate(self._parts).sum(axis=0)
        return table

    def along_the_file(self) -> list[dict[str, Any]]:
        """`start` is the share of the pairs that come before a stretch."""
        total = int(self.pairs.sum())
        tables = self._merged(min(_STRETCHES, max(1, total // (2 * _LEAST_STRETCH))))
        sizes = tables.sum(axis=(1, 2))
        starts = (np.cumsum(sizes) - sizes) / max(total, 1)
        return [
            {"start": float(start), "bases": by_basis(table)}
            for start, table in zip(starts, tables, strict=True)
        ]

    def _merged(self, count: int) -> NDArray[np.int64]:
        parts = np.concatenate(self._parts)
        sizes = parts.sum(axis=(1, 2))
        groups = (np.cumsum(sizes) - sizes) * count // max(1, sizes.sum())
        firsts = np.unique(groups, return_index=True)[1]
        return np.add.reduceat(parts, firsts) if len(parts) else parts


def by_basis(pairs: NDArray[Any]) -> dict[str, dict[str, Any]]:
    counts = {}
    for name, own in (("Z", pairs[:2, :2]), ("X", pairs[2:, 2:])):
        bits, errors = round(own.sum()), round(own.sum() - np.trace(own))
        counts[name] = {
            "sifted_bits": bits,
            "errors": errors,
            "qber": errors / bits if bits else None,
        }
    return counts


@dataclass
class Findings:
    kind: str
    parties: dict[str, dict[str, Any]] = field(default_factory=dict)  # what each has read
    comparison: Comparison | None = None
    clock: dict[str, float] | None = None
    timing: Timing | None = None
    scale: int = 1  # units of `timing` in a tick
    health: dict[str, dict[str, str | None]] = field(default_factory=dict)  # by party and test
    warnings: list[str] = field(default_factory=list)
    expected_key_bits: int | None = None
    fitted: tuple[Detectors, Detectors] | None = None  # the settings, if they were fitted

    def add_survey(self, party: Party, found: Survey) -> None:
        """A test's first objection stands, whatever later parts of the recording show."""
        for name, objection in found.verdicts.items():
            self.note(party, name, objection)
        self.warnings += [f"{_SUBJECTS[party]} {each.words}" for each in found.stuck[:3]]

    def note(self, party: str, test: str, objection: str | None) -> None:
        verdicts = self.health.setdefault(party, {})
        verdicts[test] = verdicts.get(test) or objection

    @property
    def objections(self) -> list[str]:
        return [
            f"{_SUBJECTS[party]} {verdict}"
            for party, verdicts in self.health.items()
            for verdict in filter(None, verdicts.values())
        ]

    def as_json(self) -> dict[str, Any]:
        found: dict[str, Any] = {"kind": self.kind, **self.parties, "clock": self.clock}
        if comparison := self.comparison:
            pairs = comparison.pairs
            found |= {"bases": by_basis(pairs), "errors_along": comparison.along_the_file()}
            found["pairs"] = (pairs[:2, :2] if self.kind == "sifted bits" else pairs).tolist()
        if timing := self.timing:
            found["peaks"] = [
                {
                    "alice": "HVDA"[hers],
                    "bob": "HVDA"[his],
                    "pairs": round(peak.pairs),
                    "centre": peak.centre / self.scale,
                    "deviation": peak.deviation / self.scale,
                }
                for (hers, his), peak in timing.peaks().items()
            ]
            found["histograms"] = {
                "bin_width": timing.step / self.scale,
                "counts": timing.histograms.tolist(),
            }
        return found | {
            "health": self.health,
            "warnings": self.objections + self.warnings,
            "expected_key_bits": self.expected_key_bits,
        }
