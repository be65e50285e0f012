"""The apparatus file: what a recording's numbers mean. docs/time-tags.md lists its keys."""

import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qke.common.errors import InputError
from qke.common.files.recordings.spellings import STATES, Party
from qke.common.files.recordings.value_parsing import spelling
from qke.common.files.text import file_error, quoted
from qke.common.files.toml import key_of_line, plain_key, read_toml

VERSION = 1
# A state is twice its basis plus its bit, and also numbers the detector that finds it.
STATE_NAMES = "HVDA"
PARTIES: tuple[Party, Party] = ("alice", "bob")
_TOP_KEYS = ("version", "columns", "window", "veto", "anticorrelated", *PARTIES)
_SIDE_KEYS = ("channels", "delays", "dead_time", "efficiencies", "fitted_to")
_CIRCULAR = {"r": 4, "right": 4, "l": 5, "left": 5}
_LONGEST_TIME = 1e15
_LEAST_EFFICIENCY = 0.1

ByDetector = tuple[float, ...]


@dataclass(frozen=True)
class Detectors:
    """All that one party needs to know. Times are in the recording's own ticks."""

    party: Party
    channels: Mapping[str, int] = field(default_factory=dict)  # the state for each spelling
    delays: ByDetector = (0, 0, 0, 0)
    dead_times: ByDetector = (0, 0, 0, 0)
    # The share of each detector's clicks to keep, so that it matches the weaker of its basis.
    kept_shares: ByDetector = (1, 1, 1, 1)
    veto: float = 0
    window: float | None = None
    flipped_bases: tuple[int, ...] = ()  # Bob inverts his bits in these
    columns: tuple[str, ...] = ()
    fitted_to: frozenset[str] = frozenset()  # marks of the recording that these were fitted to

    @property
    def is_thinned(self) -> bool:
        return min(self.kept_shares) < 1

    def correlated(self, states: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """With the bits inverted in the bases where the two parties' are opposite."""
        table = [state ^ (state // 2 in self.flipped_bases) for state in range(4)]
        return np.array(table, np.uint8)[states] if self.flipped_bases else states

    def name(self, state: int) -> str:
        """Such as "V (channel 1)"."""
        channels = [channel for channel, each in self.channels.items() if each == state]
        return STATE_NAMES[state] + f" (channel {', '.join(channels)})" * bool(channels)


@dataclass(frozen=True)
class Apparatus:
    path: Path
    alice: Detectors
    bob: Detectors

    def of(self, party: Party) -> Detectors:
        return self.alice if party == "alice" else self.bob


def read_apparatus(path: Path) -> Apparatus:
    table, text = read_toml(path, _TOP_KEYS + _SIDE_KEYS)
    top = _Section(path, text, None, table)
    if str(top.values.get("version")).strip().removesuffix(".0") != str(VERSION):
        raise top.error(
            "version",
            f"this qke reads apparatus files with `version = {VERSION}`; add that line at the "
            "top, or upgrade qke if a newer one wrote the file",
        )
    sides = (_Section(path, text, party, top.table(party)) for party in PARTIES)
    return Apparatus(path, *map(_detectors, (top, top), sides, PARTIES))


def render_apparatus(alice: Detectors, bob: Detectors, title: str) -> str:
    lines = [*(f"# {line}" for line in title.split("\n")), f"version = {VERSION}"]
    if alice.columns:
        lines.append(f"columns = {_listed(alice.columns)}")
    lines += [f"window = {_written(alice.window or 0)}", f"veto = {_written(alice.veto)}"]
    lines.append(f"anticorrelated = {_listed(tuple('ZX'[each] for each in bob.flipped_bases))}")
    for side in (alice, bob):
        shares = side.kept_shares
        efficiencies = [shares[state ^ 1] for state in range(4)]
        states = (f'{key} = "{STATE_NAMES[state]}"' for key, state in side.channels.items())
        lines += ["", f"[{side.party}]", f"channels = {{ {', '.join(states)} }}"]
        for key, values, ideal in (
            ("delays", side.delays, 0),
            ("dead_time", side.dead_times, 0),
            ("efficiencies", efficiencies, 1),
        ):
            if key == "dead_time" and len(set(values)) == 1 and values[0]:
                lines.append(f"{key} = {_written(values[0])}")
            elif cells := [
                f"{channel} = {_written(values[state])}"
                for channel, state in side.channels.items()
                if values[state] != ideal
            ]:
                lines.append(f"{key} = {{ {', '.join(cells)} }}")
        if side.fitted_to:
            lines.append(f"fitted_to = {_listed(tuple(sorted(side.fitted_to)))}")
    return "\n".join(lines) + "\n"


def _listed(words: tuple[str, ...]) -> str:
    return "[" + ", ".join(f'"{word}"' for word in words) + "]"


def _written(number: float) -> str:
    return f"{number:.12g}"


class _Section:
    """The top of the file, or one party's part."""

    def __init__(self, path: Path, text: str, party: Party | None, table: dict[str, Any]) -> None:
        self._path, self._text, self._party = path, text, party
        self.values: dict[str, Any] = {}
        for written, value in table.items():
            if (key := plain_key(written)) in self.values:
                raise self.error(key, f"{written!r} is set twice; keep one")
            if key not in (_SIDE_KEYS if party else _TOP_KEYS):
                raise self.error(key, self._unknown(key))
            self.values[key] = value

    def error(self, key: str, cause: str) -> InputError:
        keys = [key_of_line(line) for line in self._text.split("\n")]
        start = keys.index(self._party) if self._party in keys else 0
        line = keys.index(key, start) + 1 if key in keys[start:] else None
        return file_error(self._path, cause, line)

    def table(self, key: str) -> dict[str, Any]:
        if not isinstance(value := self.values.get(key, {}), dict):
            form = f"a section, [{key}]" if key in PARTIES else "like { 0 = …, 1 = … }"
            raise self.error(key, f"{key} must be written as {form}")
        return value

    def words(self, key: str) -> list[str]:
        value = self.values.get(key, [])
        words = re.findall(r"[^,;]+", value) if isinstance(value, str) else value
        if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
            raise self.error(key, f'{key} must be a list of quoted words, like ["a", "b"]')
        return [word.strip().lower() for word in words]

    def number(self, key: str, value: object, least: float, most: float = _LONGEST_TIME) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(str(value))
        except ValueError:
            number = math.nan
        if not least <= number <= most:
            wanted = (
                f"a ratio from {least:g} to {most:g}, such as 0.73"
                if key == "efficiencies"
                else f"a{' positive' * (least >= 0)} number of the file's own ticks, with no unit"
            )
            raise self.error(key, f"{key} has {quoted(str(value))}, and needs {wanted}")
        return number

    def _unknown(self, key: str) -> str:
        if key in _TOP_KEYS:
            return f"{key} concerns both parties; move it above the first section"
        if key in _SIDE_KEYS:
            return f"{key} concerns one party; move it below [alice] or [bob]"
        if key == "role":
            return "this is a service's config, not an apparatus file"
        nearest = difflib.get_close_matches(key, _TOP_KEYS + _SIDE_KEYS, n=1, cutoff=0)[0]
        return f"unknown key {quoted(key)}; did you mean {nearest!r}?"


def _detectors(top: _Section, side: _Section, party: Party) -> Detectors:
    channels = _channels(side)
    if isinstance(dead_time := side.values.get("dead_time", {}), dict):
        dead_times = _by_detector(side, "dead_time", channels, 0, 0)
    else:
        dead_times = (side.number("dead_time", dead_time, 0),) * 4
    veto = top.number("veto", top.values.get("veto", max(dead_times)), 0)
    if veto < max(dead_times):
        raise top.error(
            "veto",
            f"the veto of {veto:g} is shorter than {party.title()}'s dead time of "
            f"{max(dead_times):g}, so close clicks would tell their detectors; raise it",
        )
    window = top.values.get("window")
    flipped = top.words("anticorrelated")
    if not set(flipped) <= {"z", "x"}:
        raise top.error("anticorrelated", 'anticorrelated lists bases: [], ["Z"] or ["Z", "X"]')
    efficiencies = _by_detector(
        side, "efficiencies", channels, 1, _LEAST_EFFICIENCY, 1 / _LEAST_EFFICIENCY
    )
    for first in (0, 2):
        pair = efficiencies[first : first + 2]
        if min(pair) < 1 < max(pair) and math.isclose(math.prod(pair), 1, rel_tol=0.03):
            raise side.error("efficiencies", "give the ratio for one detector of a basis, not both")
    return Detectors(
        party,
        channels,
        _by_detector(side, "delays", channels, 0, -_LONGEST_TIME),
        dead_times,
        tuple(min(1, efficiencies[state ^ 1] / efficiencies[state]) for state in range(4)),
        veto,
        None if window is None else top.number("window", window, 1 / _LONGEST_TIME),
        tuple(sorted({"zx".index(basis) for basis in flipped})) if party == "bob" else (),
        tuple(top.words("columns")),
        frozenset(side.words("fitted_to")),
    )


def _channels(side: _Section) -> dict[str, int]:
    """Circular states take the place of the linear basis that is not used."""
    names = {**STATES[0], **STATES[1], **STATES[-1], **_CIRCULAR}
    states: dict[str, int] = {}
    for channel, name in side.table("channels").items():
        if (state := names.get(spelling(str(name)))) is None:
            raise side.error(
                "channels",
                f"channel {quoted(channel)} is given {quoted(str(name))}; give each channel its "
                'state, like { 0 = "H", 1 = "V", 2 = "D", 3 = "A" }',
            )
        if state in states.values() or spelling(channel) in states:
            raise side.error("channels", f"channels names {quoted(str(name))} twice; keep one")
        states[spelling(channel)] = state
    bases = {state // 2 for state in states.values()}
    if len(bases) == 3:
        raise side.error("channels", "channels names states of three bases; list two")
    circular = 0 if 1 in bases else 2
    return {key: state if state < 4 else circular + state % 2 for key, state in states.items()}


def _by_detector(
    side: _Section, key: str, channels: dict[str, int], ideal: float, *bounds: float
) -> ByDetector:
    """A detector goes by its channel or its state. With no channels listed, 0 to 3 are H to A."""
    names = {**STATES[0], **(channels or {str(state): state for state in range(4)})}
    values: dict[int, float] = {}
    for name, value in side.table(key).items():
        if (state := names.get(spelling(name))) is None:
            known = ", ".join(channels) or "H, V, D, A"
            raise side.error(key, f"{key} names {quoted(name)}; this party's channels are {known}")
        if state in values:
            raise side.error(key, f"{key} names the detector {STATE_NAMES[state]} twice; keep one")
        values[state] = side.number(key, value, *bounds)
    return tuple(values.get(state, ideal) for state in range(4))
