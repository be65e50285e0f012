"""Who drew, collected or was refused which keys: a log line each, and counts. Never key."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from qke.common.keys.state import WaitingKey, spell
from qke.common.log import Log
from qke.common.protocol.waiting import Action

if TYPE_CHECKING:
    from prometheus_client.core import Metric

MOST_LABELS, OTHERS = 64, "(others)"
_KEYS_A_LINE = 128
_SENTENCES: dict[Action, str] = {
    "draw": "{application!r} drew {keys} for {partner!r}",
    "relay": "relayed {keys} from {application!r} to {partner!r}",
    "set_aside": "set aside {keys} for {application!r} from {partner!r}",
    "collection": "{application!r} collected {keys} from {partner!r}",
    "expiry": "{keys} for {application!r} from {partner!r} expired",
    "discard": "the operator discarded {keys} for {application!r} from {partner!r}",
}


@dataclass
class Entry:
    """`application` is on this side. A refusal has as much as its request gave."""

    application: str
    partner: str = ""
    key_ids: Sequence[bytes] = field(default_factory=list)
    sizes: Sequence[int] = field(default_factory=list)
    # In a network: the sites that the keys crossed, and whether all of its links require an ε.
    path: Sequence[str] = ()
    has_epsilon: bool = False


class Audit:
    def __init__(self, log: Log) -> None:
        self.log = log
        self._labels: set[str] = set()
        self._keys: Counter[tuple[str, str]] = Counter()
        self._bits: Counter[tuple[str, str]] = Counter()
        self._refusals: Counter[tuple[str, str]] = Counter()

    def record(self, action: Action, entry: Entry) -> None:
        sentence = _SENTENCES[action].format(
            application=entry.application,
            partner=entry.partner,
            keys=f"{len(entry.key_ids)} key(s)",
        )
        self._write(action, sentence, entry)
        # The other actions' names are typed by a caller, who could use up the labels.
        if action in ("draw", "collection"):
            labels = self._label(entry.application), action
            self._keys[labels] += len(entry.key_ids)
            self._bits[labels] += sum(entry.sizes)

    def record_keys(self, action: Action, keys: Sequence[WaitingKey]) -> None:
        pairs: dict[tuple[str, str], list[WaitingKey]] = {}
        for key in keys:
            pair = (key.master, key.slave) if action == "draw" else (key.slave, key.master)
            pairs.setdefault(pair, []).append(key)
        for pair, theirs in pairs.items():
            for start in range(0, len(theirs), _KEYS_A_LINE):
                some = theirs[start : start + _KEYS_A_LINE]
                key_ids, sizes = [key.key_id for key in some], [len(key.key) for key in some]
                self.record(action, Entry(*pair, key_ids, sizes))

    def refusal(self, entry: Entry, route: str, status: int, cause: str) -> None:
        sentence = f"refused {route} of {entry.application!r} with {entry.partner!r}"
        fields = {"route": route, "status": status, "cause": cause}
        self._write("refusal", f"{sentence} ({status}, {cause})", entry, **fields)
        self._refusals[self._label(entry.application), str(status)] += 1

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client.core import CounterMetricFamily

        for name, meaning, label, counts in (
            ("keys", "Keys handed to an application", "action", self._keys),
            ("bits", "Bits handed to an application", "action", self._bits),
            ("refusals", "An application's refused requests", "status", self._refusals),
        ):
            family = CounterMetricFamily(
                f"qke_application_{name}", meaning, labels=["application", label]
            )
            for labels, count in counts.items():
                family.add_metric(labels, count)
            yield family

    def _write(self, event: str, sentence: str, entry: Entry, **fields: object) -> None:
        key_ids = list(map(spell, entry.key_ids))
        if key_ids:
            sentence += f": {' '.join(key_ids)}"
        if entry.sizes:
            sizes = entry.sizes[:1] if len(set(entry.sizes)) == 1 else entry.sizes
            sentence += f"; {'/'.join(map(str, sizes))} bits each"
        if entry.path:
            sentence += f"; path {' '.join(entry.path)}, {'with' if entry.has_epsilon else 'no'} ε"
            fields |= {"path": entry.path, "has_epsilon": entry.has_epsilon}
        names = {"application": entry.application, "partner": entry.partner}
        self.log.event(event, sentence, **names, key_IDs=key_ids, sizes=entry.sizes, **fields)

    def _label(self, application: str) -> str:
        if len(self._labels) < MOST_LABELS:
            self._labels.add(application)
        return application if application in self._labels else OTHERS
