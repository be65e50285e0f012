"""What the page shows: the link's state, its latest round, and the last minutes of its history."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from qke.cli.run_report import whole_round
from qke.cli.web.link import PARTIES, RemoteLink
from qke.cli.web.switch import Switch
from qke.common.delivery.requests import KEY_SIZE, MAX_KEY_SIZE, MAX_KEYS_A_REQUEST
from qke.common.errors import QkeError
from qke.common.keys.allotment import KEPT_KAPPA_BITS, KEPT_TAG_BITS
from qke.common.protocol.messages import Conditions
from qke.common.protocols import PROTOCOLS
from qke.common.report import RoundReport
from qke.common.transport.lifetime import first_to_end

State = dict[str, Any]
_TICK = 0.5
_HISTORY_SECONDS = 120
# To keep the link busy, a pool that is past the first share of its capacity is cut to the second.
_HIGH_WATER, _LOW_WATER = 0.8, 0.55


class Watch:
    def __init__(self, link: RemoteLink, keep_busy: bool, switch: Switch | None = None) -> None:
        """Without a `switch`, the page can only show Alice's protocol and source."""
        self.switch = switch
        self.link = link
        self.keep_busy = keep_busy
        self._used_up_bits = self._plotted_used_up_bits = 0
        self._answers: dict[str, State] = {}
        self._problems = dict.fromkeys((*PARTIES, "channel"), "starting")
        self._stocks: dict[str, State] = {}
        self._round: State | None = None
        self._conditions: State | None = None
        self._changed_at = self._round_began = -math.inf
        self._plotted: tuple[int, float] | None = None
        self._history: deque[State] = deque(maxlen=int(_HISTORY_SECONDS / _TICK))

    async def run(self) -> None:
        """Each service is followed on its own, so that a silent one holds up no other."""
        steps: list[Callable[[], Awaitable[object]]] = [self._record, self._follow_channel]
        for role in PARTIES:
            steps += [partial(self._follow_party, role), partial(self._tend_pool, role)]
        await first_to_end(*map(_repeat, steps))

    async def adjust(self, changes: Conditions) -> State:
        conditions = self._answers["channel"] = await self.link.conditions(changes)
        if self._conditions not in (None, conditions):
            self._changed_at = time.monotonic()
        self._conditions = conditions
        return conditions

    def view(self) -> State:
        stocks = [self._stocks.get(role) for role in PARTIES]
        comparison = self.switch and self.switch.comparison
        return {
            "now": time.monotonic(),
            "history_seconds": _HISTORY_SECONDS,
            "problems": self._problems,
            "conditions": self._answers.get("channel"),
            **{role: for_page(self._answers.get(role)) for role in PARTIES},
            "pool_capacity_bits": stocks[0] and 2 * KEY_SIZE * stocks[0]["max_key_count"],
            "pool_is_full": all(s and s["stored_key_count"] >= s["max_key_count"] for s in stocks),
            "is_burnt_out": self._is_burnt_out(),
            "keep_busy": self.keep_busy,
            "used_up_bits": self._used_up_bits,
            "switch": self.switch and self.switch.mode._asdict() | {"failure": self.switch.failure},
            "comparison": comparison and {"latest": comparison.latest},
            "round": for_page(self._round),
            # A large round ends seconds after its signals crossed, and says nothing of a change.
            "round_is_stale": self._round_began < self._changed_at,
            "history": list(self._history),
        }

    def _is_burnt_out(self) -> bool:
        """Whether `original` rests, for want of κ for another block like its last, or of tags."""
        alice = self._answers.get("alice")
        if not alice or PROTOCOLS[alice["protocol"]].verifies_key:
            return False
        last = self._round or {}
        block_kappa = max(1, last.get("preshared_bits_spent", 0) // (last.get("blocks") or 1))
        spare_kappa: int = alice["preshared_bits"] - KEPT_KAPPA_BITS
        return spare_kappa < block_kappa or alice["auth_bits"] <= KEPT_TAG_BITS

    async def _follow_channel(self) -> None:
        await self._ask("channel", self.adjust(Conditions()))

    async def _follow_party(self, role: str) -> None:
        await self._ask(role, self.link.state(role))
        hers, his = (self._answers.get(each, {}).get("recent_rounds", []) for each in PARTIES)
        bobs = {report["round"]: report for report in his}
        if paired := [report for report in hers if report["round"] in bobs]:
            pair = map(RoundReport.from_json, (paired[-1], bobs[paired[-1]["round"]]))
            self._show(whole_round(*pair).as_json())
        elif hers:
            self._show(hers[-1])
        elif "alice" in self._answers:
            # She has restarted, perhaps with other settings.
            self._round = None

    def _show(self, report: State) -> None:
        if not self._round or self._round["finished"] != report["finished"]:
            # Alice's clock may be another host's, so count back from now. It waited up to a tick.
            self._round_began = time.monotonic() - _TICK - (report["finished"] - report["started"])
        self._round = report
        if self.switch:
            self.switch.has_run = True

    async def _ask(self, role: str, question: Awaitable[State]) -> None:
        try:
            self._answers[role] = await question
            self._problems.pop(role, None)
        except QkeError as error:
            self._answers.pop(role, None)
            self._problems[role] = str(error)

    async def _tend_pool(self, role: str) -> None:
        """A link rests while its pool is full. This plays an application that needs key."""
        try:
            stock = self._stocks[role] = await self.link.apps[role].status()
        except QkeError:
            self._stocks.pop(role, None)
            return
        stored, capacity = (KEY_SIZE * stock[f"{name}_key_count"] for name in ("stored", "max"))
        if self.keep_busy and stored >= _HIGH_WATER * capacity:
            surplus = int(stored - _LOW_WATER * capacity)
            size = min(surplus // 8 * 8, MAX_KEY_SIZE)
            number = min(surplus // size, MAX_KEYS_A_REQUEST)
            with contextlib.suppress(QkeError):
                await self.link.draw(role, number, size)
                self._used_up_bits += number * size

    async def _record(self) -> None:
        sample: State = {"time": time.monotonic()}
        for role in PARTIES:
            if state := self._answers.get(role):
                sample[f"{role}_pool_bits"] = state["pool_bits"]
        if alice := self._answers.get("alice"):
            totals = alice["totals"]
            sample |= {"protocol": alice["protocol"], "kappa_bits": alice["preshared_bits"]}
            sample["key_rate"] = alice["key_rate"]
            sample["spent_bits"] = totals["preshared_bits_spent"] + totals["auth_bits_spent"]
        if self._used_up_bits > self._plotted_used_up_bits:
            sample["was_used_up"], self._plotted_used_up_bits = True, self._used_up_bits
        if self.switch and (comparison := self.switch.comparison) and comparison.advance():
            sample["unequal_share"] = comparison.latest
        if (latest := self._round) and self._plotted != (latest["round"], latest["finished"]):
            self._plotted = latest["round"], latest["finished"]
            sample |= {name: latest[name] for name in ("outcome", "reason", "qber", "threshold")}
            sample["decoy_yield"] = (latest["decoy"] or {}).get("decoy_yield")
        if self._history or self._round:
            self._history.append(sample)


def for_page(state: State | None) -> State | None:
    """A party's state or a round, with its protocol's traits. A calibration and Bob name none."""
    if not state:
        return None
    traits = PROTOCOLS.get(state.get("protocol", ""))
    return state | {"recent_rounds": None, "traits": vars(traits) if traits else {}}


async def _repeat(step: Callable[[], Awaitable[object]]) -> None:
    while True:
        await step()
        # On the clock's beat, so that Alice and Bob are asked at the same moment.
        await asyncio.sleep(_TICK - time.monotonic() % _TICK)
