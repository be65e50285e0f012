"""The sum of a run's rounds, as `qke demo --json` gives it."""

from collections import Counter
from typing import Any

from qke.common.protocols import PROTOCOLS
from qke.common.report import TOTALS, LeftOut, RoundReport

_SUMS = (*TOTALS, "qubits_detected", "preshared_bits_spent", "auth_bits_spent", "net_key_bits")
_TALLIED = ("bits", "test_bits", "test_errors")


class Summary:
    def __init__(self) -> None:
        self.rounds = 0
        self.recorded_bits: int | None = None
        self._left_out: list[LeftOut] = []
        self._sums = dict.fromkeys(_SUMS, 0)
        self._calibration = Counter[str]()
        self._reasons = Counter[str]()
        self._blocks_by_code = Counter[str]()
        self._protocol: str | None = None
        self._last_abort: str | None = None
        # Counted as aborts, until a later report says how they ended.
        self._in_doubt: dict[int, RoundReport] = {}
        self._last_bound: dict[str, Any] | None = None
        self._assumptions: dict[str, None] = {}
        self._bases = {name: Counter[str]() for name in "ZX"}
        self._epsilon_sum = 0.0
        self._bits_without_epsilon = 0
        self._why_no_epsilon: str | None = None
        self._first_qubit: float | None = None
        self._last_commit: float | None = None
        self._last_end = 0.0

    def add(self, report: RoundReport) -> None:
        if report.outcome == "aligned":
            if report.in_series != "join":
                before = (self.recorded_bits or 0) if report.in_series else 0
                self.recorded_bits = before + report.sifted_bits
            return
        if earlier := self._in_doubt.pop(report.round, None):
            for name in _SUMS:
                self._sums[name] += getattr(report, name) - getattr(earlier, name)
            self._reasons -= Counter([str(earlier.reason)])
            return self._add_ending(report)
        if self._first_qubit is None:
            self._first_qubit = report.started
        self._last_end = report.finished
        if report.left_out:
            # So far they hold the calibration, whose errors in those parts say nothing of the key.
            self._left_out, self._bases = report.left_out, {name: Counter() for name in "ZX"}
        self._epsilon_sum += report.epsilon or 0.0
        self._assumptions |= dict.fromkeys(report.assumptions)
        for name, tally in (report.bases or {}).items():
            self._bases[name].update({field: int(tally[field]) for field in _TALLIED})
        # A recording's bits are gone once they are public, even if the calibration then fails.
        is_recorded = self.recorded_bits is not None
        if report.outcome == "calibrated" or (is_recorded and report.protocol == "calibration"):
            self._calibration.update({name: getattr(report, name) for name in TOTALS})
        else:
            for name in _SUMS:
                self._sums[name] += getattr(report, name)
        if report.outcome == "calibrated":
            return
        self.rounds += 1
        if report.code:
            self._blocks_by_code[report.code] += report.blocks
        self._add_ending(report)

    def _add_ending(self, report: RoundReport) -> None:
        if report.outcome == "committed":
            self._last_commit, self._protocol = report.finished, report.protocol
            self._last_bound = report.bound
            if report.why_no_epsilon:
                self._bits_without_epsilon += report.key_bits
                self._why_no_epsilon = report.why_no_epsilon
            if report.bound and report.qubits_sent:
                self._last_bound = report.bound | {"z_basis": report.z_basis}
        else:
            self._reasons[str(report.reason)] += 1
            if report.outcome == "in_doubt":
                self._in_doubt[report.round] = report
            else:
                self._last_abort = report.detail

    def extend_to(self, time: float) -> None:
        """A paced run lasts until its key has been released."""
        self._last_commit = self._last_end = time

    @property
    def used_bits(self) -> int:
        """The sifted bits that rounds have taken."""
        return self._sums["sifted_bits"] + self._calibration["sifted_bits"]

    def as_json(self, protocol: str) -> dict[str, Any]:
        # Bob takes a stronger protocol than his own.
        protocol = self._protocol or protocol
        sampled = self._sums if self._sums["sample_bits"] else self._calibration
        errors, bits = sampled["sample_errors"], sampled["sample_bits"]
        ended = self._last_end if self._last_commit is None else self._last_commit
        codes = [code for code, _blocks in self._blocks_by_code.most_common()]
        fields: dict[str, Any] = {
            "protocol": protocol,
            "code": codes[0] if codes else None,
            "codes": codes,
            "rounds": self.rounds,
            "rounds_aborted": self._reasons.total(),
            "abort_reasons": dict(self._reasons),
            "last_abort_detail": next(
                (r.detail for r in self._in_doubt.values()), self._last_abort
            ),
            "calibration_qubits": self._calibration["qubits_sent"],
            "calibration_bits": self._calibration["sifted_bits"],
            **self._sums,
            "qber": errors / bits if bits else None,
            "key_bits_without_epsilon": self._bits_without_epsilon,
            "why_no_epsilon": self._why_no_epsilon,
            "assumptions": list(self._assumptions),
            "verified": PROTOCOLS[protocol].verifies_key,
            "seconds": 0.0 if self._first_qubit is None else ended - self._first_qubit,
        }
        if self._epsilon_sum or PROTOCOLS[protocol].needs_epsilon:
            fields |= {"last_round": self._last_bound, "epsilon_sum": self._epsilon_sum}
        if self.recorded_bits is not None:
            leftover = self.recorded_bits - self.used_bits
            fields |= {"recorded_bits": self.recorded_bits, "leftover_bits": leftover}
            if self._left_out:
                fields["left_out"] = self._left_out
            if any(self._bases.values()):
                fields["bases"] = {name: _basis(tally) for name, tally in self._bases.items()}
        return fields


def _basis(tally: Counter[str]) -> dict[str, float | None]:
    tested = tally["test_bits"]
    return {
        "sifted_bits": tally["bits"] + tested,
        "test_bits": tested,
        "qber": tally["test_errors"] / tested if tested else None,
    }
