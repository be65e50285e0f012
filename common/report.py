"""What a round tells the outside: counts and timings, never bits.

The protocol writes it and never reads it, so no key can depend on a log record.
"""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypedDict

Reason = Literal[
    "too_few_sifted",
    "too_many_errors",
    "too_little_kappa",
    "decoy_check",
    "syndrome_check",
    "mu_check",
    "reconciliation",
    "verification",
    "authentication",
    "refused",
    "channel_lost",
    "disconnected",
    "timeout",
    "bad_message",
]
# `in_doubt`: the link broke after Alice's tag left. The next greeting settles it.
Outcome = Literal["committed", "aborted", "calibrated", "aligned", "in_doubt"]


class LeftOut(TypedDict):
    """A part of a recording that gives no key. Positions count from 0, and exclude the stop."""

    start: int  # in sifted bits
    stop: int
    rows: list[int] | None  # the start and the stop in Alice's table
    cause: str


def describe_left_out(part: LeftOut, sifted_bits: int) -> str:
    start, stop, rows = part["start"], part["stop"], part["rows"]
    place = f"{start / sifted_bits:.1%} to {stop / sifted_bits:.1%} of the recording"
    if rows:
        place += f", Alice's rows {rows[0] + 1:,} to {rows[1]:,}"
    return f"sifted bits {start + 1:,} to {stop:,} ({place}): {part['cause']}"


@dataclass
class Traffic:
    type: str
    sender: str
    receiver: str
    bytes: int
    step: str


@dataclass
class RoundReport:
    round: int
    outcome: Outcome = "aborted"
    reason: Reason | None = None
    detail: str | None = None
    protocol: str | None = None
    code: str | None = None
    qubits_sent: int = 0
    qubits_prepared: int = 0  # those that the channel did not skip as lost
    qubits_detected: int = 0
    z_basis: float = 0.5
    sifted_bits: int = 0
    sample_bits: int = 0
    sample_errors: int = 0
    qber: float | None = None
    threshold: float | None = None
    block_bits: int = 0
    blocks: int = 0
    blocks_failed_syndrome: int = 0
    blocks_failed_check: int = 0
    key_bits: int = 0
    preshared_bits_spent: int = 0
    auth_bits_spent: int = 0
    epsilon: float | None = None  # once the round has reached its sample, and so spent it
    why_no_epsilon: str | None = None  # of a committed round's key
    bound: dict[str, Any] | None = None
    # For Z and X: the bits kept for key, the test bits, and the errors among those.
    bases: dict[str, dict[str, float]] | None = None
    decoy: dict[str, Any] | None = None  # the settings, and the counts for each intensity
    assumptions: list[str] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)  # in a recording's first round for key
    # Of an alignment in a series: it adds a piece to the recorded bits, or joins earlier pieces.
    in_series: Literal["piece", "join"] | None = None
    started: float = 0.0
    finished: float = 0.0
    stage_seconds: dict[str, float] = field(default_factory=dict)
    messages: list[Traffic] = field(default_factory=list)

    def totals(self) -> dict[str, int]:
        """For the store's statistics."""
        return {name: getattr(self, name) for name in TOTALS}

    def add_time(self, stage: str, seconds: float) -> None:
        self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + seconds

    def add_message(self, message: Traffic) -> None:
        self.messages.append(message)

    def withdraw_epsilon(self, why: str) -> None:
        """The store has found that the round's key has none."""
        self.epsilon, self.why_no_epsilon = None, why
        if self.bound:
            self.bound["epsilon"] = None

    def as_json(self) -> dict[str, Any]:
        messages = [vars(message) for message in self.messages]
        return vars(self) | {"messages": messages, "net_key_bits": self.net_key_bits}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "RoundReport":
        values = {each.name: record[each.name] for each in fields(cls)}
        values["messages"] = [Traffic(**each) for each in record["messages"]]
        return cls(**values)

    @property
    def net_key_bits(self) -> int:
        return self.key_bits - self.preshared_bits_spent - self.auth_bits_spent


# The counts that add up over rounds.
TOTALS = (
    "qubits_sent",
    "sifted_bits",
    "sample_bits",
    "sample_errors",
    "block_bits",
    "blocks",
    "blocks_failed_syndrome",
    "blocks_failed_check",
    "key_bits",
)
