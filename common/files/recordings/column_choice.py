"""The columns that a user names with `--columns`, where a header's own names do not suffice."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from qke.common.errors import InputError
from qke.common.files.recordings.spellings import (
    COLUMN_NAMES,
    INTENSITY_LEVELS,
    PARTY_NAMES,
    Party,
)
from qke.common.files.recordings.value_parsing import plain, spelling

IGNORE = "ignore"
_KEYS = (*COLUMN_NAMES, IGNORE, *INTENSITY_LEVELS)


@dataclass(frozen=True)
class ChosenColumn:
    party: Party | None
    role: str
    name: str

    def is_named(self, name: str) -> bool:
        return plain(name) == plain(self.name)


@dataclass(frozen=True)
class ColumnChoice:
    """`levels` gives the level that each of the user's labels for intensities stands for.

    From an apparatus file come the `states` of its channels, and the `header` that a file lacks.
    """

    columns: tuple[ChosenColumn, ...] = ()
    levels: dict[str, int] = field(default_factory=dict)
    states: Mapping[str, int] = field(default_factory=dict)
    header: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str | None) -> "ColumnChoice":
        """From text such as 'bit=q,bob.basis=b2,ignore=ok,signal=2'. A name may hold commas."""
        columns: list[ChosenColumn] = []
        levels: dict[str, int] = {}
        for item in re.split(r",(?=[^,=]*=)", text) if text else ():
            key, _, name = (part.strip() for part in item.partition("="))
            party, role = _parse_key(key)
            if role not in _KEYS or not name:
                raise InputError(
                    f"--columns takes ROLE=NAME, and not {item[:40]!r}; the roles are "
                    f"{', '.join(_KEYS)}, with alice. or bob. in front for one party alone"
                )
            if role in INTENSITY_LEVELS:
                if spelling(name) in levels:
                    raise InputError(f"--columns gives {name!r} to two intensities; correct one")
                levels[spelling(name)] = INTENSITY_LEVELS.index(role)
            else:
                columns.append(ChosenColumn(party, role, name))
                _check_last(columns)
        return cls(tuple(columns), levels)


def _parse_key(key: str) -> tuple[Party | None, str]:
    for party, names in PARTY_NAMES.items():
        if match := re.fullmatch(rf"(?:{names})[._ -](\w+)", key.lower()):
            return party, match[1]
    return None, key.lower()


def _check_last(columns: list[ChosenColumn]) -> None:
    *earlier, last = columns
    for other in earlier:
        if {other.party, last.party} == {"alice", "bob"}:
            continue
        if other.role == last.role != IGNORE:
            raise InputError(f"--columns names the {last.role} twice; keep one")
        if other.is_named(last.name):
            raise InputError(f"--columns gives {last.name!r} two roles; keep one")
