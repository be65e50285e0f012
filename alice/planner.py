"""Alice decides when to start a round, and learns from each that ends. No I/O."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from qke.alice.history import Frequency
from qke.alice.shares import RESERVE_GOAL
from qke.alice.sizing import Draft, FiniteSizing, PaperSizing, too_small
from qke.alice.supply import BUSY_QUBITS, ChannelSupply, Supply, TapeSupply
from qke.common.errors import StoreError
from qke.common.keys.books import TAG_KEY_BITS, Books
from qke.common.keys.recovery import START_OVER
from qke.common.protocol.agreed_code import fixed_code, identity
from qke.common.protocol.report import RoundReport
from qke.common.protocol.round import Aborted, Done
from qke.common.protocol.tape import Tape
from qke.common.protocol.terms import Calibration, Qubits, Stretch
from qke.common.randomness import Randomness
from qke.common.settings import FINITE_ROUND_BITS, AliceRules

_LONGEST_PAUSE = 1.0
_INTERRUPTIONS = ("channel_lost", "disconnected", "timeout", "bad_message")


@dataclass(frozen=True)
class Plan:
    raw: Qubits | Stretch
    draft: Draft


class Planner:
    """Outlives connections, so that what it has learned of the channel is kept."""

    def __init__(
        self, rules: AliceRules, books: Books, rounds: int | None = None, tape: Tape | None = None
    ) -> None:
        self.rules = rules
        self.tape = tape
        self.done: Done | None = None
        fixed = fixed_code(rules)
        self._calibration = Draft(Calibration(code=identity(fixed) if fixed else None))
        self._sizing = (
            FiniteSizing(rules)
            if rules.protocol == "finite-key"
            else PaperSizing(rules, fixed, books)
        )
        self._supply: Supply = TapeSupply(tape) if tape else ChannelSupply()
        self._errors = Frequency()
        self._rounds_left = math.inf if rounds is None else rounds
        self._has_made_key = False
        self._window = 1
        self._aborts_in_a_row = 0
        self._not_before = -math.inf

    def next(
        self, books: Books, in_flight: Collection[Plan], randomness: Randomness, now: float
    ) -> Plan | None:
        """The next round, or None to wait."""
        if self.done or len(in_flight) >= min(self._window, self._rounds_left):
            return None
        if now < self._not_before or sum(plan.raw.count for plan in in_flight) > BUSY_QUBITS:
            return None
        if self._pool_is_full(books, in_flight) or not self._can_pay_for_tags(books, in_flight):
            return None
        draft = self._draft(books, in_flight) if self._errors.trials else None
        if in_flight and not (draft and draft.is_full):
            return None
        if self.tape and self._errors.trials and not draft:
            self.done = Done()
            return None
        self._not_before = now + self.rules.round_interval
        if draft:
            return Plan(self._supply.take(draft.sifted_bits, draft.spare_bits, randomness), draft)
        raw = self._supply.take_calibration(self._sizing.calibration_bits, randomness)
        return Plan(raw, self._calibration)

    def judge(self, calibration: RoundReport, books: Books) -> None:
        """Abort a calibration after which no round could give key."""
        self._observe(calibration)
        qber, draft = self._errors.rate, self._draft(books, ())
        # A recording must not be spent on rounds that are sure to abort.
        if draft and not self.tape:
            return
        needed = self._sizing.smallest_round(self._errors, books.level("kappa"))
        if draft and (needed or isinstance(self._sizing, FiniteSizing)):
            return
        wanted, problem = self._sizing.wanted_bits, f"at an error rate of {qber:.2%}"
        if needed is None:
            raise Aborted("too_many_errors", f"no key can be made {problem}{self._hint()}")
        if needed <= wanted or (self.tape and needed > self._supply.room(needed)):
            raise self._supply.shortage(needed, qber)
        if wanted < FINITE_ROUND_BITS and not self._has_made_key:
            raise too_small(self.rules.full_round_bits, needed)
        raise Aborted("too_many_errors", f"{problem}, key needs rounds of {needed:,} bits")

    def learn(self, report: RoundReport) -> None:
        is_judged = report.protocol == "calibration" and report.qber is not None
        if report.reason not in _INTERRUPTIONS and not is_judged:
            self._observe(report)
        if report.outcome == "committed":
            self._has_made_key, self._aborts_in_a_row = True, 0
            self._window = self._sizing.window
        elif report.reason:
            self._window = 1
            pause = min(0.02 * 2 ** min(self._aborts_in_a_row, 10), _LONGEST_PAUSE)
            self._not_before = max(self._not_before, report.finished + pause * (not self.tape))
            self._aborts_in_a_row += 1
        if report.outcome == "committed" or report.reason:
            self._rounds_left -= 1
        if self.tape and report.reason and (report.reason == "refused" or is_judged):
            self.done = Done(report.reason, str(report.detail))
        elif self._rounds_left <= 0:
            self.done = self.done or Done()

    def _draft(self, books: Books, in_flight: Collection[Plan]) -> Draft | None:
        room = self._supply.room(self._sizing.wanted_bits)
        pledged = sum(plan.draft.kappa_bits for plan in in_flight)
        return self._sizing.draft(room, self._errors, books.level("kappa"), pledged)

    def _observe(self, report: RoundReport) -> None:
        self._errors.observe(report.sample_errors, report.sample_bits)
        if isinstance(self._supply, ChannelSupply):
            self._supply.detections.observe(report.qubits_detected, report.qubits_sent)

    def _hint(self) -> str:
        if not self.tape or self._errors.rate < 0.35:
            return ""
        if self._errors.rate > 0.65:
            return "; near 100%, one file's bits are probably inverted"
        return (
            "; near 50%, the files are probably misaligned: check that they come from one run, "
            "and agree on the first row, the index, the bit order and the names of the states"
        )

    def _pool_is_full(self, books: Books, in_flight: Collection[Plan]) -> bool:
        if self.tape:
            return False
        missing = sum(
            max(0, self.rules.pool_capacity_bits // 2 - level)
            for level in (books.level("alice"), books.level("bob"))
        )
        missing += max(0, RESERVE_GOAL - books.level("tags"))
        return missing <= sum(plan.draft.net_key_bits for plan in in_flight)

    def _can_pay_for_tags(self, books: Books, in_flight: Collection[Plan]) -> bool:
        untagged = len(in_flight) - len(books.pending)
        affordable = books.level("tags") >= (untagged + 1) * TAG_KEY_BITS
        if not affordable and not in_flight:
            raise StoreError(
                "the reserve of tag keys is used up by rounds that added no key; find what "
                f"alters or cuts the link's messages, then {START_OVER}"
            )
        return affordable
