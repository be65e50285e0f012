"""What the names in a header say: each column's role, and whose it is."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

from qke.common.files.recordings.column_choice import ColumnChoice
from qke.common.files.recordings.spellings import COLUMN_NAMES, PARTY_HINTS, PARTY_NAMES, Party

VALUE_ROLES = ("bit", "state")
QUBIT_ROLES = (*VALUE_ROLES, "basis")
FLAG_ROLES = ("detected", "clicks", "lost", "disclosed", "double")
CHOSEN = -1
# Behind every rank in the table of names.
_LAST_RESORT = 100

_LONGEST_NAME = 200
_PATTERNS = [
    (role, rank, re.compile(pattern))
    for role, patterns in COLUMN_NAMES.items()
    for rank, pattern in enumerate(patterns)
]
_HINTS = {word: party for party, words in PARTY_HINTS.items() for word in words.split("|")}
_CHANNEL = re.compile("(?<![a-z])(?:ch|chan|channel|det|detector)(?![a-z])")
_UNITS = re.compile(r"\(.*\)|\[.*\]")
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=\b[AB])(?=[A-Z][a-z])")
# Alice and Bob are found anywhere in a word, and the others at its start.
_PARTIES = {
    party: re.compile(rf"(?:{party}|(?<![a-z])(?:{names}))(?:['’]s)?")
    for party, names in PARTY_NAMES.items()
}


@dataclass(frozen=True)
class Column:
    """Among columns of one role the lowest `rank` wins. `hint` is a party that it suggests."""

    position: int
    name: str
    role: str | None = None
    rank: int = 0
    party: Party | None = None
    hint: Party | None = None


def other_party(party: Party) -> Party:
    return "bob" if party == "alice" else "alice"


def name_columns(names: list[str], party: Party | None, choice: ColumnChoice) -> list[Column]:
    """The header as `party` sees it, since the user may choose columns for one party alone."""
    columns = [replace(_read_name(name), position=at) for at, name in enumerate(names)]
    columns = _with_bare_parties(columns)
    if choice.states:
        # With an apparatus file, a channel's number tells the state.
        columns = [
            replace(each, role="state", rank=_LAST_RESORT)
            if each.role is None and _CHANNEL.search(each.name.lower())
            else each
            for each in columns
        ]
    # One's own choices come last, and so prevail.
    for chosen in sorted(choice.columns, key=lambda each: each.party in (None, party)):
        is_ours = chosen.party in (None, party)
        for at, column in enumerate(columns):
            if chosen.is_named(column.name) and (is_ours or column.role is None):
                owner = _read_name(column.name).party or chosen.party
                columns[at] = Column(at, column.name, chosen.role, CHOSEN, owner)
    return _with_hints_applied(columns)


def usual_role(name: str) -> str | None:
    return _read_name(name).role


@lru_cache(maxsize=1024)
def _read_name(name: str) -> Column:
    text = _WORD_BREAK.sub(" ", name).lower()
    parties = [party for party, pattern in _PARTIES.items() if pattern.search(text)]
    if len(parties) > 1 or len(name) > _LONGEST_NAME:
        return Column(0, name)
    party = parties[0] if parties else None
    text = _PARTIES[party].sub(" ", text) if party else text
    words = _words(_UNITS.sub(" ", text))
    # In 'result A' the letter tells the party.
    hints = sorted((word for word in _words(text) if word in _HINTS), key=len)
    hint = _HINTS[hints[0]] if hints else None
    for role, rank, pattern in _PATTERNS:
        if pattern.fullmatch("".join(words)):
            return Column(0, name, role, rank, party, hint)
    # 'Measured bit' is the bit, though less plainly. 'Detector A' and 'click B' are no party's.
    for rest in ("".join(word for word in words if word != each) for each in hints):
        for role, rank, pattern in _PATTERNS:
            if (
                role in (*QUBIT_ROLES, "intensity")
                and rest != "detector"
                and pattern.fullmatch(rest)
            ):
                return Column(0, name, role, rank + 1, party, hint)
    return Column(0, name, None, 0, party, hint)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)


def _with_bare_parties(columns: list[Column]) -> list[Column]:
    """Under 'alice,bob' stand their bits. One such name alone is more likely part of a title."""
    bare = [
        each
        for each in columns
        if each.party and re.fullmatch(PARTY_NAMES[each.party], each.name.strip().lower())
    ]
    if len(bare) != 2 or bare[0].party == bare[1].party:
        return columns
    return [
        replace(each, role="bit", rank=_LAST_RESORT) if each in bare else each for each in columns
    ]


def _with_hints_applied(columns: list[Column]) -> list[Column]:
    def kind(column: Column) -> str | None:
        return "bit" if column.role in VALUE_ROLES else column.role

    sides = {(kind(each), each.party or each.hint) for each in columns if each.role in QUBIT_ROLES}
    return [
        replace(each, party=each.hint)
        if each.hint and not each.party and (kind(each), other_party(each.hint)) in sides
        else each
        for each in columns
    ]
