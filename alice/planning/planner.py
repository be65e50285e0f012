"""Alice decides when to start a round, and learns from each that ends. No I/O.

A `Source` says where the raw bits come from, and a `Sizing` what a protocol makes of them.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from qke.alice.planning.bandwidth import BandwidthCap
from qke.alice.planning.qubit_source import LARGEST_BATCH
from qke.alice.planning.rationed_sizing import RationedSizing
from qke.alice.planning.settlement import Settlement
from qke.alice.planning.sizing import Draft, Prospect
from qke.alice.planning.source import Source
from qke.alice.side import AliceSide
from qke.common.codes.assisted import Code
from qke.common.keys import refill, standing
from qke.common.keys.allotment import RESERVE_GOAL
from qke.common.keys.state import TAG_KEY_BITS, Store, StoreState
from qke.common.limits import MAX_QUBITS, WINDOW
from qke.common.protocol.agreed_code import fixed_code, identity
from qke.common.protocol.raw_source import RawData, open_source
from qke.common.protocol.result import INTERRUPTIONS, RoundResult
from qke.common.protocol.round import Aborted
from qke.common.protocol.terms import Calibration, Qubits, Stretch
from qke.common.protocol.world import Done
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules

_PAUSE_A_VOID_ROUND = 0.25
_LONGEST_VOID_PAUSE = 60.0
# A round starts only while those in flight hold no more qubits than this. The first leaves room
# for the largest batch. The second is for rounds that the user sized, which may fill the memory.
_BUSY_QUBITS, _BUSY_QUBITS_IF_SIZED = MAX_QUBITS - LARGEST_BATCH, MAX_QUBITS * 5 // 32


@dataclass(frozen=True)
class Plan:
    raw: Qubits | Stretch
    draft: Draft


class Planner:
    """Outlives connections, so that what it has learned of the channel is kept."""

    def __init__(
        self,
        rules: AliceRules,
        state: StoreState,
        rounds: int | None = None,
        code: Code | None = None,
        data: RawData | None = None,
        rationed: bool = False,
    ) -> None:
        """`code` stands in for the one that the rules name, and `data` for the channel."""
        self.rules = rules
        self.side: AliceSide = rules.traits.load("alice")
        self.source: Source = open_source("alice", rules, data)
        self.bandwidth = BandwidthCap(rules.round_timeout)
        # Small rounds would waste a recording's bits, and a size that the user set stands.
        self._fits_bandwidth = self.source.uses_channel and rules.round_bits is None
        fixed = code or fixed_code(rules)
        sizing = self.side.sizing if self.source.uses_channel else self.side.recorded_sizing
        kind = RationedSizing if rationed else sizing
        self._settlement = Settlement(
            rules, state, partial(kind, fixed=fixed, kappa=_kappa_ever(state))
        )
        self._sizing = self._settlement.sizing(state)
        self._least_kappa = (fixed.c if fixed else 1) if rules.traits.uses_paper_codes else 0
        self._wanted_kappa = 0  # for the error rate that a calibration has measured
        self.wants_greeting: str | None = None  # why no round can run until the next one
        self._was_refused = False
        # A run that has to end cannot wait for more preshared key.
        self.is_endless = rounds is None and not self.source.has_end
        self._calibration = Draft(Calibration(code=identity(fixed) if fixed else None))
        self._rounds_left = math.inf if rounds is None else rounds
        self.most_in_flight = WINDOW
        self.owes_a_round = False  # so one starts even if the pool is full
        self._window = 1
        self._aborts_in_a_row = self._last_aborted = self._wasted_tag_bits = 0
        self._not_before = -math.inf
        self._overlaps = 0  # rounds in a row that began while another was in flight

    @property
    def done(self) -> Done | None:
        return self.source.done or (Done() if self._rounds_left <= 0 else None)

    @property
    def kappa_to_ask_for(self) -> int:
        """At a greeting. `original` gets none, as it would use up the whole pool."""
        return max(self._least_kappa, self._wanted_kappa) if self.rules.traits.verifies_key else 0

    def connected(self) -> None:
        self.wants_greeting, self._wanted_kappa = None, 0
        self.source.connected()

    def next(
        self, state: StoreState, in_flight: Collection[Plan], randomness: Randomness, now: float
    ) -> Plan | None:
        """The next round, or None to wait."""
        self._slow_down(state, now)
        self._sizing = self._settlement.sizing(state)
        if self.done or self.wants_greeting:
            return None
        if len(in_flight) >= min(self._window, self.most_in_flight, self._rounds_left):
            return None
        most_qubits = _BUSY_QUBITS if self._fits_bandwidth else _BUSY_QUBITS_IF_SIZED
        if now < self._not_before or sum(plan.raw.count for plan in in_flight) > most_qubits:
            return None
        if self.bandwidth.is_full(sum(plan.draft.sifted_bits for plan in in_flight)):
            return None
        if self._sizing.rests(state) or self._pool_is_full(state, in_flight):
            return None
        if self.shortage(state) or not self._can_pay_for_tags(state, in_flight):
            return None
        if not in_flight:
            self._overlaps = 0
        # Bob refuses terms without an ε until a calibration's end has told him why there is none.
        may_be_unheard = self._was_refused and standing.lacks_epsilon(state.standing)
        is_settled = not (self._settlement.is_open(state) or may_be_unheard)
        draft = self._draft(state, in_flight) if self.source.is_calibrated and is_settled else None
        if in_flight and not (draft and draft.is_full):
            return None
        self._not_before = now + self.rules.round_interval
        if draft:
            self._overlaps += 1
            self.owes_a_round = False
            return Plan(self.source.propose(draft, randomness), draft)
        raw = self.source.propose_calibration(self._sizing, randomness)
        if isinstance(raw, Qubits) and self._fits_bandwidth:
            # Half of them are sifted out.
            raw = raw.model_copy(update={"count": 2 * self.bandwidth.fit(-(-raw.count // 2))})
        return Plan(raw, self._calibration) if raw else None

    def shortage(self, state: StoreState) -> str | None:
        """What to tell the user, if the preshared key pays for no round."""
        if state.level("tags") < TAG_KEY_BITS:
            return refill.tags_used_up(state)
        return refill.KAPPA_USED_UP if state.level("kappa") < self._least_kappa else None

    def judge(self, calibration: RoundResult, store: Store) -> None:
        """Abort a calibration after which no round could give key, or else settle the link's ε."""
        source, settlement, state = self.source, self._settlement, store.state
        source.observe(calibration)
        if not source.is_calibrated:
            return
        prospects = source.prospects(self._sizing.wanted_bits)
        if settlement.is_open(state) and (
            decided := settlement.decide(store, prospects, not source.uses_channel)
        ):
            state = state.model_copy(update={"standing": decided})
        self._sizing = settlement.sizing(state)
        wanted_kappa = settlement.kappa_to_ask_for(store, state, prospects)
        if settlement.is_open(state) or not (wanted_kappa or self._draft(state, ())):
            raise self._obstacle(state, prospects)
        if objection := source.objection():
            raise objection
        has_spent = False
        if state.standing != store.state.standing:
            with store.transaction() as stored:
                has_spent = standing.settle(store, stored, state.standing)
        if wanted_kappa:
            self._wanted_kappa = wanted_kappa
            self.wants_greeting = (
                "κ is too short for this error rate, and a new greeting refills it"
            )
        elif has_spent or standing.needs_purge(store):
            self.wants_greeting = standing.PURGE_IS_DUE

    def learn(self, result: RoundResult) -> None:
        source = self.source
        self.bandwidth.learn(result)
        if self._fits_bandwidth:
            source.round_bits = self.bandwidth.rough_fit(self.rules.full_round_bits)
        is_judged = result.is_calibration and result.counts is not None
        # An aborted round ends sooner than the rounds that began before it. Their samples are
        # older than its own, so they are ignored when they arrive.
        is_news = result.number > self._last_aborted
        if is_news and result.reason not in INTERRUPTIONS and not is_judged:
            source.observe(result)
        source.ended(result)
        self._was_refused = result.reason == "refused"
        if result.outcome == "aligned":
            # The tags of the next commit also cover the alignment's messages. With one round in
            # flight, the parties cannot disagree on which commit that is.
            self._window = 1
        elif is_news and result.outcome == "committed":
            self._window = 1 if self.rules.is_paced else self._sizing.window
            self._aborts_in_a_row = 0
        elif result.reason:
            self._window = 1
            # A new connection may number its rounds from an earlier one.
            self._last_aborted = 0 if result.reason in INTERRUPTIONS else result.number
            pause = min(0.02 * 2 ** min(self._aborts_in_a_row, 10), source.longest_pause)
            self._not_before = max(self._not_before, result.finished + pause)
            self._aborts_in_a_row += 1
        if result.outcome == "committed" or result.reason:
            self._rounds_left -= 1

    def _obstacle(self, state: StoreState, prospects: list[Prospect]) -> Exception:
        source, settlement, kappa = self.source, self._settlement, state.level("kappa")
        if not settlement.is_all_that_bars(state, prospects):
            return source.obstacle(self._sizing, kappa)
        obstacle = source.obstacle(settlement.with_epsilon, kappa)
        if isinstance(obstacle, Aborted):
            remedy = f"for key without an ε, {standing.DROP_IT}"
            obstacle = Aborted(obstacle.reason, f"{obstacle.detail}; {remedy}")
            source.done = source.done and Done(obstacle.reason, obstacle.detail)
        return obstacle

    def _draft(self, state: StoreState, in_flight: Collection[Plan]) -> Draft | None:
        while not (draft := self._draft_next(state, in_flight)):
            if in_flight or not self.source.pass_over():
                break
        return draft

    def _draft_next(self, state: StoreState, in_flight: Collection[Plan]) -> Draft | None:
        pledged = sum(plan.draft.kappa_bits for plan in in_flight)
        forecast, kappa = self.source.forecast(), state.level("kappa")
        is_busy = self._fits_bandwidth and self._overlaps > self._sizing.window
        is_busy &= not forecast.pulses  # whose usual rounds fill the memory already
        sizes = self.source.round_sizes(
            self._sizing.wanted_bits * (self._sizing.growth if is_busy else 1)
        )

        def net_key(bits: int) -> int:
            draft = self._sizing.draft(bits, forecast, kappa, 0)
            return draft.net_key_bits if draft else 0

        if self._fits_bandwidth:
            sizes = [self.bandwidth.fit(size, net_key) for size in sizes]
        drafts = (self._sizing.draft(size, forecast, kappa, pledged) for size in sizes)
        return next(filter(None, drafts), None)

    def _pool_is_full(self, state: StoreState, in_flight: Collection[Plan]) -> bool:
        # A recording cannot wait for applications to draw.
        if self.source.has_end or self.owes_a_round:
            return False
        missing = sum(
            max(0, self.rules.pool_capacity_bits // 2 - level)
            for level in (state.level("alice"), state.level("bob"))
        )
        missing += max(0, RESERVE_GOAL - state.level("tags"))
        return missing <= sum(plan.draft.net_key_bits for plan in in_flight)

    def _can_pay_for_tags(self, state: StoreState, in_flight: Collection[Plan]) -> bool:
        untagged = len(in_flight) - len(state.pending)
        return state.level("tags") >= (untagged + 1) * TAG_KEY_BITS

    def _slow_down(self, state: StoreState, now: float) -> None:
        """Until new key has paid for void rounds, run one round at a time, and pause after each
        that is void. The count is in the store, so a restart forgives nothing."""
        if state.wasted_tag_bits > self._wasted_tag_bits:
            pause = _PAUSE_A_VOID_ROUND * state.wasted_tag_bits / TAG_KEY_BITS
            self._not_before = max(self._not_before, now + min(pause, _LONGEST_VOID_PAUSE))
        if state.wasted_tag_bits:
            self._window = 1
        self._wasted_tag_bits = state.wasted_tag_bits


def _kappa_ever(state: StoreState) -> int:
    """Settings are judged by the κ that the link has had or can get, as a greeting may add some."""
    added = sum(file.bits for file in state.added)
    return state.tails["kappa"] + state.level("alice") + state.level("bob") + added
