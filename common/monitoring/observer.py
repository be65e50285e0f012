"""What Alice or Bob shows of the running link: log lines, metrics, and the latest rounds."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, get_args

from qke.common.delivery.audit import Audit
from qke.common.keys import standing
from qke.common.keys.refill import key_wanted
from qke.common.keys.state import POOLS
from qke.common.keys.store import KeyStore
from qke.common.log import Log, describe
from qke.common.monitoring.status import status
from qke.common.monitoring.summary import Summary
from qke.common.report import Reason, RoundReport
from qke.common.settings import Rules

if TYPE_CHECKING:
    from prometheus_client.core import Metric

_RATE_SECONDS = 10.0


class Observer:
    def __init__(self, store: KeyStore, log: Log) -> None:
        self.peer_is_up = self.channel_is_up = False
        self.settings: dict[str, str] = {}  # those that `state` shows
        self.summary = Summary()
        self.on_round: Callable[[], object] | None = None
        self.store = store
        self.log = log
        self.rules: Rules | None = None
        self.audit = Audit(log)
        self._recent: deque[RoundReport] = deque(maxlen=16)
        self._gains: deque[tuple[float, int]] = deque(maxlen=10_000)
        self._stage_seconds: dict[str, float] = {}
        self._sampled = RoundReport(0)

    def start(self, rules: Rules) -> None:
        self.rules = rules
        found = status(self.store, rules)
        if found["warning"]:
            self.log.problem("epsilon", found["warning"])
        elif found["why_no_epsilon"] and rules.has_epsilon:
            self.log.event("notice", f"new key has no ε: {found['why_no_epsilon']}")

    def record(self, report: RoundReport) -> None:
        self.log.event("round", describe(report), **report.as_json())
        self._recent.append(report)
        self._gains.append((report.finished, report.net_key_bits))
        if report.qber is not None:
            self._sampled = report
        # A round in doubt is reported again.
        for stage, seconds in report.stage_seconds.items() if report.outcome != "in_doubt" else ():
            self._stage_seconds[stage] = self._stage_seconds.get(stage, 0.0) + seconds
        self.summary.add(report)
        if self.on_round:
            self.on_round()

    def missing(self) -> list[str]:
        links = {"peer": self.peer_is_up, "channel": self.channel_is_up}
        return [name for name, is_up in links.items() if not is_up]

    def state(self) -> dict[str, Any]:
        return status(self.store, self.rules) | {
            **self.settings,
            "missing": self.missing(),
            "key_rate": self._key_rate(),
            "recent_rounds": [report.as_json() for report in self._recent],
        }

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        state = self.store.state
        totals = state.totals
        for name, meaning, total in (
            ("rounds", "Rounds, committed or aborted", totals.get("rounds", 0)),
            ("key_bits", "Key made", totals.get("key_bits", 0)),
            ("preshared_bits_spent", "Preshared key spent as kappa", state.heads["kappa"]),
            ("auth_bits_spent", "Preshared key spent on tags", state.heads["tags"]),
            ("drawn_bits", "Key drawn by applications", state.drawn_bits()),
            ("void_rounds", "Rounds that wasted their tag keys", totals.get("rounds_void", 0)),
            ("log_lines_dropped", "Lines that the log did not take", self.log.dropped_lines),
            ("refilled_bits", "Key moved from the pool to the preshared key", state.refilled_bits),
        ):
            yield CounterMetricFamily(f"qke_{name}", meaning, total)
        sampled = self._sampled
        has_epsilon = standing.outlook(self.store, self.rules)[0] if self.rules else None
        for name, meaning, value in (
            ("ready", "1 when connected to the peer and the channel", not self.missing()),
            (
                "needs_preshared_key",
                "1 when nothing can pay for tags or kappa",
                bool(key_wanted(self.store)),
            ),
            ("has_epsilon", "1 when new key has an epsilon", has_epsilon),
            ("qber", "Error rate in the latest sample", sampled.qber),
            ("qber_threshold", "Abort threshold of that round", sampled.threshold),
            ("key_rate_bits_per_second", "Net key over the last 10 s", self._key_rate()),
            ("waiting_bits", "Key drawn and not yet collected here", state.waiting_bits),
            ("withheld_bits", "Key that require_epsilon holds back", state.withheld.total()),
            ("accumulated_epsilon", "Sum of the rounds' epsilon", state.epsilon_sum),
            # Prometheus reserves this suffix for summaries, but dashboards know the name.
            ("epsilon_sum", "The same as qke_accumulated_epsilon", state.epsilon_sum),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"qke_{name}", meaning, float(value))
        aborts = CounterMetricFamily("qke_aborts", "Aborted rounds", labels=["reason"])
        for reason in get_args(Reason):
            aborts.add_metric([reason], state.abort_reasons.get(reason, 0))
        pools = GaugeMetricFamily("qke_pool_bits", "Key in each pool", labels=["pool"])
        for pool in POOLS:
            pools.add_metric([pool], state.level(pool))
        stages = CounterMetricFamily("qke_stage_seconds", "Time at work", labels=["stage"])
        for stage, seconds in self._stage_seconds.items():
            stages.add_metric([stage], seconds)
        yield from (aborts, pools, stages, *self.audit.collect())

    def _key_rate(self) -> float:
        since = time.monotonic() - _RATE_SECONDS
        return sum(bits for finished, bits in self._gains if finished > since) / _RATE_SECONDS
