"""Alice decides when to start a round, and learns from each that ends. No I/O."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from qke.alice.planning.history import Frequency
from qke.alice.planning.shares import RESERVE_GOAL
from qke.alice.planning.sizing import Draft, FiniteSizing, PaperSizing, too_small
from qke.alice.planning.supply import BUSY_QUBITS, ChannelSupply, Supply
from qke.common.codes.assisted import Code
from qke.common.defaults import FINITE_ROUND_BITS
from qke.common.errors import InputError, StoreError
from qke.common.keys.recovery import START_OVER
from qke.common.keys.state import TAG_KEY_BITS, StoreState
from qke.common.protocol.agreed_code import fixed_code, identity
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.round import Aborted, Done
from qke.common.protocol.terms import Calibration, Qubits, Stretch
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from qke.common.settings import AliceRules

_INTERRUPTIONS = ("channel_lost", "disconnected", "timeout", "bad_message")


@dataclass(frozen=True)
class Plan:
    raw: Qubits | Stretch
    draft: Draft


class Planner:
    """Outlives connections, so that what it has learned of the channel is kept."""

    reader: RecordingReader | None = None
    _paper_sizing = PaperSizing
    _longest_pause = 1.0

    def __init__(
        self,
        rules: AliceRules,
        state: StoreState,
        rounds: int | None = None,
        code: Code | None = None,
    ) -> None:
        """`code` stands in for the one that the rules name."""
        self.rules = rules
        self.done: Done | None = None
        self._fixed = fixed = code or fixed_code(rules)
        self._calibration = Draft(Calibration(code=identity(fixed) if fixed else None))
        self._sizing = self._new_sizing(rules, state.level("kappa"))
        self._detections = Frequency()
        self._supply: Supply = ChannelSupply(self._detections)
        self._errors = Frequency()
        self._rounds_left = math.inf if rounds is None else rounds
        self._has_made_key = False
        self._window = 1
        self._aborts_in_a_row = self._last_aborted = 0
        self._not_before = -math.inf

    def next(
        self, state: StoreState, in_flight: Collection[Plan], randomness: Randomness, now: float
    ) -> Plan | None:
        """The next round, or None to wait."""
        if self.done or len(in_flight) >= min(self._window, self._rounds_left):
            return None
        if now < self._not_before or sum(plan.raw.count for plan in in_flight) > BUSY_QUBITS:
            return None
        if self._pool_is_full(state, in_flight) or not self._can_pay_for_tags(state, in_flight):
            return None
        draft = self._draft(state, in_flight) if self._errors.trials else None
        if in_flight and not (draft and draft.is_full):
            return None
        self._not_before = now + self.rules.round_interval
        if draft:
            return Plan(self._supply.take(draft.sifted_bits, draft.spare_bits, randomness), draft)
        raw = self._take_calibration(randomness)
        return Plan(raw, self._calibration) if raw else None

    def judge(self, calibration: RoundReport, state: StoreState) -> None:
        """Abort a calibration after which no round could give key."""
        self._observe(calibration)
        if not self._draft(state, ()):
            raise self._obstacle(state.level("kappa"))

    def learn(self, report: RoundReport) -> None:
        is_judged = report.protocol == "calibration" and report.qber is not None
        # An abort overtakes the rounds before it, whose samples are then out of date.
        is_news = report.round > self._last_aborted
        if is_news and report.reason not in _INTERRUPTIONS and not is_judged:
            self._observe(report)
        self._has_made_key |= report.outcome == "committed"
        if is_news and report.outcome == "committed":
            self._window, self._aborts_in_a_row = self._sizing.window, 0
        elif report.reason:
            self._window = 1
            # A new connection may number its rounds from an earlier one.
            self._last_aborted = 0 if report.reason in _INTERRUPTIONS else report.round
            pause = min(0.02 * 2 ** min(self._aborts_in_a_row, 10), self._longest_pause)
            self._not_before = max(self._not_before, report.finished + pause)
            self._aborts_in_a_row += 1
        if report.outcome == "committed" or report.reason:
            self._rounds_left -= 1
        if self._rounds_left <= 0:
            self.done = self.done or Done()

    def _new_sizing(self, rules: AliceRules, kappa: int) -> PaperSizing | FiniteSizing:
        if rules.protocol == "finite-key":
            return FiniteSizing(rules)
        return self._paper_sizing(rules, self._fixed, kappa)

    def _draft(self, state: StoreState, in_flight: Collection[Plan]) -> Draft | None:
        return self._draft_for(self._supply.room(self._sizing.wanted_bits), state, in_flight)

    def _draft_for(self, room: int, state: StoreState, in_flight: Collection[Plan]) -> Draft | None:
        pledged = sum(plan.draft.kappa_bits for plan in in_flight)
        return self._sizing.draft(room, self._errors, state.level("kappa"), pledged)

    def _take_calibration(self, randomness: Randomness) -> Qubits | Stretch | None:
        return self._supply.take_calibration(self._sizing.calibration_bits, randomness)

    def _obstacle(self, kappa: int) -> Aborted | InputError:
        """Why no round could give key."""
        needed, wanted = self._sizing.smallest_round(self._errors, kappa), self._sizing.wanted_bits
        problem = f"at an error rate of {self._errors.rate:.2%}"
        if needed is None:
            return Aborted("too_many_errors", f"no key can be made {problem}")
        if needed <= wanted:
            loss = 1 - self._detections.rate
            return Aborted("too_few_sifted", f"at a loss of {loss:.4%}, too few qubits arrive")
        if wanted < FINITE_ROUND_BITS and not self._has_made_key:
            return too_small(self.rules.full_round_bits, needed)
        return Aborted("too_many_errors", f"{problem}, key needs rounds of {needed:,} bits")

    def _observe(self, report: RoundReport) -> None:
        self._errors.observe(report.sample_errors, report.sample_bits)
        self._detections.observe(report.qubits_detected, report.qubits_sent)

    def _pool_is_full(self, state: StoreState, in_flight: Collection[Plan]) -> bool:
        missing = sum(
            max(0, self.rules.pool_capacity_bits // 2 - level)
            for level in (state.level("alice"), state.level("bob"))
        )
        missing += max(0, RESERVE_GOAL - state.level("tags"))
        return missing <= sum(plan.draft.net_key_bits for plan in in_flight)

    def _can_pay_for_tags(self, state: StoreState, in_flight: Collection[Plan]) -> bool:
        untagged = len(in_flight) - len(state.pending)
        affordable = state.level("tags") >= (untagged + 1) * TAG_KEY_BITS
        if not affordable and not in_flight:
            raise StoreError(
                "the reserve of tag keys is used up by rounds that added no key; find what "
                f"alters or cuts the link's messages, then {START_OVER}"
            )
        return affordable
